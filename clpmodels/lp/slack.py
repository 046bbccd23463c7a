"""A system in which some rows are inequalities."""

import numpy as np
from scipy import sparse

from clpmodels._typing import Floats, Ints
from clpmodels.lp.program import Program
from clpmodels.lp.system import System


class Slackened(System):
    """Aβ ≤ b in the `capped` rows, each of which gets a slack column that callers never see."""

    def __init__(self, A: sparse.csr_array, capped: Ints) -> None:
        super().__init__(sparse.hstack([A, sparse.csr_array(np.eye(A.shape[0])[:, capped])]))

    def identify(self, r: Floats) -> Floats | None:
        return super().identify(self._padded(r))

    def program(self, q: Floats) -> Program:
        return super().program(self._padded(q))

    def varying_duals(self, q: Floats, b: Floats) -> Floats:
        return super().varying_duals(self._padded(q), b)

    def _padded(self, q: Floats) -> Floats:
        return np.concatenate([q, np.zeros((*q.shape[:-1], self.A.shape[1] - q.shape[-1]))], -1)
