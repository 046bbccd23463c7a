"""A numeric outcome that is cut into bins, under one of the readings of ``binned=``."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from clpmodels._typing import Floats, Ints
from clpmodels.exceptions import CLPError
from clpmodels.outcomes.functions import INTERIOR, NEAR, Group, Tried, groups, tries
from clpmodels.outcomes.kind import Column, Extent, Layout, Outcome
from clpmodels.outcomes.responses import by_bin, by_knots
from clpmodels.outcomes.seen import UNSELECTED

#: The values of ``binned=``.
READINGS = ("edges", "linear", "midpoint", "index")
#: The most corners, over all types, at which a function is tried.
MAX_CORNERS = 2_000_000
#: Stands in for an infinite edge, as a multiple of the finite ones.
_FAR = 1e12
_ADVICE = "It gets the outcome's values, anywhere in the bins; for bin numbers use binned='index'."

Point = tuple[float, ...]
#: The bin of each of a type's outcomes.
Box = tuple[int, ...]
OfPoint = Callable[[Point], float]


@dataclass(frozen=True)
class Binned(Outcome):
    """A state is a bin, or under the linear readings an edge.

    Attributes
    ----------
    binned
        With ``"edges"`` the bounds hold wherever in its bin the value lies. ``"midpoint"`` and
        ``"index"`` replace it by its bin's midpoint or number. ``"linear"`` shares it between its
        bin's edges, which keeps its mean. ``"extremes"`` does so in one bin that the user did not
        ask for, from the least value to the greatest.
    seen
        The values at which a function that cannot be traced is checked.
    """

    edges: tuple[float, ...] = ()
    binned: str = "edges"
    ordered: bool = True
    seen: tuple[float, ...] = field(default=(), repr=False, compare=False)

    @property
    def cuts(self) -> tuple[float, ...]:
        return self.edges

    @property
    def hides_values(self) -> bool:
        return self.binned != "index"

    def response(self, layout: Layout, column: Column) -> csr_array:
        beyond = "beyond the outer edges of bins=, {:.6g} and {:.6g}. Widen them."
        if self.binned in ("linear", "extremes"):
            return by_knots(layout, column, np.unique(self.edges), beyond)
        return by_bin(layout, column, np.array(self.edges), beyond)

    @np.errstate(all="ignore")
    def coefficients(
        self, name: str, function: Callable[..., Any], types: Sequence[Any], allowed: Sequence[Any]
    ) -> Extent:
        if self.binned in ("edges", "midpoint"):
            edges, bins = np.array(self.edges), range(len(self.edges) - 1)
            extremes, found = groups(name, function, types, allowed, bins, edges, _ADVICE)
            if self.binned == "midpoint":
                return _midway(extremes, found)
            return self._anywhere(extremes, found)
        knots = np.unique(self.edges)
        try:
            extremes, found = groups(name, function, types, allowed, knots.tolist(), knots, _ADVICE)
            return self._linear(extremes, found)
        except CLPError as error:
            if self.binned == "linear":
                raise
            raise CLPError(
                f"Target {name!r} must be linear in each outcome, and defined where one is "
                f"{UNSELECTED!r}: this design keeps only the outcome's means. For a threshold or a "
                "curve, transform the outcome in the formula."
            ) from error

    def _anywhere(self, extremes: Floats, found: list[Group]) -> Extent:
        """The infimum and the supremum over each type's bins."""
        proven = True
        for group, tried in tries(found, self.seen):
            own = _by_type(group, tried)
            if not tried.proven:
                low, high = _searched(group, extremes.shape[1])
                own, proven = np.array([np.minimum(low, own[0]), np.maximum(high, own[1])]), False
            elif np.isinf(self.edges).any():
                # A linear piece that is greatest where an infinite edge was cut off is unbounded.
                size = np.abs(tried.limits).max(axis=1)
                near = _by_type(group, tried, size < size.max())
                grows = np.abs(own - near) > 1e-9 * np.abs(tried.values).max()
                own = np.where(grows, [[-np.inf], [np.inf]], near)
            extremes[:, group.members] = own
        return Extent(extremes[0], extremes[1], proven)

    def _linear(self, extremes: Floats, found: list[Group]) -> Extent:
        """Random rounding to the edges keeps a function's mean only if it is linear between."""
        proven = True
        for group in found:
            knots = group.edges
            extremes[:, group.members] = group.at(knots[group.corners])
            if len(knots) == 1:
                continue
            tried = group.at_seen(() if group.trace.known else self.seen, len(found))
            proven &= group.trace.known
            # A monotone design has no type at some corners of the boxes on its diagonal.
            every = np.indices((len(knots),) * len(tried.uses))
            table = group.at(knots[every.reshape(len(every), -1).T]).reshape(every.shape[1:])
            if (corner := _first_curve(table, knots, tried)) is not None:
                raise CLPError(
                    f"Target {group.name!r} is not linear in each outcome within the bins that "
                    f"start at {corner}, and binned='linear' keeps only the outcome's means. Use "
                    "binned='edges', whose bounds hold for thresholds and curves too."
                )
            if group.sign and "treatment" in self.reads and _has_products(table):
                raise CLPError(
                    f"Target {group.name!r} multiplies outcomes, and under mtr= binned='linear' "
                    "keeps only their means. Use binned='edges', or leave out bins=."
                )
            if "mediator" in self.reads:  # its share affected has both outcomes rounded alike
                extremes[:, group.members] += _covariances(table, group.corners) * [[-1], [1]]
        return Extent(extremes[0], extremes[1], proven)


def _midway(extremes: Floats, found: list[Group]) -> Extent:
    for group in found:
        middle = np.convolve(group.edges, [0.5, 0.5], "valid")
        extremes[:, group.members] = group.at(middle[group.corners])
    return Extent(extremes[0], extremes[1])


def _by_type(group: Group, tried: Tried, among: Any = slice(None)) -> Floats:
    """The least and the greatest of the values that were tried in each type's bins."""
    box = tuple(np.searchsorted(group.edges[1:-1], tried.points[among]).T)
    least, most = (np.full((len(group.edges) - 1,) * len(box), way * np.inf) for way in (1, -1))
    np.minimum.at(least, box, tried.values[among])
    np.maximum.at(most, box, tried.values[among])
    return np.array([own[tuple(group.corners[:, tried.uses].T)] for own in (least, most)])


def _searched(group: Group, types: int) -> Floats:
    """The same, as a search finds them. The more `types` there are, the fewer its starts."""
    outcomes = len(group.slots)
    if types * 2**outcomes > MAX_CORNERS:
        raise CLPError(
            f"Target {group.name!r} is a function of {outcomes} binned outcomes on {types:,} "
            "types, too many to search. Give Target.between a dict or an array for each bound, "
            "or use binned='midpoint'."
        )
    interior = 3 if types * 5**outcomes <= MAX_CORNERS / 4 else int(outcomes <= 4)
    search, boxes = _Search(group.edges.tolist(), interior), group.corners.tolist()
    return np.transpose([search.extremes(group, box, group.sign) for box in boxes])


def _first_curve(table: Floats, knots: Floats, tried: Tried) -> tuple[float, ...] | None:
    """The corner of a box in which a function is not the interpolation of its table, if any."""
    lower = np.searchsorted(knots[1:-1], tried.points)
    upward = (tried.limits - knots[lower]) / np.diff(knots)[lower]
    gap, size = -tried.values, 1e-3 * np.abs(table).max()
    for side in itertools.product((0, 1), repeat=table.ndim):
        corner = table[tuple((lower + side).T)]
        gap = gap + corner * np.where(side, upward, 1 - upward).prod(axis=1)
        size = np.maximum(size, np.abs(corner))
    curved = lower[~(np.abs(gap) <= 1e-8 * size)]
    return tuple(knots[curved[0]].tolist()) if len(curved) else None


def _has_products(table: Floats) -> bool:
    pairs = itertools.combinations(range(table.ndim), 2)
    mixed = (np.abs(np.diff(np.diff(table, axis=i), axis=j)).max() for i, j in pairs)
    return bool(max(mixed, default=0.0) > 1e-10 * np.abs(table).max())


def _covariances(table: Floats, corners: Ints) -> Floats:
    """The most that rounding two outcomes by one draw adds to a table's mean, and takes from it."""
    mixed = np.pad(np.diff(np.diff(table, axis=0), axis=1), 1) / 4
    mixed[np.abs(mixed) < 1e-12 * np.abs(table).max()] = 0.0
    around = [mixed[tuple((corners + side).T)] for side in itertools.product((0, 1), repeat=2)]
    return np.maximum([np.max(around, axis=0), -np.min(around, axis=0)], 0.0)


class _Search:
    """A local search for a curved function's extremes, from some `interior` points in each bin.

    Bins are wide and may be open or infinite, so the tried points alone could miss a peak, a pole
    or growth without end.
    """

    def __init__(self, edges: Sequence[float], interior: int) -> None:
        self.edges = edges
        self._scale = max([abs(e) for e in edges if math.isfinite(e)]) or 1.0
        self._far = _FAR * self._scale
        self._ends = [self._ends_of(i) for i in range(len(edges) - 1)]
        self._axes = [self._axis(i, interior) for i in range(len(edges) - 1)]
        self._inside = {
            low: edge
            for (low, _), edge in zip(self._ends, edges, strict=False)
            if math.isfinite(edge) and low != edge
        }

    def _ends_of(self, i: int) -> tuple[float, float]:
        """A bin holds its upper edge, and only the first holds its lower one."""
        low, high = max(self.edges[i], -self._far), min(self.edges[i + 1], self._far)
        return (low + min(NEAR * self._scale, (high - low) / 1e4) if i else low), high

    def _axis(self, i: int, interior: int) -> list[float]:
        low, high = self._ends[i]
        a = low if low > -self._far else min(high, 0.0) - 4 * self._scale
        b = high if high < self._far else max(low, 0.0) + 4 * self._scale
        inner = [a + share * (b - a) for share in INTERIOR[:interior]]
        return list(dict.fromkeys([low, high, *(v for v in inner if low < v < high)]))

    def extremes(self, f: OfPoint, box: Box, sign: int = 0) -> tuple[float, float]:
        """The infimum and the supremum of `f`, or NaN where it has no value at some point.

        With a `sign`, the outcomes never fall (1) or never rise (-1).
        """
        points = [p for p in itertools.product(*(self._axes[i] for i in box)) if _ordered(p, sign)]
        values = list(map(f, points))
        if any(map(math.isnan, values)):
            return math.nan, math.nan
        least, most = min(values), max(values)
        if least == most:
            return least, most
        return (
            -self._supremum(lambda p: -f(p), points[values.index(least)], -least, box, sign),
            self._supremum(f, points[values.index(most)], most, box, sign),
        )

    def _supremum(self, f: OfPoint, point: Point, best: float, box: Box, sign: int) -> float:
        """From the best point tried: up to a peak nearby, or out to an open or infinite edge."""
        for k, i in enumerate(box):
            low, high = self._ends[i]
            step = min(high - low, 4 * self._scale) / 4
            # At an end of the bin, one short step inward shows whether there is a peak to climb.
            if point[k] in (low, high):
                inward = point[k] + step * (1e-4 if point[k] == low else -1e-4)
                if not f((*point[:k], inward, *point[k + 1 :])) > best:
                    continue
            for _ in range(20):
                before = best
                for v in (point[k] - step, point[k] + step):
                    moved = (*point[:k], v, *point[k + 1 :])
                    if low <= v <= high and _ordered(moved, sign) and (value := f(moved)) > best:
                        point, best = moved, value
                step /= 2 if best == before else 1
        if any(abs(v) >= self._far / 2 for v in point):
            beyond = f(tuple(v * 1e3 if abs(v) >= self._far / 2 else v for v in point))
            if beyond - best > 1e-6 * abs(best):
                return math.inf if abs(beyond) > abs(best) / 2 else max(beyond, 0.0)
        edge = tuple(self._inside.get(v, v) for v in point)
        if edge == point or math.isinf(best):
            return best
        near, further = (
            f(tuple(e + times * (v - e) for e, v in zip(edge, point, strict=True)))
            for times in (30, 900)
        )
        rise = best - near
        # Toward a pole, as of log or 1/y, the rise does not die away.
        if rise > (near - further) / 2 > 1e-6 * abs(best):
            return math.inf
        try:
            limit = f(edge)
        except ValueError:
            return best
        # A step at the edge belongs to the next bin, but a limit that is approached counts.
        return limit if 0 < limit - best <= rise else best


def _ordered(point: Point, sign: int) -> bool:
    return not sign or all(sign * (b - a) >= 0 for a, b in itertools.pairwise(point))
