"""The confidence limit beyond one end of a quantile effect."""

import numpy as np

from clpmodels._typing import Floats
from clpmodels.estimate import quantiles
from clpmodels.estimate.interface import Solver
from clpmodels.inference.effective import Error
from clpmodels.inference.sampling import Sampling
from clpmodels.problem.objective import Objective
from clpmodels.problem.quantile import nobody
from clpmodels.problem.target import Side


class QuantileEnd:
    """Stands in for an `End`.

    Each arm's quantile gets a limit by inverting the limit on its distribution function, which
    needs no density and so holds at ties. The two margins are joined as standard errors are.
    """

    def __init__(
        self,
        solver: Solver,
        sampling: Sampling,
        objective: Objective,
        side: Side,
        value: float,
        influence: Floats,
    ) -> None:
        assert objective.quantile is not None
        self._solver, self._sampling, self._value = solver, sampling, value
        self._outward = 1.0 if side == "upper" else -1.0
        free = nobody(solver.fit.structure, solver.fit.raw_shares)
        self._bounds = [] if free else quantiles.bounds(solver, objective.quantile, side)
        self._raised = [self._inflation(bound) for bound in self._bounds]
        self.unstable_duals = max(self._raised, default=1.0)
        self.error: Error = sampling.arms.error(self._outward * influence, 0.0)

    def limit(self, c: float, rivals: bool) -> float:
        """No other dual competes where a share crosses a level strictly between zero and one."""
        if not self._bounds:
            return self._value
        margins = []
        for bound, raised in zip(self._bounds, self._raised, strict=True):
            margin = self._sampling.arms.error(bound.noise, 0.0).raised(raised).margin(c)
            margins.append(abs(bound.moved(margin) - bound.value))
        if np.isinf(margins).any():
            return self._outward * np.inf
        scores = self._solver.fit.data.weights.scores(
            np.column_stack([bound.noise for bound in self._bounds])
        )
        (a, cross), (_, b) = scores.T @ scores
        rho = cross / np.sqrt(a * b) if a * b > 0 else 0.0
        variance = np.dot(margins, margins) + 2 * rho * np.prod(margins)
        return self._value + self._outward * float(np.sqrt(max(variance, 0.0)))

    def _inflation(self, bound: quantiles.Bound) -> float:
        fit = self._solver.fit
        se = fit.data.weights.se(bound.noise)
        return 1.0 if fit.pooled else self._solver.inflation(bound.q, se)
