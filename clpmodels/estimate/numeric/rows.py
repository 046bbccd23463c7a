"""The rows' exact outcomes, and duals that meet them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.fit import Fit
from clpmodels.crossfit.signals import own_arm


@dataclass(frozen=True, eq=False)
class Rows:
    """n rows.

    Attributes
    ----------
    value : (n,)
        The outcome, or any number where it is unseen.
    seen : (n,)
        One where it is seen, and zero where it is not.
    inverse : (n,)
        The inverse propensity, scaled to a mean of one for each arm.
    share : (n,)
    """

    arm: Ints
    value: Floats
    seen: Floats
    inverse: Floats
    share: Floats

    @classmethod
    def of(cls, fit: Fit, cell_values: Floats) -> "Rows":
        """`cell_values` has each cell's knot, or NaN if the cell's outcome is unseen."""
        data = fit.data
        parts = np.column_stack([np.nan_to_num(cell_values), ~np.isnan(cell_values)])
        total, seen = (data.response @ parts).T
        inverse = 1 / own_arm(fit.propensity, data.arm)
        inverse /= np.bincount(data.arm, data.weights.share * inverse)[data.arm]
        value = np.where(seen > 0, total / np.where(seen > 0, seen, 1.0), np.nanmin(cell_values))
        return cls(data.arm, value, seen.round(12), inverse, data.weights.share)

    def law(self, arm: int) -> tuple[Floats, Floats]:
        """The seen outcomes of an arm, and their shares of it."""
        rows = (self.arm == arm) & (self.seen > 0)
        return self.value[rows], (self.share * self.inverse * self.seen)[rows]

    def summed(self, own: Floats) -> Floats:
        """Terms whose mean is the sum of the arms' means of (n,) values."""
        means = np.bincount(self.arm, self.share * self.inverse * own)
        return (own - means[self.arm]) * self.inverse + means.sum()


@dataclass(frozen=True, eq=False)
class Dual:
    """A dual for each of n rows, or one for all.

    Attributes
    ----------
    knots : (P, K)
        The values of P duals at the knots.
    exact : (n,) or None
        Its value at each row's outcome. None if it is linear between the knots.
    smooth : (P, K) or None
        About their means over the outcomes that round to each knot, if those are not `knots`.
    pick : (n,) or None
        Which of them each row has. None if P is n or one.
    """

    knots: Floats
    exact: Floats | None = None
    smooth: Floats | None = None
    pick: Ints | None = None

    @cached_property
    def cells(self) -> Floats:
        """The (n or 1, K) weights that it puts on the signals."""
        return self.by_row(self.knots if self.smooth is None else self.smooth)

    def by_row(self, table: Floats) -> Floats:
        return table if self.pick is None else table.take(self.pick, axis=0)

    def terms(self, signals: Floats, response: np.ndarray, rows: Rows | None) -> Floats:
        """Each row's term of the bound: `cells` times its signal, and what the knots miss."""
        terms = dot(self.cells, signals)
        if rows is None or self.exact is None:
            return terms
        return terms + rows.summed(self.exact - dot(self.cells, response))


def dot(weights: Floats, rows: np.ndarray) -> Floats:
    """Each of (n, K) rows times its own weights, or times the only ones."""
    return rows @ weights[0] if len(weights) == 1 else np.einsum("ij,ij->i", weights, rows)
