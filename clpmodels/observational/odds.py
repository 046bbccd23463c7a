"""Sharp bounds in the marginal sensitivity model (Tan 2006; Dorn and Guo 2023).

The unseen law of Y(t) in the other arm is the seen one, reweighted within [1/Λ, Λ]. The dual of
that program has one parameter c, and its value is the mean of c + Λ (Y − c)₊ − (c − Y)₊ / Λ.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from clpmodels._typing import Floats
from clpmodels.observational.formulas import Formula, least, times, total
from clpmodels.observational.moments import Moments
from clpmodels.outcomes.observational import Odds


class MarginalSensitivity:
    def __init__(self, moments: Moments, assumed: Odds) -> None:
        self._moments, self._odds = moments, assumed.odds

    def upper(self, weights: Floats) -> Formula:
        """The bound on the sum of `weights` times E[Y(t)]."""
        return total(
            times(self._mean(int(np.sign(weight)), t), abs(weight))
            for t, weight in enumerate(weights.tolist())
            if weight
        )

    def inequalities(self) -> Iterator[tuple[str, Formula]]:
        """None: any data fit the model."""
        return iter(())

    def _mean(self, sign: int, t: int) -> Formula:
        moments = self._moments
        seen, others = moments.total(0, t) * sign, moments.arm_share(1 - t)
        # Predicted laws lie on the knots, so a row's best c is a knot, and a tie goes to the
        # first. The sample's own quantile is therefore used by the pooled program alone.
        cuts = [0.0] if self._odds == 1 else [*(sign * moments.knots), self._quantile(sign, t)]
        duals = (partial(self._dual, sign, c) for c in dict.fromkeys(cuts))
        return least(seen + others * moments.in_arm(t, dual) for dual in duals)

    def _dual(self, sign: int, c: float, y: Floats) -> Floats:
        over = sign * y - c
        return c + over * np.where(over > 0, self._odds, 1 / self._odds)

    def _quantile(self, sign: int, t: int) -> float:
        """The best single c: a quantile of this arm, weighted to look like the other."""
        moments = self._moments
        rows = np.flatnonzero(moments.arm == t)
        rows = rows[np.argsort(sign * moments.outcome[rows])]
        chances = moments.propensity[rows]
        below = np.cumsum(moments.share[rows] * chances[:, 1 - t] / chances[:, t])
        place = np.searchsorted(below, below[-1] * self._odds / (1 + self._odds))
        return float(sign * moments.outcome[rows[min(place, len(rows) - 1)]])
