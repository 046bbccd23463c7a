"""The default's bounds: for each end, the best of the cross-fitted and the pooled candidates."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.estimate import ends
from clpmodels.estimate.ends import POOLED, Estimate, Estimates, own_end
from clpmodels.estimate.interface import Solver, Sums
from clpmodels.estimate.mixing import serving
from clpmodels.inference.candidates import Best, Candidates
from clpmodels.inference.limits import End, learners
from clpmodels.inference.moments import max_t
from clpmodels.inference.sampling import Sampling
from clpmodels.problem.objective import Objective
from clpmodels.problem.target import Side

#: Candidates are compared by their one-sided 95% limits, so that the bounds depend on no level.
_COMPARED_AT = float(ndtri(0.95))
#: A larger critical value shows many ties. The least of many is far too low, so that others which
#: tie with it look slack, and candidates are then kept from twice as far.
_MANY_TIES = 2.4


def estimate(
    solver: Solver, objectives: dict[str, Objective], progress: bool | None = False
) -> Estimates:
    """Both ends of every target. In a fit that selects, each is that of its best candidate."""
    return ends.estimate(solver, objectives, progress, _select if solver.fit.selects else None)


def winner(solver: Solver, objective: Objective, side: Side) -> Best | None:
    """The best candidate, unless the end is a root or has no rival. Saved results find it again."""
    if (id(objective), side) not in solver.memo:
        _select(solver, objective, side)
    return solver.memo[id(objective), side][0]


def duals(solver: Solver, objective: Objective, side: Side, found: Estimate) -> Floats:
    """The (n, k) duals behind an end, averaged over the splits."""
    fit, (sign, q) = solver.fit, objective.linearised(side, found.value)
    if found.basis == POOLED and (best := winner(solver, objective, side)) and best.basis == POOLED:
        position = best.position - len(learners(solver))
        return sign * _rows(fit, serving(solver, objective).rivals(q), position)
    source = _Pooled(solver) if found.basis == POOLED else learners(solver)[found.basis or 0]
    served = serving(source, objective)
    return sign * np.mean([served.duals(q, i) for i in range(len(fit.splits))], axis=0)


def _select(solver: Solver, objective: Objective, side: Side) -> Estimate:
    # Choosing among estimates would bias a point that is defined as an end.
    solvers = learners(solver)[: 1 if objective.end or objective.quantile else None]
    found = [replace(own_end(each, objective, side), basis=j) for j, each in enumerate(solvers)]
    chosen, best = found[0], None
    if objective.quantile is None and (objective.per is not None or not chosen.reason):
        if "sampling" not in solver.memo:
            solver.memo["sampling"] = Sampling(solver.fit)
        pairs = zip(solvers, found, strict=True)
        own = [End(each, solver.memo["sampling"], objective, side, end) for each, end in pairs]
        if objective.per is None:
            chosen, best = _among_means(own)
        elif (basis := _basis_of_root(own[0], objective.per)) == POOLED:
            chosen = replace(own_end(_Pooled(solver), objective, side), basis=POOLED)
        else:
            chosen = found[basis]
    # The entry holds the objective, so that no other comes to have its id.
    solver.memo[id(objective), side] = best, objective
    return chosen


def _among_means(own: list[End]) -> tuple[Estimate, Best]:
    """From each learner's end, that of the best candidate."""
    first, fit = own[0], own[0].fit
    loadings = fit.loadings.of_each([first.outward * end.influence for end in own])
    listed = [end.candidate(row, end.allowance) for end, row in zip(own, loadings, strict=True)]
    candidates = first.with_rivals(Candidates.listed(listed), first.q, first.objective.end is None)
    highest = first.high if first.sign == first.outward else np.inf
    best = candidates.best(_COMPARED_AT, first.reach, highest)
    if max_t(best.directions, _COMPARED_AT) > _MANY_TIES:
        best = candidates.best(_COMPARED_AT, 2 * first.reach, highest)
    if best.basis != POOLED:
        return own[best.basis].found, best
    influence = first.pooled_sums(first.q).centred(fit, best.position - len(own))
    size = float(np.abs(first.q).max()) * fit.scale / first.mass or 1.0
    pooled = Estimate(best.candidate.value, influence, basis=POOLED)
    return ends.tidied(pooled, first.sign, size), best


def _basis_of_root(end: End, r: Floats) -> int:
    """Whose test of a ratio rejects most clearly, near the first learner's confidence limit."""
    t = min(end.sign * end.value + _COMPARED_AT * end.fit.data.weights.se(end.influence), end.high)
    if end.objective.end is not None or not (np.isfinite(t) and np.isfinite(end.q).all()):
        return 0
    return end.tests(end.q - t * r, True).best(_COMPARED_AT, end.reach).basis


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
