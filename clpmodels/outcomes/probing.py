"""The form of a function of continuous outcomes, found by calling it."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.outcomes.boxes import Boxes, OfPoint, Point
from clpmodels.outcomes.knots import Axis
from clpmodels.outcomes.terms import Product, Step, Term

#: Points between the knots at which a form is checked, and points on each line that may be a step.
_INTERIOR, _ON_LINE = 600, 7
#: A misfit below this multiple of the function's size is rounding error.
_ROUNDING = 1e-12


def recognise(
    f: OfPoint, axis: Axis, corners: Ints, marks: Sequence[float], sign: int
) -> tuple[Floats, dict[Term, float], tuple[float, float] | None] | None:
    """`f` as a linear part at the (d, outcomes) `corners`, plus terms; None if it is no such sum.

    Steps are looked for where the numbers `marks` would put them. Also returns the range of a
    function that has steps alone. With a `sign`, the outcomes never fall (1) or never rise (-1).
    """
    size, rng = corners.shape[1], np.random.default_rng(0)
    ranks = rng.uniform(0, len(axis.knots) - 1, (_INTERIOR, size))
    interior = _ordered(np.interp(ranks, np.arange(len(axis.knots)), axis.knots), sign)
    points = [axis.knots[corners], interior]
    terms: list[Term] = []
    on_lines: list[Floats] = []
    spread = float(np.ptp(_at(f, interior[:50])))
    for line in _lines(size, marks):
        if (trios := _across(line, axis, interior)) is None:
            continue
        under, on, over = (_at(f, _ordered(part, sign)) for part in trios)
        # Decimals are seldom exactly on a line, and then fall to either side of it by chance.
        exact = trios[1][:, line.second] - line.slope * trios[1][:, line.first] == line.shift
        jumps = np.abs(over - under) + np.abs(on - under) * exact
        if jumps.max() > 1e-5 * max(spread, np.ptp([under, on, over])) > 0:
            terms += [line, replace(line, closed=True)]
            on_lines.append(trios[1][exact] if exact.any() else _at_zero(line, trios[1][:1]))
        points += [trios[0], trios[2]]
    everywhere = np.vstack(points)
    for step in terms:
        if isinstance(step, Step) and step.shift and step.slope:
            everywhere = everywhere[~_is_on(step, axis, everywhere)]
    everywhere = _ordered(np.vstack([everywhere, *on_lines]), sign)
    values = _at(f, everywhere)
    if not np.isfinite(values).all():
        return None
    terms += itertools.starmap(Product, itertools.combinations_with_replacement(range(size), 2))
    columns = [t.at(axis, everywhere[:, t.first], everywhere[:, t.second]) for t in terms]
    basis = np.column_stack([np.ones(len(values)), everywhere - axis.origin, *columns])
    if (weights := _fitted(basis, values)) is None:
        return None
    linear = weights[0] + (axis.knots[corners] - axis.origin) @ weights[1 : size + 1]
    found = {t: float(w) for t, w in zip(terms, weights[size + 1 :], strict=True) if w}
    flat = not weights[1 : size + 1].any() and [Step] * len(found) == list(map(type, found))
    # Several lines may meet where no point was tried.
    flat = flat and len({replace(t, closed=True) for t in found if isinstance(t, Step)}) == 1
    return linear, found, (float(values.min()), float(values.max())) if flat else None


def _at(f: OfPoint, points: Floats) -> Floats:
    return np.array([f(tuple(point)) for point in points.tolist()])


def _ordered(points: Floats, sign: int) -> Floats:
    return sign * np.sort(sign * points, axis=1) if sign else points


def _lines(size: int, marks: Sequence[float]) -> Iterator[Step]:
    shifts = [0.0, *marks, *(-mark for mark in marks)]
    for i in range(size):
        yield from (Step(i, i, 0.0, shift, False) for shift in shifts)
    slopes = {slope for mark in marks for slope in (mark, 1 / mark, 1 + mark, abs(1 - mark))}
    for i, j in itertools.combinations(range(size), 2):
        yield from (Step(i, j, slope, shift, False) for shift in shifts for slope in (1.0, -1.0))
        yield from (Step(i, j, slope, 0.0, False) for slope in sorted(slopes - {0.0, 1.0}))


def _across(line: Step, axis: Axis, interior: Floats) -> list[Floats] | None:
    """Points just under a line, on it and just over it; None if it misses the outcomes' range."""
    low, high = axis.knots[0], axis.knots[-1]
    on = interior[: 8 * _ON_LINE].copy()
    if line.slope:
        ends = np.sort((np.array([low, high]) - line.shift) / line.slope)
        start, stop = max(ends[0], low), min(ends[1], high)
        outside = (on[:, line.first] < start) | (on[:, line.first] > stop)
        on[outside, line.first] = np.linspace(start, stop, len(on))[outside]
    on[:, line.second] = line.slope * on[:, line.first] + line.shift
    on = on[np.all((on >= low) & (on <= high), axis=1)][:_ON_LINE]
    if not len(on):
        return None
    aside = np.zeros(on.shape[1])
    aside[line.second] = 100 * axis.tie * (1 + abs(line.slope))
    return [np.maximum(on - aside, low), on, np.minimum(on + aside, high)]


def _at_zero(line: Step, point: Floats) -> Floats:
    """A point that is on the line in floating point too."""
    point = point.copy()
    point[:, line.first], point[:, line.second] = 0.0, line.shift
    return point


def _is_on(line: Step, axis: Axis, points: Floats) -> np.ndarray:
    pair = points[:, line.first], points[:, line.second]
    return replace(line, closed=True).at(axis, *pair) != replace(line, closed=False).at(axis, *pair)


def _fitted(basis: Floats, values: Floats) -> Floats | None:
    """The sparse weights with which the columns give the values exactly, if there are any."""
    units, size = np.abs(basis).max(axis=0), np.abs(values).max()
    if size == 0:
        return np.zeros(len(units))
    basis = basis / np.where(units > 0, units, 1.0)
    used = np.ones(len(units), dtype=bool)
    # At the end of the range one of a line's two steps is constant.
    used[1:] = np.ptp(basis[:, 1:], axis=0) > 0
    for _ in range(2):
        weights = np.zeros(len(units))
        weights[used] = np.linalg.lstsq(basis[:, used], values)[0]
        used = np.abs(weights) > _ROUNDING * size
    # Rounding in the function itself grows with the distance of the outcomes from zero.
    if np.abs(basis @ weights - values).max() > 100 * _ROUNDING * size:
        return None
    weights = np.divide(weights, units, out=np.zeros(len(units)), where=used)
    short = np.array([float(f"{weight:.6g}") for weight in weights])
    return np.where(np.abs(short - weights) * units <= _ROUNDING * size, short, weights)


def envelope(f: OfPoint, axis: Axis, corners: Ints, boxes: Boxes, sign: int) -> Floats:
    """The least and greatest stand-ins of any function at the (d, outcomes) `corners`.

    In each box of knots, the corners either move by the most that interpolation misses, or take
    the function's extreme there, whichever costs less.
    """
    size, knots = corners.shape[1], axis.knots.tolist()
    if sign:
        f = partial(_in_order, f, sign)
    exact = np.full((len(knots),) * size, np.nan)
    every = np.indices(exact.shape).reshape(size, -1).T
    every = every[np.all(sign * np.diff(every, axis=1) >= 0, axis=1)]
    exact[tuple(every.T)] = _at(f, axis.knots[every])
    least, most = exact.copy(), exact.copy()
    for box in itertools.product(range(len(knots) - 1), repeat=size):
        if not axis.filled[list(box)].any() or not boxes.points(box, sign):
            continue
        for part, inside in _pieces(f, axis, box):
            where = tuple(slice(*ends) for ends in part)
            low, high = boxes.extremes(inside, box, sign)
            here = exact[where]
            under, over = np.full(here.shape, low), np.full(here.shape, high)
            if low != high and not np.isnan(here).all():
                gaps = boxes.extremes(_missed(inside, here, knots, box), box, sign)
                room = high - low
                if np.nanmean(here) + gaps[0] > low + 1e-9 * room:
                    under = here + min(gaps[0], 0.0)
                if np.nanmean(here) + gaps[1] < high - 1e-9 * room:
                    over = here + max(gaps[1], 0.0)
            least[where] = np.minimum(least[where], under)
            most[where] = np.maximum(most[where], over)
    return np.array([least[tuple(corners.T)], most[tuple(corners.T)]])


def _in_order(f: OfPoint, sign: int, point: Point) -> float:
    return f(tuple(sorted(point, reverse=sign < 0)))


def _pieces(
    f: OfPoint, axis: Axis, box: tuple[int, ...]
) -> Iterator[tuple[list[tuple[int, int]], OfPoint]]:
    """The box and its faces at heaps: the knots that each rounds to, and the function on it."""
    sides = []
    for i in box:
        # A box holds its upper knot, and only the first holds its lower one.
        sides.append([(i, i + 2)] if axis.filled[i] else [(i + 1, i + 2), *[(0, 1)] * (i == 0)])
    for part in itertools.product(*sides):
        held = {d: float(axis.knots[a]) for d, (a, b) in enumerate(part) if b == a + 1}

        def inside(point: Point, held: dict[int, float] = held) -> float:
            return f(tuple(held.get(d, value) for d, value in enumerate(point)))

        if len(held) < len(box):
            yield list(part), inside if held else f


def _missed(f: OfPoint, corners: Floats, knots: list[float], box: tuple[int, ...]) -> OfPoint:
    """`f` less its mean over the rounding, in which the outcomes go up one by one."""
    moving = [(d, knots[i], knots[i + 1] - knots[i]) for d, i in enumerate(box)]
    moving = [part for part in moving if corners.shape[part[0]] == 2]
    table = dict(np.ndenumerate(corners))

    def missed(point: Point) -> float:
        corner = [0] * len(box)
        mean = last = table[tuple(corner)]
        for upward, d in sorted((((point[d] - low) / gap, d) for d, low, gap in moving))[::-1]:
            corner[d] = 1
            value = table[tuple(corner)]
            mean, last = mean + upward * (value - last), value
        return float(f(point) - mean)

    return missed
