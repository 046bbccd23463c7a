"""The duals of a target that is greatest when the outcomes are sorted alike, or oppositely."""

from collections.abc import Callable

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.loadings import normal_draws
from clpmodels.estimate.numeric.family import Family, OfPair
from clpmodels.estimate.numeric.pair import Pair
from clpmodels.estimate.numeric.rows import Dual, Rows

#: The share of an even law that is mixed into a row's own, so that its tails are matched gently.
_EVEN = 0.01
_DRAWS, _CHUNK = 64, 4096


class Sorted(OfPair):
    """A supermodular `table`, once the second outcome is reversed if `way` is −1.

    Any staircase from one corner of it to the other gives a feasible dual, which equals the table
    on the staircase. The best one matches the two laws' quantiles.
    """

    def __init__(self, pair: Pair, table: Floats, way: int) -> None:
        super().__init__(pair)
        self._table, self._way = table[:, ::way], way
        self.convex = True

    def best(self, shares: Floats, rows: Rows | None) -> Dual:
        blocks = np.array_split(shares, 1 + len(shares) // _CHUNK)
        even = _EVEN * (len(shares) > 1)
        return Dual(np.vstack([self._at_knots(block, even) for block in blocks]))

    def optimism(self, shares: Floats, noise: Floats) -> float:
        """The bootstrap's estimate of the bias."""
        moved = shares + normal_draws(noise.shape[1])[:_DRAWS] @ noise.T
        own = self._at_knots(shares[None], 0.0)
        return max(float(np.sum((own - self._at_knots(moved, 0.0)) * moved) / _DRAWS), 0.0)

    def _at_knots(self, shares: Floats, even: float) -> Floats:
        first, second = (
            np.maximum(law, 0.0) + even / self.pair.m for law in self.pair.laws(shares)
        )
        low, high = _matched(first, second[:, :: self._way], lambda i, j: self._table[i, j])
        return self.pair.spread(low, high[:, :: self._way])


class Products(Sorted):
    """A multiple of the two outcomes' product: a convex function and its conjugate."""

    def __init__(self, pair: Pair, weight: float) -> None:
        centred = pair.axis.knots - pair.axis.origin
        super().__init__(pair, weight * np.outer(centred, centred), int(np.sign(weight)))
        self._weight = weight

    def best(self, shares: Floats, rows: Rows | None) -> Dual:
        knots = super().best(shares, None).knots
        if rows is None:
            return Dual(knots)
        lower, upward = self.axis.between(rows.value)
        each = np.arange(len(lower)) % len(knots)
        parts = (
            (1 - upward) * law[each, lower] + upward * law[each, lower + 1]
            for law in self.pair.laws(knots)
        )
        return Dual(knots, self.at_rows(rows, *parts))

    def pooled(self, shares: Floats, rows: Rows | None) -> list[Dual]:
        return [self.best(shares[None], rows), *([] if rows is None else [self._exact(rows)])]

    def _exact(self, rows: Rows) -> Dual:
        """The staircase through all the seen values."""
        grids, laws = [], []
        for values, mass in map(rows.law, self.pair.arms):
            grid, code = np.unique(np.append(values, self.axis.knots), return_inverse=True)
            grids.append(grid)
            laws.append(np.bincount(code[: len(mass)], mass, len(grid)).astype(float)[None])
        way = self._way
        u, v = grids[0] - self.axis.origin, grids[1][::way] - self.axis.origin
        low, high = _matched(laws[0], laws[1][:, ::way], lambda i, j: self._weight * u[i] * v[j])
        curves = list(zip(grids, (low[0], high[0, ::way]), strict=True))
        knots = self.pair.spread(*(np.interp(self.axis.knots, *curve)[None] for curve in curves))
        return Dual(knots, self.at_rows(rows, *(np.interp(rows.value, *c) for c in curves)))


def supermodular(pair: Pair) -> Family | None:
    """The duals of a table whose mixed differences all have one sign."""
    mixed = np.diff(np.diff(pair.block, axis=0), axis=1)
    for way in (1, -1):
        if np.min(way * mixed) >= -pair.tolerance / pair.m:
            return Sorted(pair, pair.block, way)
    return None


def _matched(
    first: Floats, second: Floats, payoff: Callable[[Ints, Ints], Floats]
) -> tuple[Floats, Floats]:
    """The duals along the staircases that match (n, m₀) and (n, m₁) masses by their quantiles."""
    below = [np.cumsum(law, axis=1) for law in (first, second)]
    levels = np.hstack([total[:, :-1] / (total[:, -1:] + 1e-300) for total in below])
    down = np.argsort(levels.round(10), axis=1, kind="stable") < first.shape[1] - 1
    start = np.zeros((len(down), 1), dtype=np.intp)
    i = np.hstack([start, np.cumsum(down, axis=1)])
    along = payoff(i, np.arange(i.shape[1]) - i)
    rise = np.diff(along, axis=1)
    low, high = (
        np.hstack([start, np.cumsum(rise[steps].reshape(len(rise), -1), axis=1)])
        for steps in (down, ~down)
    )
    return low + along[:, :1], high
