"""The confidence limit beyond one end, and the default's choice of the candidate behind it."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.crossfit.plan import REPEATS
from clpmodels.estimate import ends
from clpmodels.estimate.ends import POOLED, Estimate, Estimates, own_end
from clpmodels.estimate.interface import AT_A_TIE, Solver, Sums
from clpmodels.estimate.mixing import serving
from clpmodels.estimate.registry import solver_for
from clpmodels.estimate.splits import spread
from clpmodels.inference import moments
from clpmodels.inference.candidates import TIES, Best, Candidate, Candidates, Limit
from clpmodels.inference.effective import Error
from clpmodels.inference.sampling import Sampling
from clpmodels.lp.arrays import distinct_rows
from clpmodels.problem import ratio
from clpmodels.problem.objective import Objective
from clpmodels.problem.target import Side

INVERSION = "test inversion"
#: Candidates are compared by their one-sided 95% limits, so that the bounds depend on no level.
_COMPARED_AT = float(ndtri(0.95))
#: The limit of a whole set has room to spare, and takes no smaller allowance for ties than this.
_CLEAR_TIE = 1.1
#: The most rows of a varying target whose programs are searched for ties.
_SEARCHED = 12
#: A limit that is a root is found to within this many standard errors.
_PRECISION = 1e-5


def estimate(
    solver: Solver, objectives: dict[str, Objective], progress: bool | None = False
) -> Estimates:
    """Both ends of every target. In a fit that selects, each is that of its best candidate."""
    return ends.estimate(solver, objectives, progress, _selected if solver.fit.selects else None)


def duals(solver: Solver, objective: Objective, side: Side, found: Estimate) -> Floats:
    """The (n, k) duals behind an end, averaged over the splits."""
    fit, (sign, q) = solver.fit, objective.linearised(side, found.value)
    if found.basis == POOLED and objective.per is None:
        position = _choice(solver, objective, side)[1] - len(_learners(solver))
        return sign * _rows(fit, serving(solver, objective).rivals(q), position)
    source = _Pooled(solver) if found.basis == POOLED else _learners(solver)[found.basis or 0]
    served = serving(source, objective)
    return sign * np.mean([served.duals(q, i) for i in range(len(fit.splits))], axis=0)


def _learners(solver: Solver) -> list[Solver]:
    """The solver, and one for each other learner of a list."""
    if "others" not in solver.memo:
        solver.memo["others"] = [solver_for(fit) for fit in solver.fit.others]
    return [solver, *solver.memo["others"]]


class _Pooled(Solver):
    """Gives all rows the least of another solver's pooled vertices."""

    def __init__(self, inner: Solver) -> None:
        super().__init__(inner.fit)
        self._inner = inner

    def bounded(self, q: Floats) -> bool:
        return self._inner.bounded(q)

    def sigma(self, q: Floats) -> float:
        return self._inner.sigma(q)

    def rivals(self, q: Floats) -> Sums:
        return self._inner.rivals(q)

    def duals(self, q: Floats, index: int) -> Floats:
        sums = self.rivals(q)
        return _rows(self.fit, sums, int(sums.means(self.fit).argmin()))

    def values(self, q: Floats) -> Floats:
        means = (sums := self.rivals(q)).means(self.fit)
        return sums.centred(self.fit, int(means.argmin())) + means.min()


def _rows(fit: Fit, sums: Sums, i: int) -> Floats:
    """The (n, k) duals of one of the sums."""
    assert sums.duals is not None
    return np.broadcast_to(sums.duals(i), (len(fit.unit), len(fit.structure.rows)))


def _selected(solver: Solver, objective: Objective, side: Side) -> Estimate:
    if objective.quantile is not None:
        return replace(own_end(solver, objective, side), basis=0)
    if "sampling" not in solver.memo:
        solver.memo["sampling"] = Sampling(solver.fit)
    own = End(solver, solver.memo["sampling"], objective, side, own_end(solver, objective, side))
    found, best = own.select()
    # The entry holds the objective, so that no other comes to have its id.
    solver.memo[id(objective), side] = best, best and best.position, objective
    return found


def _choice(solver: Solver, objective: Objective, side: Side) -> tuple[Best | None, int]:
    """The best candidate and its position. Saved results find them again."""
    if (id(objective), side) not in solver.memo:
        _selected(solver, objective, side)
    return solver.memo[id(objective), side][:2]


class End:
    """One estimated end of a target. It is `sign` times the upper bound for `q`."""

    def __init__(
        self, solver: Solver, sampling: Sampling, objective: Objective, side: Side, found: Estimate
    ) -> None:
        self._whole, self._objective, self._side, self._found = solver, objective, side, found
        self.solver, self.fit, self.sampling = serving(solver, objective), solver.fit, sampling
        self.value, self.influence = found.value, found.influence
        self.sign, self.q, (_, self.high) = objective.oriented(side)
        self.outward = 1.0 if side == "upper" else -1.0
        self.source, self.per = objective.source, objective.per
        self.mass = objective.mass(self.fit.shares)
        at_limit = self.sign * self.value >= self.high and not self.influence.any()
        #: Whether the data do not bound this end, so that it is its own limit.
        self.free = bool(np.isinf(self.value) or self.mass <= 0 or at_limit)

    def limit(self, c: float, rivals: bool = False, whole_set: bool = False) -> Limit:
        """The limit that, were no correction needed, would be c standard errors out.

        With `rivals`, the pooled vertices compete with the fit's own duals. The limit of a
        `whole_set` takes a ratio to be linear, and allows for ties only where they are clear.
        """
        if self.free:
            return Limit(self.value)
        rivals = rivals or self.fit.pooled
        if self.per is not None:
            return self._by_inversion(self.per, c, rivals)
        if (best := self._winner) is None:
            allowance = 1.0 if whole_set and self.allowance < _CLEAR_TIE else self.allowance
            own = Candidates.listed([self._candidate(self._loading, allowance)])
            best = self._with_rivals(own, self.q, rivals).best(c, self._reach)
        if whole_set:
            linear = replace(best.candidate, denominator=np.zeros(0))
            best = replace(best, candidate=linear)
        found = best.limit(c)
        found = found.moved(found.value + self._ties_by_row(c), TIES)
        return replace(found, value=self.outward * found.value)

    @cached_property
    def error(self) -> Error:
        """The error of the estimate, outward."""
        if self.free:
            return Error(0.0)
        if self._winner is not None:
            return self._winner.candidate.error.raised(1 / self.allowance)
        return self._own_error

    @cached_property
    def allowance(self) -> float:
        """The factor on the standard error of too few splits, for ties between vertices."""
        if self._winner is not None:
            return self._winner.candidate.allowance
        return self._own_allowance

    # ---- The choice among candidates

    def select(self) -> tuple[Estimate, Best | None]:
        """From the first learner's end, that of the best candidate."""
        objective, side = self._objective, self._side
        if self._found.reason and self.per is None:
            return replace(self._found, basis=0), None
        others = [
            End(each, self.sampling, objective, side, own_end(each, objective, side))
            for each in _learners(self._whole)[1 : None if objective.end is None else 1]
        ]
        found = [end._found for end in (self, *others)]
        if self.per is not None:
            return self._select_root(self.per, found), None
        loadings = [self._loading]
        if others:
            influence = self.outward * np.column_stack([each.influence for each in found])
            loadings = list(self.fit.loadings.of_several(influence))
        pairs = zip((self, *others), loadings, strict=True)
        own = Candidates.listed([end._candidate(row, end._own_allowance) for end, row in pairs])
        highest = self.high if self.sign == self.outward else np.inf
        best = self._with_rivals(own, self.q, objective.end is None).best(
            _COMPARED_AT, self._reach, highest
        )
        if best.basis != POOLED:
            return replace(found[best.basis], basis=best.basis), best
        influence = self._pooled_sums(self.q).centred(self.fit, best.position - len(found))
        size = float(np.abs(self.q).max()) * self.fit.scale / self.mass or 1.0
        pooled = Estimate(best.candidate.value, influence, basis=POOLED)
        return ends.tidied(pooled, self.sign, size), best

    def _select_root(self, r: Floats, found: list[Estimate]) -> Estimate:
        """The root of the candidate whose test rejects most clearly near the confidence limit."""
        if self._objective.end is not None or not np.isfinite(self.q).all():
            return replace(self._found, basis=0)
        near = self.sign * self.value + _COMPARED_AT * self.fit.data.weights.se(self.influence)
        if not np.isfinite(t := min(near, self.high)):
            return replace(self._found, basis=0)
        basis = self._tests(self.q - t * r, True).best(_COMPARED_AT, self._reach).basis
        if basis == POOLED:
            return replace(own_end(_Pooled(self._whole), self._objective, self._side), basis=basis)
        return replace(found[basis], basis=basis)

    @cached_property
    def _winner(self) -> Best | None:
        """In a fit that selects, the candidate that this end came from."""
        if self._found.basis is None or self.per is not None:
            return None
        return _choice(self._whole, self._objective, self._side)[0]

    # ---- The candidates

    def _candidate(self, loading: Floats, allowance: float) -> Candidate:
        error, loading = self._own_error.raised(allowance), allowance * self._found.scale * loading
        return Candidate(self.outward * self.value, error, loading, self._denominator, allowance)

    def _with_rivals(self, own: Candidates, q: Floats, rivals: bool) -> Candidates:
        # A point that is defined as the other end has no rival on this side: all lie beyond it.
        if not rivals or q.ndim == 2 or self.sign != self.outward:
            return own
        # A pooled fit's own dual is one of the vertices, or an average of them.
        if self.fit.pooled:
            return self._vertices(q)
        return own.joined(self._vertices(q), self.fit.loadings.signals.shape[1])

    def _vertices(self, q: Floats) -> Candidates:
        return Candidates.pooled(self._pooled_sums(q), self.fit, self.sampling, self._denominator)

    def _pooled_sums(self, q: Floats) -> Sums:
        """The pooled vertices' estimates, each linearised if it is a ratio."""
        if self._sums is None or self._sums[0] is not q:
            sums = self.solver.rivals(q)
            if self.source is not None:
                values = sums.means(self.fit) / self.mass
                rest = None if sums.rest is None else sums.rest / self.mass
                cells, constants = self._per_source(sums.cells, values), sums.constants / self.mass
                sums = replace(sums, cells=cells, constants=constants + values, rest=rest)
            self._sums = q, sums
        return self._sums[1]

    _sums: tuple[Floats, Sums] | None = None

    def _per_source(self, cells: Floats, values: Floats) -> Floats:
        """From numerators' (m, K) weights on the cells to those of the linearised ratios."""
        return cells if self.source is None else (cells - np.outer(values, self.source)) / self.mass

    # ---- Ratios whose denominator is not identified

    def _by_inversion(self, r: Floats, c: float, rivals: bool) -> Limit:
        """The last t at which σ(q − t r) ≥ 0 stands."""
        basis, ties = self._found.basis, self._ties_by_row(c)
        said: dict[float, Limit] = {}

        def excess(t: float) -> float:
            tests = self._tests(self.q - t * r, rivals or basis is not None)
            said[t] = tests.best(c, self._reach, basis=basis).limit(c)
            return said[t].value + ties

        start, within = self.sign * self.value, _PRECISION * self.error.se
        sized = ratio.sized(self.fit.structure, self.fit.shares, self.q, r)
        t = ratio.root(excess, *sized, start, self.high, within)
        last = said[min(said, key=lambda tried: abs(tried - t))].corrections if said else ()
        return Limit(self.sign * t, tuple(dict.fromkeys((INVERSION, *last, *[TIES] * (ties > 0)))))

    def _tests(self, q: Floats, rivals: bool) -> Candidates:
        """The candidates for σ(q)."""
        fit, solvers = self.fit, [serving(s, self._objective) for s in _learners(self._whole)]
        terms = [solver.by_split(q) for solver in solvers]
        values = np.column_stack([each.mean(axis=0) for each in terms])
        means = fit.data.weights.mean(values)
        values -= means
        loadings = (
            fit.loadings.of_several(values) if len(terms) > 1 else [fit.loadings.of(values[:, 0])]
        )
        own = []
        for j, solver in enumerate(solvers):
            allowance = 1.0 if self._repeated(len(terms[j])) else self._measured_allowance
            raised = allowance * spread(fit, terms[j])
            error = self.sampling.error(values[:, j], partial(solver.cells, q)).raised(raised)
            own.append(Candidate(means[j], error, raised * loadings[j], np.zeros(0), allowance))
        return self._with_rivals(
            Candidates.listed(own), q, rivals and self._objective.end is None or fit.pooled
        )

    # ---- Ties

    def _repeated(self, splits: int) -> bool:
        """Whether the spread of this many splits is in the standard error, and allows for ties."""
        return self.fit.selects and splits >= REPEATS

    @cached_property
    def _own_allowance(self) -> float:
        if self.per is not None and self.fit.selects:
            splits = len(self.solver.by_split(self._linear_q))
        else:
            splits = self._found.splits
        return 1.0 if self._repeated(splits) else self._measured_allowance

    @cached_property
    def _measured_allowance(self) -> float:
        if self.free or (self.fit.pooled and (self.q.ndim == 1 or self.sign == self.outward)):
            return 1.0
        q, weights = self._linear_q, self.fit.data.weights
        values = self.mass * self.influence if self.per is None else self.solver.values(q)
        if (se := weights.se(values)) == 0:  # only an empty cell is left, and it hides any tie
            return AT_A_TIE if self._own_error.tilt > 0 else 1.0
        return self.solver.inflation(q, se)

    def _ties_by_row(self, c: float) -> float:
        """For a pooled varying target, the mean of what ties add to the rows' own limits."""
        if not (self.fit.pooled and self.q.ndim == 2 and self.sign == self.outward):
            return 0.0
        data, q = self.fit.data, self._linear_q[self.fit.data.origin]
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
        added = []
        for row in q:
            vertices = self._vertices(row)
            alone = vertices.member(int(np.argmin(vertices.values))).limit(c).value
            best = vertices.best(c, self._reach).limit(c).value
            added.append(best - alone if np.isfinite(alone) else 0.0)
        return float(weight @ np.maximum(added, 0.0))

    # ---- The end's own error

    @cached_property
    def _own_error(self) -> Error:
        def cells() -> Floats:
            weights = self.sign * self.solver.cells(self._linear_q)
            if self.per is not None:  # its largest value stands in for the denominator
                return self.outward * weights / self.per.max()
            return self.outward * self._per_source(weights[None], np.array([self.value]))[0]

        return self.sampling.error(self.outward * self.influence, cells).raised(self._found.scale)

    @cached_property
    def _loading(self) -> Floats:
        return self.fit.loadings.of(self.outward * self.influence)

    @cached_property
    def _reach(self) -> float:
        """How many standard errors from the least a candidate may be, and still compete."""
        return self._own_error.student(moments.slack(float(self.fit.data.weights.people.sum())))

    @cached_property
    def _linear_q(self) -> Floats:
        return self.q if self.per is None else self.q - self.sign * self.value * self.per

    @cached_property
    def _denominator(self) -> Floats:
        if self.source is None:
            return np.zeros(0)
        return self.source @ self.fit.loadings.signals / self.mass
