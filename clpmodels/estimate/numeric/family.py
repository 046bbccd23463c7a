"""The interface of a family of duals, every member of which is feasible at every value."""

from abc import ABC, abstractmethod

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.estimate.numeric.pair import Curve, Pair
from clpmodels.estimate.numeric.rows import Dual, Rows

_CHUNK = 4096


class Family(ABC):
    """Methods that take `rows` give a dual's exact values there, unless they are None."""

    #: Whether it has one member alone.
    fixed = False
    #: Whether the bound is strictly convex in the member, so that far members cannot tie.
    convex = False

    @abstractmethod
    def best(self, shares: Floats, rows: Rows | None) -> Dual:
        """The best member at each of (n, K) shares, or at the only ones."""

    def pooled(self, shares: Floats, rows: Rows | None) -> list[Dual]:
        """Members among which is the best one for all the rows, whose (K,) shares are given."""
        return [self.best(shares[None], rows)]

    def rivals(self, shares: Floats, noise: Floats, rows: Rows | None) -> list[Dual]:
        """The members that compete for a limit, given the (K, r) loadings of the shares."""
        return self.pooled(shares, rows)

    def optimism(self, shares: Floats, noise: Floats) -> Floats | float:
        """How much too low the rivals are, for having been fitted to the noise."""
        return 0.0


class OfPair(Family):
    """A family for a target that compares two arms."""

    def __init__(self, pair: Pair) -> None:
        self.pair, self.axis = pair, pair.axis

    def at_rows(self, rows: Rows, first: Floats, second: Floats) -> Floats:
        """Each row's value for its own arm, and zero outside the pair."""
        a, b = self.pair.arms
        return np.where(rows.arm == a, first, np.where(rows.arm == b, second, 0.0))


class Additive(OfPair):
    """A sum of a function of each outcome is its own dual. A family for the rest may be added."""

    def __init__(self, pair: Pair, curves: tuple[Curve, Curve], rest: Family | None = None) -> None:
        super().__init__(pair)
        self._curves, self._rest, self.fixed = curves, rest, rest is None
        self.convex = rest is None or rest.convex
        self._knots = pair.spread(*(curve(self.axis.knots)[None] for curve in curves))

    def best(self, shares: Floats, rows: Rows | None) -> Dual:
        return self._added(self._rest.best(shares, rows) if self._rest else None, rows)

    def pooled(self, shares: Floats, rows: Rows | None) -> list[Dual]:
        duals = self._rest.pooled(shares, rows) if self._rest else [None]
        return [self._added(dual, rows) for dual in duals]

    def rivals(self, shares: Floats, noise: Floats, rows: Rows | None) -> list[Dual]:
        duals = self._rest.rivals(shares, noise, rows) if self._rest else [None]
        return [self._added(dual, rows) for dual in duals]

    def optimism(self, shares: Floats, noise: Floats) -> Floats | float:
        return self._rest.optimism(shares, noise) if self._rest else 0.0

    def _added(self, dual: Dual | None, rows: Rows | None) -> Dual:
        if dual is not None and not self._knots.any():
            return dual
        own = self.at_rows(rows, *(curve(rows.value) for curve in self._curves)) if rows else None
        if dual is None:
            return Dual(self._knots, own)
        smooth = None if dual.smooth is None else dual.smooth + self._knots
        exact = None if own is None or dual.exact is None else own + dual.exact
        return Dual(dual.knots + self._knots, exact, smooth, dual.pick)


def cheapest(shares: Floats, costs: Floats) -> Ints:
    """For each of (n, K) shares, the least of (P, K) duals. A tie goes to the first."""
    fines = 1e-14 * np.abs(costs).max() * np.arange(len(costs))
    best = np.empty(len(shares), dtype=np.intp)
    for start in range(0, len(shares), _CHUNK):
        values = shares[start : start + _CHUNK] @ costs.T
        values += fines
        best[start : start + _CHUNK] = values.argmin(axis=1)
    return best


def mass_below(values: Floats, mass: Floats, cuts: Floats) -> Floats:
    """The mass of the values that are below each cut."""
    order = np.argsort(values)
    return np.append(0.0, np.cumsum(mass[order]))[np.searchsorted(values[order], cuts)]


def kink_bias(gaps: Floats, loadings: Floats) -> Floats:
    """On average no less than the bias of each estimated gap's positive part, and that at zero."""
    errors = np.linalg.norm(loadings, axis=1)
    return errors * np.exp(-((gaps / np.maximum(errors, 1e-100)) ** 2) / 2) / np.sqrt(np.pi)
