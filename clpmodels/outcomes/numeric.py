"""A numeric outcome with many values, and no bins."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.exceptions import CLPError
from clpmodels.outcomes.bins import Bins
from clpmodels.outcomes.boxes import Boxes, OfPoint, Point
from clpmodels.outcomes.functions import constants, whole_type
from clpmodels.outcomes.kind import Column, Layout
from clpmodels.outcomes.knots import Axis
from clpmodels.outcomes.payoff import Form
from clpmodels.outcomes.probing import envelope, recognise
from clpmodels.outcomes.seen import AGAINST
from clpmodels.outcomes.states import States
from clpmodels.outcomes.terms import Step, Term


@dataclass(frozen=True)
class Values(States):
    """Each of the rising `values` is a state."""

    ordered: bool = True
    values: tuple[float, ...] = ()

    @property
    def by_law(self) -> bool:
        return True

    @cached_property
    def axis(self) -> Axis:
        return Axis.exact(np.array(self.values, dtype=float))


@dataclass(frozen=True)
class Continuous(Bins):
    """The states are knots, and a row's weights on them keep its exact value. See `Axis`."""

    heaps: tuple[float, ...] = ()
    filled: tuple[bool, ...] = ()

    @property
    def by_law(self) -> bool:
        return True

    @cached_property
    def axis(self) -> Axis:
        return Axis(np.array(self.edges), np.array(self.heaps), np.array(self.filled, dtype=bool))

    def response(self, layout: Layout, column: Column) -> Floats:
        lower, upward = self.axis.between(self._within(column))
        upward = np.append(upward, 0.0)[column.codes]
        response = np.zeros((len(upward), len(layout.cells)))
        for knot, weight in ((lower, 1 - upward), (lower + 1, upward)):
            used, code = np.unique(knot, return_inverse=True)
            coarse = replace(column, codes=np.append(code, -1)[column.codes])
            cell = self._indicators(layout, coarse, self.axis.knots[used].tolist()).argmax(axis=1)
            response[np.arange(len(cell)), cell] += weight
        return response

    @np.errstate(all="ignore")
    def coefficients(
        self, name: str, function: Callable[..., Any], types: Sequence[Any], allowed: Sequence[Any]
    ) -> tuple[Floats, Floats]:
        axis, marks = self.axis, constants(function)
        whole, rest = np.empty((2, 2, len(types)))
        terms: dict[Term, Floats] = {}
        for members, places, corners, sign in patterns(tuple(types), tuple(allowed), self.edges):
            slots = places.tolist()
            f = _of_values(name, whole_type(function), types[members[0]], slots)
            found = recognise(f, axis, corners, marks, sign) if slots else (f(()), {}, None)
            if found is None:
                boxes = Boxes(self.edges, marks, 3 if len(slots) <= 2 else int(len(slots) <= 4))
                whole[:, members] = rest[:, members] = envelope(f, axis, corners, boxes, sign)
                continue
            rest[:, members], own, limits = found
            table = rest[:, members]
            for term, weight in own.items():
                ends = term.table(axis, corners[:, term.first], corners[:, term.second])
                table += np.sort(weight * np.array(ends), axis=0)
                placed = replace(term, first=slots[term.first], second=slots[term.second])
                terms.setdefault(placed, np.zeros(len(types)))[members] = weight
            whole[:, members] = table if limits is None else np.clip(table, *limits)
        if np.isnan(whole).any():
            raise CLPError(
                f"The function of target {name!r} gives NaN for some outcomes. Define it for every "
                f"value from {self.edges[0]:.6g} to {self.edges[-1]:.6g}."
            )
        form = Form(whole, rest, terms)
        return form.least(), form.most()

    def above(self, slot: int, states: Floats, cut: float, weights: Floats) -> Floats:
        step = Step(slot, slot, 0.0, float(cut), closed=False)
        knot = np.searchsorted(self.axis.knots[:-1], states)
        whole = np.sort(weights * np.array(step.table(self.axis, knot, knot)), axis=0)
        return Form(whole, np.zeros_like(whole), {step: weights}).most()

    def _within(self, column: Column) -> Floats:
        numbers, low, high = column.numbers(), self.edges[0], self.edges[-1]
        if numbers.min() < low or numbers.max() > high:
            raise CLPError(
                f"Column {column.name!r} runs from {numbers.min():.6g} to {numbers.max():.6g}, but "
                f"this design was made for data from {low:.6g} to {high:.6g}. Give the preset "
                "itself, and not the design of another model."
            )
        return numbers


def _outcomes(type_: Any) -> tuple[Any, ...]:
    """A type is its outcomes, or has them as its second part."""
    if isinstance(type_[1], tuple):
        return type_[1]
    return tuple(type_[:-1] if type_[-1] == AGAINST else type_)


def _with_outcomes(type_: Any, outcomes: tuple[Any, ...]) -> Any:
    return (type_[0], outcomes, *type_[2:]) if isinstance(type_[1], tuple) else outcomes


@lru_cache(maxsize=2)
def patterns(
    types: tuple[Any, ...], allowed: tuple[Any, ...], knots: tuple[float, ...]
) -> list[tuple[Ints, Ints, Ints, int]]:
    """The groups of types that differ in their outcomes alone.

    For each: its members, the outcomes that they have, those outcomes' knots, and whether these
    can only rise (1) or only fall (-1).
    """
    rank, stated = {knot: i for i, knot in enumerate(knots)}, set(allowed)
    ranks = np.array([[rank.get(y, -1) for y in _outcomes(type_)] for type_ in types])
    groups: dict[Any, list[int]] = {}
    for j, type_ in enumerate(types):
        words = tuple([y if isinstance(y, str) else None for y in _outcomes(type_)])
        groups.setdefault((_with_outcomes(type_, words), type_ in stated), []).append(j)
    found: list[tuple[Ints, Ints, Ints, int]] = []
    for (_, restricted), members in groups.items():
        slots = np.flatnonzero(ranks[members[0]] >= 0)
        corners = ranks[members][:, slots]
        steps = np.diff(corners, axis=1)
        sign = restricted * (int((steps > 0).any()) - int((steps < 0).any()))
        found.append((np.array(members), slots, corners, sign))
    return found


def _of_values(name: str, function: Callable[[Any], Any], type_: Any, slots: list[int]) -> OfPoint:
    """The function on types like this one, of the outcomes that they have."""
    outcomes = list(_outcomes(type_))

    def f(point: Point) -> float:
        for slot, value in zip(slots, point, strict=True):
            outcomes[slot] = value
        argument = _with_outcomes(type_, tuple(outcomes))
        try:
            return float(function(argument))
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            raise CLPError(
                f"The function of target {name!r} fails at {argument!r} ({error!r}). It must take "
                "such a type, whole or one argument for each part, and return a number, for all "
                "outcomes from the least in the sample to the greatest."
            ) from error

    return f
