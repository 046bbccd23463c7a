"""The confidence limit beyond one bound."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from clpmodels._typing import Floats
from clpmodels.estimate.bounds import Estimate
from clpmodels.estimate.family import Family
from clpmodels.estimate.instability import AT_A_TIE, CLEAR_TIE, spread, spread_suffices
from clpmodels.estimate.solver import Solver
from clpmodels.estimate.sums import Sums
from clpmodels.inference import moments
from clpmodels.inference.candidates import TIES, Best, Candidate, Candidates, Limit
from clpmodels.inference.effective import Error
from clpmodels.inference.sampling import Sampling
from clpmodels.lp.arrays import distinct_rows
from clpmodels.problem import sharp
from clpmodels.problem.objective import Objective
from clpmodels.problem.target import Side

INVERSION, REGIME = "test inversion", "marginal effort"
#: The most rows of a varying target whose programs are searched for ties.
_SEARCHED = 12
#: A limit that is a root is found to within this many standard errors.
_PRECISION = 1e-5


class Bound:
    """One estimated bound on a target. It is `sign` times the upper bound for `q`.

    In a fit that selects, `best` is the candidate that the bound came from.
    """

    def __init__(
        self,
        solver: Solver,
        sampling: Sampling,
        objective: Objective,
        side: Side,
        found: Estimate,
        best: Best | None = None,
    ) -> None:
        self.objective, self.found, self._whole, self._best = objective, found, solver, best
        self._sums: tuple[Floats, Sums] | None = None
        self.solver, self.fit, self.sampling = solver.serving(objective), solver.fit, sampling
        self.value, self.influence = found.value, found.influence
        self.sign, self.q, (_, self.high) = objective.oriented(side)
        self.outward = 1.0 if side == "upper" else -1.0
        self.identified, self.per = objective.denominator, objective.per
        self.mass = objective.mass(self.fit.shares)
        at_limit = self.sign * self.value >= self.high and not self.influence.any()
        #: Whether the data do not give this bound, so that it is its own limit.
        self.free = bool(np.isinf(self.value) or self.mass <= 0 or at_limit)

    @classmethod
    def on_sum(cls, solver: Solver, sampling: Sampling, q: Floats, found: Estimate) -> "Bound":
        """The upper bound on q'β, which has no denominator and no logical range."""
        free = -np.inf, np.inf
        return cls(solver, sampling, Objective(q, q, None, None, free, free), "upper", found)

    def limit(self, c: float, pooled: bool = False, whole_set: bool = False) -> Limit:
        """The limit that, were no correction needed, would be c standard errors out.

        With `pooled`, the pooled vertices compete with the fit's own duals. The limit of a
        `whole_set` takes a ratio to be linear, and allows for ties only where they are clear.
        """
        if self.free:
            return Limit(self.value)
        pooled = pooled or self.fit.pooled
        if self.per is not None:
            return self._by_inversion(self.per, c, pooled)
        if (best := self._best) is None:
            allowance = 1.0 if whole_set and self.allowance < CLEAR_TIE else self.allowance
            loading = self.fit.loadings.of(self.outward * self.influence)
            own = Candidates.listed([self.candidate(loading, allowance)])
            best = self.with_pooled(own, self.q, pooled).best(c, self.reach)
        if whole_set:
            linear = replace(best.candidate, denominator=np.zeros(0))
            best = replace(best, candidate=linear)
        found = best.limit(c)
        found = found.moved(found.value + self.ties_in_parts(c), TIES)
        # The limit must hold whichever is true, so it is the furthest of theirs (Berger 1982).
        for sums in self.solver.family(self.q).regimes() if self.sign == self.outward else ():
            other = Candidates.pooled(sums, self.fit, self.sampling, np.zeros(0))
            found = found.moved(max(found.value, other.best(c, self.reach).limit(c).value), REGIME)
        return replace(found, value=self.outward * found.value)

    @cached_property
    def error(self) -> Error:
        """The error of the estimate, outward."""
        if self.free:
            return Error(0.0)
        if self._best is not None:
            return self._best.candidate.error.raised(1 / self.allowance)
        return self._own_error

    @cached_property
    def allowance(self) -> float:
        """The factor on the standard error of too few splits, for ties between vertices."""
        if self._best is not None:
            return self._best.candidate.allowance
        splits = self.found.splits
        if self.per is not None and self.fit.selects and not self.free:
            splits = len(self.solver.family(self._linear_q).by_split())
        return self._allowance(splits)

    # ---- The candidates

    def candidate(self, loading: Floats, allowance: float) -> Candidate:
        """The bound itself, given the loading of its influence values."""
        error, loading = self._own_error.raised(allowance), allowance * self.found.scale * loading
        return Candidate(self.outward * self.value, error, loading, self._denominator, allowance)

    def with_pooled(self, own: Candidates, q: Floats, pooled: bool) -> Candidates:
        # A point that is defined as the other bound has no candidate here: all lie beyond it.
        if not pooled or q.ndim == 2 or self.sign != self.outward:
            return own
        # A pooled fit's own dual is one of the vertices, or an average of them.
        if self.fit.pooled:
            return self._vertices(q)
        return own.joined(self._vertices(q), self.fit.loadings.signals.shape[1])

    def _vertices(self, q: Floats) -> Candidates:
        return Candidates.pooled(self.pooled_sums(q), self.fit, self.sampling, self._denominator)

    def pooled_sums(self, q: Floats) -> Sums:
        """The pooled vertices' estimates, each linearised if it is a ratio."""
        if self._sums is None or self._sums[0] is not q:
            sums = self.solver.family(q).candidates()
            if self.identified is not None:
                sums = sums.over(self.fit, self.identified)
            self._sums = q, sums
        return self._sums[1]

    # ---- Ratios whose denominator is not identified

    def _by_inversion(self, r: Floats, c: float, pooled: bool) -> Limit:
        """The last t at which σ(q − t r) ≥ 0 stands."""
        basis, ties = self.found.basis, self.ties_in_parts(c)
        selected = basis is not None and self.objective.side is None
        said: dict[float, Limit] = {}

        def excess(t: float) -> float:
            tests = self.tests(self.q - t * r, pooled or selected)
            said[t] = tests.best(c, self.reach, basis=basis).limit(c)
            return said[t].value + ties

        start, within = self.sign * self.value, _PRECISION * self.error.se
        sized = sharp.sized(self.fit.structure, self.fit.shares, self.q, r)
        t = sharp.root(excess, *sized, start, self.high, within)
        last = said[min(said, key=lambda tried: abs(tried - t))].corrections if said else ()
        named = (INVERSION, *last, TIES) if ties > 0 else (INVERSION, *last)
        return Limit(self.sign * t, tuple(dict.fromkeys(named)))

    def tests(self, q: Floats, pooled: bool) -> Candidates:
        """The candidates for σ(q)."""
        fit, solvers = self.fit, [each.serving(self.objective) for each in self._whole.learners()]
        families = [solver.family(q) for solver in solvers]
        terms = [family.by_split() for family in families]
        means = [float(fit.data.weights.mean(each.mean(axis=0))) for each in terms]
        centred = [each.mean(axis=0) - mean for each, mean in zip(terms, means, strict=True)]
        own = []
        for j, loading in enumerate(fit.loadings.of_each(centred)):
            allowance = self._allowance(len(terms[j]))
            raised = allowance * spread(fit, terms[j])
            error = self.sampling.error(centred[j], families[j].cells).raised(raised)
            own.append(Candidate(means[j], error, raised * loading, np.zeros(0), allowance))
        return self.with_pooled(Candidates.listed(own), q, pooled)

    # ---- Ties

    def _allowance(self, splits: int) -> float:
        return 1.0 if spread_suffices(self.fit, splits) else self._measured_allowance

    @cached_property
    def _measured_allowance(self) -> float:
        if self.free or (self.fit.pooled and (self.q.ndim == 1 or self.sign == self.outward)):
            return 1.0
        q, weights = self._linear_q, self.fit.data.weights
        values = self.mass * self.influence if self.per is None else self.solver.values(q)
        if (se := weights.se(values)) == 0:  # only an empty cell is left, and it hides any tie
            return AT_A_TIE if self._own_error.tilt > 0 and not self.fit.in_cells else 1.0
        return self.solver.family(q).inflation(se)

    def ties_in_parts(self, c: float) -> float:
        """Where several duals were chosen in sample, the mean of what ties add to their limits."""
        if self.sign != self.outward:
            return 0.0
        added, parts = 0.0, self._parts()
        # Over several cells the noise averages out and the bias does not. So each cell's limit is
        # taken at its median, where it is the half-median-unbiased estimate.
        c = 0.0 if self.fit.in_cells and len(parts) > 1 else c
        for weight, family in parts:
            fit, sums = family.fit, family.candidates()
            sampling = self.sampling if fit is self.fit else Sampling(fit)
            if self.identified is not None and fit is self.fit:
                sums, weight = sums.over(fit, self.identified), weight * self.mass
            vertices = Candidates.pooled(sums, fit, sampling, np.zeros(0))
            least = vertices.member(int(np.argmin(vertices.values)))
            if np.isfinite(alone := least.limit(c).value):
                # A candidate includes any allowance for its having been fitted to the noise.
                fitted = 0.0 if fit is self.fit else least.value - family.sigma()
                best = vertices.best(c, self.reach).limit(c).value
                added += weight * max(best - alone + fitted, 0.0) / self.mass
        return added

    def _parts(self) -> list[tuple[float, Family]]:
        """The cells of a fit in cells, or for a pooled varying target some of the rows."""
        q = self._linear_q
        if self.fit.pooled and q.ndim == 2:
            return _some_rows(self.solver, q)
        cells = self.solver.family(q).parts() if self.fit.in_cells else []
        if q.ndim == 1:
            return cells
        return [
            (mass * weight, family)
            for mass, cell in cells
            for weight, family in _some_rows(Solver(cell.fit), q)
        ]

    # ---- The bound's own error

    @cached_property
    def _own_error(self) -> Error:
        def cells() -> Floats:
            weights = self.sign * self.solver.family(self._linear_q).cells()
            if self.per is not None:  # its largest value stands in for the denominator
                return self.outward * weights / self.per.max()
            if self.identified is not None:
                weights = (weights - self.value * self.identified) / self.mass
            return self.outward * weights

        return self.sampling.error(self.outward * self.influence, cells).raised(self.found.scale)

    @cached_property
    def reach(self) -> float:
        """How many standard errors from the least a candidate may be, and still compete."""
        return self._own_error.student(moments.slack(float(self.fit.data.weights.people.sum())))

    @cached_property
    def _linear_q(self) -> Floats:
        return self.q if self.per is None else self.q - self.sign * self.value * self.per

    @cached_property
    def _denominator(self) -> Floats:
        if self.identified is None:
            return np.zeros(0)
        return self.identified @ self.fit.loadings.signals / self.mass


def _some_rows(solver: Solver, q: Floats) -> list[tuple[float, Family]]:
    """The weights and families of a few rows, which stand for all of a varying target's."""
    data = solver.fit.data
    q = q[data.origin]
    first, kind = distinct_rows(q)
    q, weight = q[first], np.bincount(kind, data.weights.share).astype(float)
    if len(q) > _SEARCHED:
        # Rows are picked in proportion to how much they can move the bound.
        size = np.abs(q).max(axis=1)
        order = np.lexsort(q.T)
        reach = np.cumsum((weight * size)[order])
        step = reach[-1] / _SEARCHED
        picked = order[np.searchsorted(reach, step * (np.arange(_SEARCHED) + 0.5))]
        q, weight = q[picked], step / size[picked]
    return [(float(w), solver.family(row)) for w, row in zip(weight, q, strict=True)]
