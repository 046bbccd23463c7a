"""Two ways from a few indices to the shares of all the cells.

Arrays have the units last: indices are (R, m), and shares (K, m). A link replaces its parameters
and never writes into them, so that a shallow copy can be fitted further by itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from clpmodels._typing import Floats
from clpmodels.learners.logit import softmax_columns
from clpmodels.learners.training import Training

_TINY = 1e-9


@dataclass(frozen=True)
class Arm:
    """The consecutive units of one arm, with their (S, m) counts in its cells and (m,) totals."""

    cells: slice
    units: slice
    counts: Floats
    weight: Floats


class Link(Protocol):
    def shares(self, index: Floats) -> Floats:
        """The shares of the cells."""

    def score(self, index: Floats, arm: Arm, r: int) -> tuple[Floats, Floats]:
        """The score and the information for index r of an arm's units, whose indices are given."""

    def improve(self, index: Floats, arms: Sequence[Arm]) -> Floats:
        """Move the link's own parameters uphill. Returns (R,) factors to rescale the indices by."""


class Mixture:
    """Latent classes: b = Σ_c g_c A β_c, where the gate g is a softmax of the indices.

    Two classes need one index, and more classes one each.
    """

    def __init__(self, train: Training, classes: int) -> None:
        self._types = np.eye(len(train.cell_arm)) if train.types is None else train.types
        # Without types, each arm's shares are free and sum to one apart from the others'.
        self._together = train.cell_arm[:, None] == train.cell_arm if train.types is None else None
        self._pooled = train.shares()[:, None] + _TINY
        self._set(np.ones((self._types.shape[1], classes)))

    def _set(self, beta: Floats) -> None:
        self._beta = beta / (beta.sum(axis=0) if self._together is None else self._together @ beta)
        self._profile = self._types @ self._beta + _TINY

    def _gate(self, index: Floats) -> Floats:
        return softmax_columns(
            np.vstack([index, np.zeros_like(index)]) if len(index) == 1 else index
        )

    def shares(self, index: Floats) -> Floats:
        return self._types @ self._beta @ self._gate(index)

    def score(self, index: Floats, arm: Arm, r: int) -> tuple[Floats, Floats]:
        gate, profile = self._gate(index), self._profile[arm.cells]
        shares = profile @ gate
        slope = gate[r] * (profile[:, r, None] / shares - 1)
        information = arm.weight * np.einsum("km,km->m", shares * slope, slope)
        return np.einsum("km,km->m", arm.counts, slope), information

    def improve(self, index: Floats, arms: Sequence[Arm]) -> Floats:
        """Steps of EM, with half an observation at the pooled shares in each arm and class."""
        gate = self._gate(index)
        for _ in range(3):
            pull = 0.5 * self._pooled / self._profile
            for arm in arms:
                own = gate[:, arm.units]
                pull[arm.cells] += (arm.counts / (self._profile[arm.cells] @ own)) @ own.T
            self._set(self._beta * (self._types.T @ pull))
        return np.ones(len(index))


class ReducedRank:
    """A multinomial logit in each arm, whose log-odds are linear in the shared indices."""

    def __init__(self, train: Training, rank: int) -> None:
        self._cells = [train.cells(z) for z in range(train.n_arms)]
        self._pooled = train.shares() + _TINY
        self._slopes = np.column_stack([np.log(self._pooled), np.zeros((len(self._pooled), rank))])

    def _within(self, index: Floats, cells: slice) -> Floats:
        slopes = self._slopes[cells]
        return softmax_columns(slopes[:, 1:] @ index + slopes[:, :1])

    def shares(self, index: Floats) -> Floats:
        return np.vstack([self._within(index, cells) for cells in self._cells])

    def score(self, index: Floats, arm: Arm, r: int) -> tuple[Floats, Floats]:
        shares, own = self._within(index, arm.cells), self._slopes[arm.cells, r + 1]
        mean = own @ shares
        variance = np.maximum(own**2 @ shares - mean**2, 0)
        return own @ arm.counts - arm.weight * mean, arm.weight * variance

    def improve(self, index: Floats, arms: Sequence[Arm]) -> Floats:
        """A Newton step in each arm, with the slopes then brought to unit length."""
        moved, ridge = self._slopes.copy(), np.diag(np.append(1e-3, np.ones(len(index))))
        for arm in arms:
            slopes, fitted = moved[arm.cells], self._within(index[:, arm.units], arm.cells)
            x = np.vstack([np.ones_like(arm.weight), index[:, arm.units]])
            gradient = (arm.counts - fitted * arm.weight) @ x.T
            gradient[:, 1:] -= slopes[:, 1:]
            x *= np.sqrt(arm.weight)
            cross = (fitted[:, None] * x).reshape(slopes.size, x.shape[1])
            hessian = -(cross @ cross.T)
            blocks, states = hessian.reshape(*slopes.shape, *slopes.shape), np.arange(len(slopes))
            own = (cross @ x.T).reshape(len(slopes), len(x), len(x))
            # The margin is there because the log-odds are free up to a constant.
            blocks[states, :, states] += own * (1 + 1e-3) + ridge
            step = np.linalg.solve(hessian, gradient.ravel()).reshape(slopes.shape)
            slopes += step / max(1.0, np.abs(step).max() / 2)
        length = np.sqrt(self._pooled @ moved[:, 1:] ** 2) + _TINY
        moved[:, 1:] /= length
        self._slopes = moved
        return length
