"""The default's bounds: for each, the best of the cross-fitted and the pooled candidates."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.estimate import bounds
from clpmodels.estimate.bounds import POOLED, Estimate, Estimates, own_bound
from clpmodels.estimate.family import Family
from clpmodels.estimate.solver import Solver
from clpmodels.estimate.sums import Sums
from clpmodels.inference.candidates import Best, Candidates
from clpmodels.inference.limits import Bound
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
    """Both bounds on every target. In a fit that selects, each is that of its best candidate."""
    return bounds.estimate(solver, objectives, progress, _select if solver.fit.selects else None)


def winner(solver: Solver, objective: Objective, side: Side) -> Best | None:
    """The best candidate, unless the bound is a root or has none. Saved results find it again."""
    if (id(objective), side) not in solver.memo:
        _select(solver, objective, side)
    return solver.memo[id(objective), side][0]


def duals(solver: Solver, objective: Objective, side: Side, found: Estimate) -> Floats:
    """The (n, k) duals behind a bound, averaged over the splits."""
    fit, (sign, q) = solver.fit, objective.linearised(side, found.value)
    if found.basis == POOLED and (best := winner(solver, objective, side)) and best.basis == POOLED:
        position = best.position - len(solver.learners())
        return sign * _rows(fit, solver.serving(objective).family(q).candidates(), position)
    source = _pooled(solver) if found.basis == POOLED else solver.learners()[found.basis or 0]
    family = source.serving(objective).family(q)
    return sign * np.mean([family.duals(i) for i in range(len(fit.splits))], axis=0)


def _select(solver: Solver, objective: Objective, side: Side) -> Estimate:
    # Choosing among estimates would bias a point that is defined as a bound.
    solvers = solver.learners()[: 1 if objective.side or objective.quantile else None]
    found = [replace(own_bound(each, objective, side), basis=j) for j, each in enumerate(solvers)]
    chosen, best = found[0], None
    if objective.quantile is None and (objective.per is not None or not chosen.reason):
        if "sampling" not in solver.memo:
            solver.memo["sampling"] = Sampling(solver.fit)
        pairs = zip(solvers, found, strict=True)
        own = [
            Bound(each, solver.memo["sampling"], objective, side, bound) for each, bound in pairs
        ]
        if objective.per is None:
            chosen, best = _among_means(own)
        elif (basis := _basis_of_root(own[0], objective.per)) == POOLED:
            chosen = replace(own_bound(_pooled(solver), objective, side), basis=POOLED)
        else:
            chosen = found[basis]
    # The entry holds the objective, so that no other comes to have its id.
    solver.memo[id(objective), side] = best, objective
    return chosen


def _among_means(own: list[Bound]) -> tuple[Estimate, Best]:
    """From each learner's bound, that of the best candidate."""
    first, fit = own[0], own[0].fit
    loadings = fit.loadings.of_each([first.outward * bound.influence for bound in own])
    listed = [
        bound.candidate(row, bound.allowance) for bound, row in zip(own, loadings, strict=True)
    ]
    candidates = first.with_pooled(Candidates.listed(listed), first.q, first.objective.side is None)
    highest = first.high if first.sign == first.outward else np.inf
    best = candidates.best(_COMPARED_AT, first.reach, highest)
    if max_t(best.directions, _COMPARED_AT) > _MANY_TIES:
        best = candidates.best(_COMPARED_AT, 2 * first.reach, highest)
    if best.basis != POOLED:
        return own[best.basis].found, best
    influence = first.pooled_sums(first.q).centred(fit, best.position - len(own))
    size = float(np.abs(first.q).max()) * fit.scale / first.mass or 1.0
    pooled = Estimate(best.candidate.value, influence, basis=POOLED)
    return bounds.tidied(pooled, first.sign, size), best


def _basis_of_root(bound: Bound, r: Floats) -> int:
    """Whose test of a ratio rejects most clearly, near the first learner's confidence limit."""
    margin = _COMPARED_AT * bound.fit.data.weights.se(bound.influence)
    t = min(bound.sign * bound.value + margin, bound.high)
    if bound.objective.side is not None or not (np.isfinite(t) and np.isfinite(bound.q).all()):
        return 0
    return bound.tests(bound.q - t * r, True).best(_COMPARED_AT, bound.reach).basis


def _pooled(solver: Solver) -> Solver:
    return Solver(solver.fit, lambda q: _LeastCandidate(solver.family(q)))


class _LeastCandidate(Family):
    """Gives all rows the least of another family's pooled candidates."""

    def __init__(self, inner: Family) -> None:
        super().__init__(inner.fit, inner.q)
        self._inner = inner

    def bounded(self) -> bool:
        return self._inner.bounded()

    def sigma(self) -> float:
        return self._inner.sigma()

    def candidates(self) -> Sums:
        return self._inner.candidates()

    def duals(self, index: int) -> Floats:
        sums = self.candidates()
        return _rows(self.fit, sums, int(sums.means(self.fit).argmin()))

    def terms(self, index: int) -> Floats:
        means = (sums := self.candidates()).means(self.fit)
        return sums.centred(self.fit, int(means.argmin())) + means.min()

    def by_split(self) -> Floats:
        return self.terms(0)[None]


def _rows(fit: Fit, sums: Sums, i: int) -> Floats:
    """The (n, k) duals of one of the sums."""
    assert sums.duals is not None
    return np.broadcast_to(sums.duals(i), (fit.n, len(fit.structure.rows)))
