"""A user's function of a numeric outcome, reduced to its values at a finite set of points.

Types that differ in their outcomes alone form a `Group`. On each, the function is traced. If its
pieces are linear, it is tried at their vertices, where all its extremes lie. Any other is tried at
the seen values and on a grid. A kind of outcome then reads its coefficients off what was `Tried`.
"""

import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.exceptions import CLPError
from clpmodels.outcomes.knots import TIE
from clpmodels.outcomes.seen import AGAINST
from clpmodels.outcomes.tracing import Direction, Trace, trace

#: The most points at which a trace is read, and the most seen ones at which a function is called.
_MOST_POINTS, _MOST_SEEN = 3_000_000, 1_000_000
#: The function is called at this many points to confirm its trace.
_CONFIRMED = 200
#: Stands in for an infinite edge, as a multiple of the finite edges and cuts.
_FAR = 1e6
#: How far inside an open edge, or beside a threshold, a point lies, as a share of its size.
NEAR = 1e-12
#: Where the interior points lie. Uneven, so that no periodic function agrees at all of them.
INTERIOR = (0.5, 0.2113, 0.8090)
#: Some points, and the limit that each approaches.
Points = tuple[Floats, Floats]


def whole_type(function: Callable[..., Any]) -> Callable[[Any], Any]:
    """A function of a whole type, from one that may take the type's parts instead."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # some built-ins, such as max, have no signature
        return function
    needed = [p for p in parameters if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    if len(needed) > 1 or any(p.kind is p.VAR_POSITIONAL for p in needed):
        return lambda type_: function(*type_)
    return function


def _outcomes(type_: Any) -> tuple[Any, ...]:
    """A type is its outcomes, or has them as its second part."""
    if isinstance(type_[1], tuple):
        return type_[1]
    return tuple(type_[:-1] if type_[-1] == AGAINST else type_)


def _with_outcomes(type_: Any, outcomes: tuple[Any, ...]) -> Any:
    if not isinstance(type_[1], tuple):
        return outcomes
    return (type_[0], outcomes, *(part for part in type_[2:] if part != AGAINST))


def ranks(types: Sequence[Any], states: Sequence[Any]) -> Ints:
    """The position among the states of each type's outcomes, or -1 for one that is unseen."""
    rank = {state: i for i, state in enumerate(states)}
    found = [rank.get(y, -1) for type_ in types for y in _outcomes(type_)]
    return np.array(found).reshape(len(types), -1)


@lru_cache(maxsize=2)
def patterns(
    types: tuple[Any, ...], allowed: tuple[Any, ...], states: tuple[float, ...]
) -> list[tuple[Ints, Ints, Ints, int]]:
    """The groups of types that differ in their outcomes alone.

    For each: its members, the outcomes that they have, those outcomes' `ranks`, and whether these
    can only rise (1) or only fall (-1).
    """
    stated, positions = set(allowed), ranks(types, states)
    groups: dict[Any, list[int]] = {}
    nested = isinstance(types[0][1], tuple)
    for j, (type_, unseen) in enumerate(zip(types, (positions < 0).tolist(), strict=True)):
        rest = (type_[0], type_[2:]) if nested else ()
        groups.setdefault((rest, *unseen, type_ in stated), []).append(j)
    found: list[tuple[Ints, Ints, Ints, int]] = []
    for (*_, restricted), members in groups.items():
        slots = np.flatnonzero(positions[members[0]] >= 0)
        corners = positions[members][:, slots]
        steps = np.diff(corners, axis=1)
        sign = restricted * (int((steps > 0).any()) - int((steps < 0).any()))
        found.append((np.array(members), slots, corners, sign))
    return found


@dataclass(frozen=True, eq=False)
class Tried:
    """A function at P points of the outcomes that it `uses`.

    Attributes
    ----------
    points, limits : (P, n)
        A point on the open side of an edge or a cut stands for the limit that it approaches.
    values : (P,)
        At the limits.
    proven
        Whether the points hold the function's extremes between any edges.
    """

    uses: Ints
    points: Floats
    limits: Floats
    values: Floats
    proven: bool


@dataclass(frozen=True, eq=False)
class Group:
    """A function on one of the `patterns`, of the outcomes that are seen in types like `type_`."""

    name: str
    function: Callable[[Any], Any]
    type_: Any
    members: Ints
    slots: list[int]
    corners: Ints
    sign: int
    #: The edges of the bins, or the knots.
    edges: Floats
    #: A sentence on the values that the function gets, for when it fails.
    advice: str

    def __call__(self, point: Sequence[float]) -> float:
        return self._called(next(self._types([[value] for value in point], 1)))

    def at(self, where: Floats) -> Floats:
        """The function at (P, n) points."""
        blocks = np.array_split(where, 1 + len(where) // 2**16)
        types = (self._types(block.T.tolist(), len(block)) for block in blocks if len(block))
        return np.fromiter(map(self._called, itertools.chain.from_iterable(types)), float)

    @cached_property
    def trace(self) -> Trace:
        """Its trace between the outer edges, with no pieces unless calls on numbers agree."""
        size, edges = len(self.slots), self.edges
        scale = float(np.abs(edges[np.isfinite(edges)]).max()) or 1.0
        ends = np.clip(edges[[0, -1]], -1e100, 1e100)
        corners = self._ordered(_tuples(ends, size, _MOST_POINTS)[0])

        def on_symbols(symbols: Any) -> Any:
            return self.function(next(self._types([[symbol] for symbol in symbols], 1)))

        found, edges = trace(on_symbols, corners, scale), _finite(edges, 2 * scale)
        places = np.random.default_rng(0).uniform(0, len(edges) - 1, (_CONFIRMED, size))
        where = self._ordered(np.interp(places, np.arange(len(edges)), edges))
        own, values = found.at(where, where), self.at(where)
        if np.any(np.abs(own - values) > 1e-6 * np.abs(values).max()):
            return found.forgotten()
        return found

    def at_vertices(self, diagonals: bool) -> Tried | None:
        """Where a trace with linear pieces has all its extremes in each box; None for another.

        With `diagonals`, that holds on each side of a box's diagonal, if the pieces slope.
        """
        uses, found = self.trace.reduced()
        diagonals &= not found.flat
        if not found.linear or (diagonals and len(uses) > 2):
            return None
        cuts = _with_ties(found, len(uses)) if self.sign else found.cuts
        reach = max([found.scale, *(np.abs(own).max() for own in cuts.values())])
        edges = _finite(self.edges, _FAR * reach)
        if not (parts := _vertices(edges, cuts, len(uses), found.scale, _MOST_POINTS)):
            return None
        if diagonals and len(uses) == 2:
            parts = _joined([parts, *_crossings(edges, cuts, found.scale)])
        where, limits = self._allowed(parts, found.scale)
        return Tried(uses, where, limits, found.at(where, limits), proven=True)

    def at_seen(self, seen: Sequence[float], groups: int) -> Tried:
        """At the seen values, on a grid, and around the known cuts. The `groups` share the work."""
        found = self.trace
        size, edges = len(self.slots), _finite(self.edges, 2 * found.scale)
        most = min(2 * _MOST_SEEN // groups, _MOST_SEEN)
        parts = [
            _tuples(np.array(seen), size, most),
            _tuples(_grid(edges), size, most // 4),
            _tuples(edges, size, _MOST_POINTS),
            _vertices(edges, _with_ties(found, size), size, found.scale, most // 4),
        ]
        where, limits = self._allowed(_joined(list(filter(None, parts))), found.scale)
        values = found.at(where, limits)
        unknown = np.isnan(values)
        values[unknown], limits[unknown] = self.at(where[unknown]), where[unknown]
        return Tried(np.arange(size), where, limits, values, proven=False)

    def _called(self, type_: Any) -> float:
        try:
            return float(self.function(type_))
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            raise CLPError(
                f"The function of target {self.name!r} fails at {type_!r} ({error!r}). It must "
                "take such a type, whole or one argument for each part, and return a number. "
                + self.advice
            ) from error

    def _types(self, columns: list[list[Any]], count: int) -> Any:
        """Types like this one, from a column for each of the seen outcomes."""
        type_, given = self.type_, dict(zip(self.slots, columns, strict=True))
        every = (given.get(i) or [y] * count for i, y in enumerate(_outcomes(type_)))
        outcomes = zip(*every, strict=True)
        nested = isinstance(type_[1], tuple)
        return (_with_outcomes(type_, own) for own in outcomes) if nested else outcomes

    def _ordered(self, where: Floats) -> Floats:
        return self.sign * np.sort(self.sign * where, axis=1) if self.sign else where

    def _allowed(self, parts: Points, scale: float) -> Points:
        if not self.sign:
            return parts
        kept = np.all(self.sign * np.diff(parts[0], axis=1) >= -1e-15 * scale, axis=1)
        return self._ordered(parts[0][kept]), parts[1][kept]


def groups(
    name: str,
    function: Callable[..., Any],
    types: Sequence[Any],
    allowed: Sequence[Any],
    states: Sequence[float],
    edges: Floats,
    advice: str,
) -> tuple[Floats, list[Group]]:
    """A target's function on the `patterns`.

    Returns (2, d) coefficients, filled in for the types that have no seen outcome, and the groups
    of the other types.
    """
    whole, extremes, found = whole_type(function), np.zeros((2, len(types))), []
    for members, slots, corners, sign in patterns(tuple(types), tuple(allowed), tuple(states)):
        type_ = types[members[0]]
        group = Group(name, whole, type_, members, slots.tolist(), corners, sign, edges, advice)
        if group.slots:
            found.append(group)
        else:
            extremes[:, members] = group(())
    return extremes, found


def tries(
    groups: list[Group], seen: Sequence[float], diagonals: bool = False
) -> Iterator[tuple[Group, Tried]]:
    """Each group, tried at its vertices if it has them, and otherwise at the `seen` values."""
    others = []
    for group in groups:
        if tried := group.at_vertices(diagonals):
            yield group, tried
        else:
            others.append(group)
    for group in others:
        yield group, group.at_seen(seen, len(others))


def _finite(edges: Floats, far: float) -> Floats:
    return np.unique(np.clip(edges, -far, far))


def _with_ties(found: Trace, size: int) -> dict[tuple[float, ...], Floats]:
    """The cuts, and those where two outcomes are equal."""
    cuts, unit = dict(found.cuts), np.eye(size)
    for i, j in itertools.combinations(range(size), 2):
        way = tuple((unit[j] - unit[i]).tolist())
        cuts[way] = np.union1d(cuts.get(way, ()), 0.0)
    return cuts


# ---- The points, as (P, n) arrays


def _tuples(values: Floats, size: int, most: int) -> Points:
    """All tuples of the values, or a random `most` of them."""
    if len(values) ** size <= most:
        points = values[np.indices((len(values),) * size).reshape(size, -1).T]
    else:
        points = np.random.default_rng(0).choice(values, (most, size))
    return points, points


def _grid(edges: Floats) -> Floats:
    """The edges, and a few values between each two."""
    return np.append(edges, edges[:-1] + np.outer(INTERIOR, np.diff(edges)))


def _vertices(
    edges: Floats, cuts: dict[Direction, Floats], size: int, scale: float, most: int
) -> Points | None:
    """Points on and around the vertices of the cells that edges and cuts make; None past `most`.

    A function that is linear in each cell has its infimum and its supremum at their limits.
    """
    planes = dict(cuts)
    for way in map(tuple, np.eye(size).tolist()):
        planes[way] = np.union1d(planes.get(way, ()), edges)
    if math.comb(len(planes), size) * 3**size > most:
        return None
    meetings = [ways for ways in itertools.combinations(planes, size) if np.linalg.det(ways)]
    if sum(math.prod(3 * len(planes[way]) for way in ways) for ways in meetings) > most:
        return None
    sides, found = _tuples(np.array([0.0, -1.0, 1.0]), size, most)[0], []
    for ways in meetings:
        inverse = np.linalg.inv(ways).T
        sums = np.stack(np.meshgrid(*(planes[way] for way in ways)), axis=-1).reshape(-1, size)
        steps = (sides * np.abs(ways).sum(axis=1)) @ inverse
        found.append(_around(sums @ inverse, steps[None], edges, scale))
    return _joined(found)


def _crossings(edges: Floats, cuts: dict[Direction, Floats], scale: float) -> Iterator[Points]:
    """For two outcomes, points at and beside those where a cut crosses the diagonal of a box."""
    low, high = (_tuples(ends, 2, len(ends) ** 2)[0] for ends in (edges[:-1], edges[1:]))
    for way, own in cuts.items():
        start, rise = low @ way, (high - low) @ way
        for cut in own:
            crossed = (start - cut) * (start + rise - cut) < 0
            along = (high - low)[crossed] / rise[crossed, None]
            steps = along[:, None] * np.abs(way).sum() * [[0.0], [-1.0], [1.0]]
            yield _around(low[crossed] + along * (cut - start[crossed, None]), steps, edges, scale)


def _joined(parts: list[Points]) -> Points:
    return np.vstack([part[0] for part in parts]), np.vstack([part[1] for part in parts])


def _around(limits: Floats, steps: Floats, edges: Floats, scale: float) -> Points:
    """The (V, n) limits moved a little by each of (V or 1, s, n) steps, within the edges."""
    size = np.abs(limits).max(axis=1, initial=scale)[:, None, None]
    points, limits = np.broadcast_arrays(limits[:, None] + NEAR * size * steps, limits[:, None])
    points, limits = (_snapped(part, edges, TIE * size) for part in (points, limits))
    inside = np.all((points >= edges[0]) & (points <= edges[-1]), axis=2)
    return points[inside], limits[inside]


def _snapped(points: Floats, edges: Floats, tie: Floats) -> Floats:
    nearest = edges[np.searchsorted((edges[:-1] + edges[1:]) / 2, points)]
    return np.where(np.abs(points - nearest) <= tie, nearest, points)
