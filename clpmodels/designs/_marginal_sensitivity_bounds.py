"""Sharp bounds in the marginal sensitivity model (Tan 2006; Dorn and Guo 2023).

The unseen distribution of Y(t) in the other arm is the seen one, reweighted within [1/Λ, Λ]. The
dual of that program has one parameter c, and its value is the mean of
c + Λ (Y − c)₊ − (c − Y)₊ / Λ.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from clpmodels._typing import Floats
from clpmodels.outcomes.formulas import Formula, least, times, total
from clpmodels.outcomes.kind import Assumptions
from clpmodels.outcomes.moments import Moments
from clpmodels.outcomes.saved import saved_as

#: What a target combines: the mean potential outcomes, the seen mean and the share treated.
MEANS = ("Y(0)", "Y(1)", "Y", "D")


@saved_as("marginal sensitivity")
@dataclass(frozen=True)
class Odds(Assumptions):
    """Unseen confounders change the odds of treatment by at most this factor."""

    odds: float = 1.0

    parameter = "odds"
    shares = tuple(mean == "D" for mean in MEANS)

    def upper(self, moments: Moments, q: Floats) -> Formula:
        seen = (moments.total(0, 0) + moments.total(0, 1)) * q[2] + moments.arm_share(1) * q[3]
        unseen = (
            times(self._mean(moments, int(np.sign(q[t])), t), abs(q[t])) for t in (0, 1) if q[t]
        )
        return total([seen, *unseen])

    def _mean(self, moments: Moments, sign: int, t: int) -> Formula:
        seen, others = moments.total(0, t) * sign, moments.arm_share(1 - t)
        cuts = [0.0]
        if self.odds > 1:
            # Predictions lie on the knots, so a row's best c is a knot, and a tie goes to the
            # first. The sample's own quantile is therefore used by the pooled program alone.
            cuts = [*(sign * moments.knots), self._quantile(moments, sign, t)]
        duals = (partial(self._dual, sign, c) for c in dict.fromkeys(cuts))
        return least(seen + others * moments.in_arm(t, dual) for dual in duals)

    def _dual(self, sign: int, c: float, y: Floats) -> Floats:
        over = sign * y - c
        return c + over * np.where(over > 0, self.odds, 1 / self.odds)

    def _quantile(self, moments: Moments, sign: int, t: int) -> float:
        """The best single c: a quantile of this arm, weighted to look like the other."""
        if (key := (self.odds, sign, t, "quantile")) in moments.overall:
            return moments.overall[key]
        rows = np.flatnonzero(moments.arm == t)
        rows = rows[np.argsort(sign * moments.outcome[rows])]
        chances = moments.propensity[rows]
        below = np.cumsum(moments.share[rows] * chances[:, 1 - t] / chances[:, t])
        place = np.searchsorted(below, below[-1] * self.odds / (1 + self.odds))
        moments.overall[key] = float(sign * moments.outcome[rows[min(place, len(rows) - 1)]])
        return moments.overall[key]
