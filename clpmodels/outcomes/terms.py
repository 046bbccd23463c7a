"""The parts of a target that are not linear in the outcomes, and whose duals are known.

Each is a function of a type's `first` and `second` outcome, or of one if these are the same.
`table` gives its least and greatest stand-ins at the knots (i, j): their means over the rounding
enclose the term at every value.
"""

from dataclasses import dataclass

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.outcomes.knots import Axis


@dataclass(frozen=True)
class Step:
    """One where second − slope × first is above `shift`, or if `closed`, at it too."""

    first: int
    second: int
    slope: float
    shift: float
    closed: bool

    def at(self, axis: Axis, first: Floats, second: Floats) -> Floats:
        gap, tie = second - self.slope * first - self.shift, axis.tie * (1 + abs(self.slope))
        return (gap > (-tie if self.closed else tie)) * 1.0

    def table(self, axis: Axis, i: Ints, j: Ints) -> tuple[Floats, Floats]:
        low, high = axis.reach
        if self.slope == 1 and self.shift == 0:  # the common draw keeps the outcomes' order
            known = (i != j) | (low[i] == high[i])
            value = self.at(axis, axis.knots[i], axis.knots[j])
            return value * known if self.closed else value, np.where(known, value, 1.0)
        # A value at the very end of the reach is rounded to the next knot.
        inward = 4 * axis.tie * (1 + abs(self.slope))
        low, high = low + inward * (low < axis.knots), high - inward * (high > axis.knots)
        most, least = (high, low) if self.slope > 0 else (low, high)
        return self.at(axis, most[i], low[j]), self.at(axis, least[i], high[j])


@dataclass(frozen=True)
class Product:
    """The product of two outcomes, each less the axis' origin."""

    first: int
    second: int

    def at(self, axis: Axis, first: Floats, second: Floats) -> Floats:
        return (first - axis.origin) * (second - axis.origin)

    def table(self, axis: Axis, i: Ints, j: Ints) -> tuple[Floats, Floats]:
        """Rounding adds a covariance of at most a quarter of the product of the two gaps."""
        low, high = axis.reach
        gap = np.maximum(high - axis.knots, axis.knots - low)
        value = self.at(axis, axis.knots[i], axis.knots[j])
        return value - gap[i] * gap[j] / 4, value


Term = Step | Product
