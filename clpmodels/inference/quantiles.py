"""The confidence limit beyond one bound on a quantile effect."""

import numpy as np

from clpmodels.estimate import quantiles
from clpmodels.estimate.bounds import Estimate
from clpmodels.estimate.instability import spread, spread_suffices
from clpmodels.estimate.solver import Solver
from clpmodels.inference.candidates import TIES, Limit
from clpmodels.inference.effective import Error
from clpmodels.inference.limits import INVERSION, Bound
from clpmodels.inference.sampling import Sampling
from clpmodels.problem.objective import Objective
from clpmodels.problem.quantile import nobody
from clpmodels.problem.target import Side

ROUNDED = "attainable differences"


class QuantileBound:
    """Stands in for a `Bound`.

    Each arm's quantile gets a limit by inverting the limit on its distribution function, which
    needs no density (Woodruff 1952). The two margins are joined as standard errors are. On an
    outcome with mass points that falls between two differences that a quantile effect can be, and
    the outer one is taken.
    """

    def __init__(
        self, solver: Solver, sampling: Sampling, objective: Objective, side: Side, found: Estimate
    ) -> None:
        assert objective.quantile is not None
        self._solver, self._sampling, self._value = solver, sampling, found.value
        self._outward = 1.0 if side == "upper" else -1.0
        free = nobody(solver.fit.structure, solver.fit.raw_shares)
        self._bounds = [] if free else quantiles.of_bound(solver, objective.quantile, side)
        self._allowances = [self._allowance(bound) for bound in self._bounds]
        self.allowance = max(self._allowances, default=1.0)
        self.error: Error = sampling.arms.error(self._outward * found.influence, 0.0)

    def limit(self, c: float, pooled: bool = False, whole_set: bool = False) -> Limit:
        """No other dual competes where a share crosses a level strictly between zero and one."""
        if not self._bounds:
            return Limit(self._value)
        fit, margins, bias = self._solver.fit, [], 0.0
        for bound, allowance in zip(self._bounds, self._allowances, strict=True):
            error = self._sampling.arms.error(bound.noise, 0.0)
            margin = error.raised(allowance * spread(fit, bound.terms)).margin(c)
            ties = self._ties(bound, c)
            start, last = bound.moved(ties) if ties else bound.value, bound.moved(ties + margin)
            margins.append(abs(last - start) if np.isfinite(last) else np.inf)
            bias += abs(start - bound.value)
        said = (INVERSION, *[TIES] * (self.allowance > 1 or bias > 0))
        if np.isinf(margins).any():
            return Limit(self._outward * np.inf, said)
        scores = fit.data.weights.scores(np.column_stack([bound.noise for bound in self._bounds]))
        (a, cross), (_, b) = scores.T @ scores
        rho = cross / np.sqrt(a * b) if a * b > 0 else 0.0
        variance = np.dot(margins, margins) + 2 * rho * np.prod(margins)
        limit = self._value + self._outward * (bias + float(np.sqrt(max(variance, 0.0))))
        return Limit(limit, said).moved(self._attainable(limit), ROUNDED)

    def _attainable(self, limit: float) -> float:
        """The nearest difference between two arms' seen values that is not inside the limit."""
        treated, control = (np.sort(self._outward * bound.values) for bound in self._bounds)
        rounding = 1e-9 * max(np.ptp(treated), np.ptp(control))
        above = np.searchsorted(treated, control + self._outward * limit - rounding)
        found = treated[above[above < len(treated)]] - control[above < len(treated)]
        outer = self._outward * float(found.min()) if len(found) else limit
        return limit if abs(outer - limit) <= rounding else outer

    def _ties(self, bound: quantiles.Quantile, c: float) -> float:
        """In a fit in cells, by how much ties within them lower the bound on the share."""
        if not self._solver.fit.in_cells:
            return 0.0
        share = Bound.on_sum(self._solver, self._sampling, bound.q, Estimate(0.0, bound.noise))
        return share.ties_in_parts(c)

    def _allowance(self, bound: quantiles.Quantile) -> float:
        fit = self._solver.fit
        if fit.pooled or spread_suffices(fit, len(bound.terms)):
            return 1.0
        return self._solver.family(bound.q).inflation(fit.data.weights.se(bound.noise))
