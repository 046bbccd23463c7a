"""Bounds on mean outcomes under Manski's monotonicity assumptions.

Each assumption orders the means E[Y(t) | D = u, Z = z], so the program's optimum is a formula:
Manski (1997) and Manski and Pepper (2000). Only upper bounds are written, on `sign` times a mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any, ClassVar

import numpy as np

from clpmodels._typing import Bools, Floats
from clpmodels.outcomes.formulas import INFINITE, Formula, least, times, total
from clpmodels.outcomes.kind import Assumptions
from clpmodels.outcomes.moments import Moments
from clpmodels.outcomes.saved import saved_as


@saved_as("manski")
@dataclass(frozen=True)
class Monotonicity(Assumptions):
    """MTR, MTS and MIV: monotone treatment response, treatment selection and instrument.

    A direction is 1, -1, or 0 if it is not assumed.

    Attributes
    ----------
    treatments, groups
        The labels of the treatment and of the instrument, if there is one.
    """

    limits: tuple[float, float] = (0.0, 1.0)
    mtr: int = 0
    mts: int = 0
    miv: int = 0
    treatments: tuple[Any, ...] = (0, 1)
    groups: tuple[Any, ...] = ()

    may_read: ClassVar[tuple[str, ...]] = ("treatment",)

    @property
    def n_arms(self) -> int:
        return len(self.groups or self.treatments)

    def upper(self, moments: Moments, q: Floats) -> Formula:
        return _Bounds(moments, self).upper(q) if q.any() else moments.constant(0.0)

    def inequalities(self, moments: Moments, thin: Bools) -> Iterator[tuple[str, Formula]]:
        ample = moments.seen & ~thin[:: len(moments.knots)].reshape(moments.seen.shape)
        return _Bounds(moments, self).inequalities(ample)


class _Bounds:
    def __init__(self, moments: Moments, assumed: Monotonicity) -> None:
        self._moments, self._assumed = moments, assumed
        self._known: dict[tuple[int, int, int], Formula] = {}

    def upper(self, weights: Floats) -> Formula:
        """The bound on the sum of `weights` times E[Y(t)]."""
        moments, used = self._moments, np.flatnonzero(weights).tolist()
        signs = {t: int(np.sign(weights[t])) for t in used}
        # Monotone response gives a difference of two means a sign that their own bounds do not.
        signed = len(used) == 2 and weights.sum() == 0 and signs[used[0]] == self._assumed.mtr

        def at(group: int) -> Formula:
            apart = total(times(self._mean(signs[t], t, group), abs(weights[t])) for t in used)
            if not signed:
                return apart
            gaps = least(self._gap(used[0], used[1], z) for z in self._informing(0, group))
            gaps = times(gaps, abs(weights[used[0]]))
            return least([gaps, apart]) if moments.instrumented else gaps

        if not self._assumed.miv:
            return at(0)
        return total(times(at(z), moments.arm_share(z)) for z in moments.groups)

    def inequalities(self, ample: Bools) -> Iterator[tuple[str, Formula]]:
        moments, assumed = self._moments, self._assumed
        treatments, groups = assumed.treatments, assumed.groups
        for z in moments.groups if assumed.mtr * assumed.mts > 0 else ():
            given = f", Z={groups[z]}" if moments.instrumented else ""
            for pair in combinations(np.flatnonzero(ample[z]).tolist(), 2):
                low, high = pair[:: assumed.mtr]
                yield (
                    f"E(Y|D={treatments[low]}{given}) <= E(Y|D={treatments[high]}{given})",
                    moments.mean(z, high) + moments.mean(z, low) * -1.0,
                )
        for t, z in product(moments.treatments, moments.groups):
            for other in sorted(set(self._informing(1, z)) - {z}):
                if assumed.mts and not ample[[z, other], t].all():
                    continue
                yield (
                    f"the lower bound on E[Y({treatments[t]})] at Z={groups[z]} <= its upper "
                    f"bound at Z={groups[other]}",
                    total([self._in_group(1, t, other), self._in_group(-1, t, z)]),
                )

    def _informing(self, sign: int, group: int) -> list[int]:
        """The groups in which `sign` times a mean is no less than in this one; with 0, equal."""
        miv = self._assumed.miv
        return [
            z for z in self._moments.groups if not miv or z == group or sign * miv * (z - group) > 0
        ]

    def _mean(self, sign: int, t: int, group: int) -> Formula:
        return least(self._in_group(sign, t, z) for z in self._informing(sign, group))

    def _in_group(self, sign: int, t: int, group: int) -> Formula:
        if (key := (sign, t, group)) not in self._known:
            self._known[key] = total(self._among(sign, t, u, group) for u in self._takers(group))
        return self._known[key]

    def _takers(self, group: int) -> list[int]:
        return np.flatnonzero(self._moments.seen[group]).tolist()

    def _among(self, sign: int, t: int, u: int, group: int) -> Formula:
        """The bound on sign E[Y(t) 1{D = u}] in one group, from that group alone."""
        moments, mtr, mts = self._moments, sign * self._assumed.mtr, sign * self._assumed.mts
        if t == u:
            return moments.total(group, u) * sign
        above = [
            v
            for v in self._takers(group)
            if (v == t or mtr * (v - t) > 0) and (v == u or mts * (v - u) > 0)
        ]
        if mtr == mts:
            # The seen means are then ordered too, so the nearest is the least. Noise that breaks
            # their order must not pick another.
            above = above[:: mtr or 1][:1]
        mass, limit = moments.mass(group, u), sign * self._assumed.limits[sign > 0]
        if not above:
            return mass * limit if np.isfinite(limit) else INFINITE
        return least(
            (moments.total(group, u) if v == u else mass * moments.mean(group, v)) * sign
            for v in above
        )

    def _gap(self, first: int, second: int, group: int) -> Formula:
        """The bound on a difference of two means that monotone response keeps at or below zero."""
        moments, sign = self._moments, self._assumed.mtr
        nothing = moments.constant(0.0)
        if sign * self._assumed.mts >= 0:
            return nothing
        return total(
            least([nothing, total([self._among(sign, first, u, group), opposite])])
            for u in self._takers(group)
            for opposite in [self._among(-sign, second, u, group)]
        )
