"""A numeric outcome with many values, and no bins."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from clpmodels._typing import Floats, Ints
from clpmodels.exceptions import CLPError
from clpmodels.outcomes.functions import Group, Tried, groups, tries
from clpmodels.outcomes.kind import Column, Extent, Layout, Outcome
from clpmodels.outcomes.knots import Axis
from clpmodels.outcomes.payoff import Form
from clpmodels.outcomes.responses import by_knots, by_label
from clpmodels.outcomes.terms import Step, Term

#: A gap below this multiple of the function's size is rounding error.
_ROUNDING = 1e-14


@dataclass(frozen=True, kw_only=True)
class Numeric(Outcome):
    """The states are the knots of an `axis`.

    They are all the outcome's values, unless it is `continuous`. Then a row's weights on them keep
    its exact value, and a function that cannot be traced is checked at the `seen` values.
    """

    axis: Axis = field()
    seen: tuple[float, ...] = field(default=(), repr=False)

    ordered = True

    @property
    def cuts(self) -> tuple[float, ...]:
        return tuple(self.axis.knots.tolist()) if self.continuous else ()

    @property
    def hides_values(self) -> bool:
        return self.continuous

    def response(self, layout: Layout, column: Column) -> csr_array:
        if self.continuous:
            return by_knots(layout, column, self.axis.knots)
        return by_label(layout, column)

    @np.errstate(all="ignore")
    def coefficients(
        self, name: str, function: Callable[..., Any], types: Sequence[Any], allowed: Sequence[Any]
    ) -> Extent:
        """A sum of terms whose duals are known keeps them. Any other function has its envelope."""
        axis, knots = self.axis, self.axis.knots
        advice = f"Define it for every value from {knots[0]:.6g} to {knots[-1]:.6g}."
        whole, found = groups(name, function, types, allowed, self.cuts, knots, advice)
        rest, others, proven = whole.copy(), [], True
        terms: dict[Term, Floats] = {}
        for group in found:
            if not (parts := group.trace.as_terms(axis.origin)):
                others.append(group)
                continue
            (linear, own), members, corners = parts, group.members, group.corners
            rest[:, members] = linear[0] + (knots[corners] - axis.origin) @ linear[1:]
            table, levels = rest[:, members], group.trace.pieces[..., 0, 0]
            for term, weight in own.items():
                extremes = term.table(axis, corners[:, term.first], corners[:, term.second])
                table += np.sort(weight * np.array(extremes), axis=0)
                first, second = group.slots[term.first], group.slots[term.second]
                placed = replace(term, first=first, second=second)
                terms.setdefault(placed, np.zeros(len(types)))[members] = weight
            whole[:, members] = (
                table.clip(levels.min(), levels.max()) if group.trace.flat else table
            )
        for group, tried in tries(others, self.seen, diagonals=True):
            whole[:, group.members] = rest[:, group.members] = _envelope(group, tried, axis)
            proven &= tried.proven
        if np.isnan(whole).any():
            raise CLPError(f"The function of target {name!r} gives NaN for some outcomes. {advice}")
        form = Form(whole, rest, terms)
        return Extent(form.least(), form.most(), proven)

    def above(self, slot: int, states: Floats, cut: float, weights: Floats) -> Floats:
        if not self.continuous:
            return super().above(slot, states, cut, weights)
        step = Step(slot, slot, 0.0, float(cut), closed=False)
        knot = np.searchsorted(self.axis.knots[:-1], states)
        whole = np.sort(weights * np.array(step.table(self.axis, knot, knot)), axis=0)
        return Form(whole, np.zeros_like(whole), {step: weights}).most()


def _envelope(group: Group, tried: Tried, axis: Axis) -> Floats:
    """The least and the greatest stand-ins, on the group's types, of a function that was tried.

    They are coefficients at the knots whose interpolation lies below, or above, the function.
    In each box of knots, and on each of its faces, the corners either move by the most that
    interpolation misses, or take the function's extreme there, whichever costs less. Those of a
    flat function always take the extreme, and so keep to its range.
    """
    size, m, sign = len(tried.uses), len(axis.knots), group.sign
    two_levels = np.isin(tried.values, (tried.values.min(), tried.values.max())).all()
    flat = group.trace.flat if tried.proven else two_levels
    # An even place is a knot, and an odd one lies between two.
    places = np.searchsorted(axis.knots, tried.points)
    places += np.searchsorted(axis.knots, tried.points, "right") - 1
    kept = np.insert(axis.filled, np.arange(m), True)[places].all(axis=1)
    places, limits, values = places[kept], tried.limits[kept], tried.values[kept]
    exact, at_knots = np.full((m,) * size, np.nan), ~(places % 2).any(axis=1)
    exact[tuple(places[at_knots].T // 2)] = values[at_knots]
    if sign:  # a corner that breaks the order has no weight, and only needs some number
        every = np.indices(exact.shape).reshape(size, -1)
        exact = exact[tuple(sign * np.sort(sign * every, axis=0))].reshape(exact.shape)
    gaps = np.full(len(values), np.nan) if flat else values - _mean(exact, axis, places, limits)
    gaps[np.abs(gaps) < _ROUNDING * np.abs(exact[np.isfinite(exact)]).max(initial=0.0)] = 0.0
    shape = (2 * m - 1,) * size
    faces, face = np.unique(np.ravel_multi_index(tuple(places.T), shape), return_inverse=True)
    places = np.transpose(np.unravel_index(faces, shape))
    centre = sum(exact[corner] for corner in _corners(places)) / 2**size
    extremes = []
    for way in (-1, 1):
        extreme, gap = np.full(len(faces), -np.inf), np.zeros(len(faces))
        np.maximum.at(extreme, face, way * values)
        np.maximum.at(gap, face, way * gaps)
        table, moves = way * exact, way * centre + gap < extreme
        for corner in _corners(places):
            np.maximum.at(table, corner, np.where(moves, way * exact[corner] + gap, extreme))
        extremes.append(way * table[tuple(group.corners[:, tried.uses].T)])
    return np.array(extremes) + 0.0


def _corners(places: Ints) -> Iterator[tuple[Ints, ...]]:
    for upward in itertools.product((0, 1), repeat=places.shape[1]):
        yield tuple((places + upward).T // 2)


def _mean(table: Floats, axis: Axis, places: Ints, points: Floats) -> Floats:
    """A table's mean over the rounding of each point, in which the outcomes go up one by one."""
    corner, rows = places // 2, np.arange(len(places))
    upward = places % 2 * (points - axis.knots[corner]) / np.append(np.diff(axis.knots), 1)[corner]
    mean = last = table[tuple(corner.T)]
    for moving in np.argsort(-upward, axis=1).T:
        corner[rows, moving] += places[rows, moving] % 2
        value = table[tuple(corner.T)]
        mean, last = mean + upward[rows, moving] * (value - last), value
    return mean
