"""Lee's trimming of the compliers' outcomes, for a numeric outcome (Chen and Flores 2015).

The compliers' distribution under a treatment is a difference between the arms, in which those who
always or never take it cancel. Let g be what an outcome counts for under the treatment that has
more selected, and h under the other. For any cut c the dual pays (g − c)₊ for the first and h + c
for the second. That is feasible at every value, and holds where a difference is negative too.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.crossfit.fit import Fit
from clpmodels.estimate.duals import Dual, Rows, cheapest
from clpmodels.estimate.family import PlugIn
from clpmodels.estimate.sums import Sums
from clpmodels.problem.orderings import has_responses, places
from clpmodels.problem.structure import Structure
from clpmodels.sample.blocks import Blocked

#: Cuts compete if the bound's slope there is within this many standard errors of zero.
_NEAR = 1.5


@dataclass(frozen=True, eq=False)
class _Compliers:
    """A design of K cells in which an arm moves compliers alone, and their selection one way.

    Attributes
    ----------
    value : (K,)
        The cell's outcome less a central one, or NaN where it is unseen.
    signs : (2, K)
        The differences between the arms: under the treatment with more selected, and the other.
    always, outcomes
        The types who comply and are always selected, and their two values in that order.
    """

    value: Floats
    signs: Floats
    always: Bools
    outcomes: Floats

    @classmethod
    def of(cls, structure: Structure) -> "_Compliers | None":
        outcome, arm = structure.outcome, structure.cell_arm
        binary = arm[-1] == 1 and not structure.senses
        if not (has_responses(structure) and "selection" in outcome.reads and binary):
            return None
        order, axis = outcome.order(structure), outcome.axis
        assert order is not None and axis is not None
        seen, size = ~np.isnan(order.value), len(arm) // 2
        value = np.where(seen, axis.knots[np.nan_to_num(order.value).astype(int)], np.nan)
        state = np.array([places(structure, z * size + np.arange(size)) for z in (0, 1)])
        moves, selected = state[0] != state[1], seen[state]
        alone = [bool((selected[z] & ~selected[1 - z]).any()) for z in (0, 1)]
        if np.any(order.branch[state[:, moves]].T != [0, 1]) or sum(alone) != 1:
            return None
        treatments = [alone.index(True), alone.index(False)]
        signs = [seen * (order.branch == d) * np.where(arm == d, 1.0, -1.0) for d in treatments]
        always, value = moves & selected.all(axis=0), value - axis.origin
        return cls(value, np.array(signs), always, value[state[treatments][:, always]].T)


def trimmed_compliers(fit: Fit, q: Floats) -> "TrimmedCompliers | None":
    """The family, if q is linear in the always-selected compliers' outcomes, and else is zero."""
    compliers = fit.cached("compliers", lambda: _Compliers.of(fit.structure))
    q = np.asarray(q)
    if compliers is None or q.ndim == 2 or not np.isfinite(q).all() or q[~compliers.always].any():
        return None
    span = np.ptp(compliers.outcomes)
    basis = np.column_stack([compliers.outcomes / span, np.ones(len(compliers.outcomes))])
    line = np.linalg.lstsq(basis, own := q[compliers.always])[0]
    if np.abs(basis @ line - own).max() > 1e-11 * np.abs(q).max():
        return None
    return TrimmedCompliers(fit, q, compliers, line / [span, span, 1.0])


class TrimmedCompliers(PlugIn):
    """Each unit cuts at the knot that is best at its prediction. A pooled cut is at any value.

    `line` has the slopes of g and of h, and the intercept of h.
    """

    reach = 1.0  # the bound is convex in the cut, so there is no distant tie to find

    def __init__(self, fit: Fit, q: Floats, compliers: _Compliers, line: Floats) -> None:
        super().__init__(fit, q)
        self._compliers, self._line = compliers, line
        self._knots = np.nan_to_num(compliers.value)
        cuts = np.unique(line[0] * compliers.value[compliers.signs[0] > 0])
        self._table = self._paid(self._knots, compliers.signs, cuts[:, None])

    def best(self, shares: Floats, folds: list[Ints] | None = None) -> Dual:
        return Dual(self._table, pick=cheapest(shares, self._table))

    def dual(self, index: int) -> Dual:
        return self._pooled[0] if self.fit.pooled else super().dual(index)

    def sigma(self) -> float:
        return self._pooled[1]

    def candidates(self) -> Sums:
        """The best cut, and those that would be best if a little more or less were trimmed."""
        fit, steps = self.fit, np.diff(self._table, axis=0)
        rise = steps @ fit.shares
        reach = _NEAR * np.linalg.norm(steps @ fit.loadings.signals, axis=1)
        near = np.append(True, rise <= reach) & np.append(rise >= -reach, True)
        near[np.argmin(self._table @ fit.shares)] = True
        sums, dual = Sums.of(self._table[near], self._table[near].__getitem__), self._pooled[0]
        if dual.exact is None:
            return sums
        missed = Blocked.of((self._terms(dual) - fit.signals @ dual.table[0])[:, None])
        return Sums.of(dual.table, dual.table.__getitem__).plus(fit, missed, np.eye(1)).joined(sums)

    def _paid(self, y: Floats, signs: Floats, cut: Floats | float) -> Floats:
        more, fewer, intercept = self._line
        return signs[0] * np.maximum(more * y - cut, 0.0) + signs[1] * (fewer * y + intercept + cut)

    def _terms(self, dual: Dual) -> Floats:
        return dual.terms(self.fit, self.fit.signals, self.fit.splits[0].unit)

    @cached_property
    def _pooled(self) -> tuple[Dual, float]:
        """The best dual for all the rows, and its bound."""
        duals = [self.best(self.fit.shares[None])]
        if self.fit.structure.outcome.continuous:
            duals.append(self._at_values())
        values = [float(self.fit.data.weights.mean(self._terms(dual))) for dual in duals]
        return duals[int(np.argmin(values))], min(values)

    def _at_values(self) -> Dual:
        """The dual at the best of all seen values. With signed masses, each must be tried."""
        fit, compliers = self.fit, self._compliers
        rows = fit.cached("rows of compliers", lambda: Rows.of(fit, compliers.value))
        signs = (fit.data.response @ compliers.signs.T).T.round()
        mass, gain = signs * rows.share * rows.inverse, self._line[0] * rows.value
        falling = np.argsort(-gain)
        gain, above = gain[falling], mass[0, falling]
        bounds = np.cumsum(above * gain) + gain * (mass[1].sum() - np.cumsum(above))
        cut = gain[np.argmin(bounds)]
        table = self._paid(self._knots, compliers.signs, cut)[None]
        return Dual(table, lambda own: self._paid(own.value, signs, cut), rows=rows)
