"""A numeric outcome that is cut into bins, with a class for each reading in ``binned=``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from clpmodels._typing import Floats
from clpmodels.exceptions import CLPError
from clpmodels.outcomes.boxes import Box, Boxes, OfPoint
from clpmodels.outcomes.functions import constants, whole_type
from clpmodels.outcomes.kind import Column, Layout
from clpmodels.outcomes.seen import UNSELECTED
from clpmodels.outcomes.states import States

#: The most corners, over all types, at which a function is tried.
MAX_CORNERS = 2_000_000


@dataclass(frozen=True)
class Bins(States):
    """A state is a bin, and the bounds hold wherever in it the value lies."""

    ordered: bool = True
    edges: tuple[float, ...] = ()

    @property
    def cuts(self) -> tuple[float, ...]:
        return self.edges

    @property
    def hides_values(self) -> bool:
        return True

    def response(self, layout: Layout, column: Column) -> np.ndarray:
        bins = np.searchsorted(self.edges[1:-1], self._within(column))
        return self._indicators(layout, column, bins.tolist())

    @np.errstate(all="ignore")
    def coefficients(
        self, name: str, function: Callable[..., Any], types: Sequence[Any], allowed: Sequence[Any]
    ) -> tuple[Floats, Floats]:
        split = self._split(name, function, types)
        boxes, stated, sign = _boxes(name, function, split, self.edges), set(allowed), 0
        if self.reads == ("outcome",):
            # If the design lets no outcome fall, or rise, that holds within a bin too.
            sign = any(t[0] < t[-1] for t in allowed) - any(t[0] > t[-1] for t in allowed)
        ends = [boxes.extremes(*s, sign * (t in stated)) for t, s in zip(types, split, strict=True)]
        least, most = np.array(ends).T.copy()
        return least, most

    def _within(self, column: Column) -> Floats:
        numbers, low, high = column.numbers(), self.edges[0], self.edges[-1]
        if numbers.min() < low or numbers.max() > high:
            raise CLPError(
                f"Column {column.name!r} runs from {numbers.min():.6g} to {numbers.max():.6g}, "
                f"beyond the outer edges of bins=, {low:.6g} and {high:.6g}. Widen them."
            )
        return numbers

    def _split(
        self, name: str, function: Callable[..., Any], types: Sequence[Any]
    ) -> list[tuple[OfPoint, Box]]:
        """For each type: the function of its outcomes alone, and the states of those outcomes."""
        whole = whole_type(function)
        return [_of_outcomes(name, whole, type_, self.paired) for type_ in types]


class Indexes(Bins):
    """The value is replaced by its bin's number."""

    @property
    def hides_values(self) -> bool:
        return False


class Midpoints(Bins):
    """The value is replaced by its bin's midpoint."""

    @np.errstate(all="ignore")
    def coefficients(
        self, name: str, function: Callable[..., Any], types: Sequence[Any], allowed: Sequence[Any]
    ) -> tuple[Floats, Floats]:
        middle = [(a + b) / 2 for a, b in pairwise(self.edges)]
        split = self._split(name, function, types)
        values = np.array([f(tuple(middle[i] for i in box)) for f, box in split])
        return values, values


class Knots(Bins):
    """The states are the edges, and a value is shared between the two around it."""

    def response(self, layout: Layout, column: Column) -> Floats:
        knots = np.unique(self.edges)
        position = np.interp(self._within(column), knots, np.arange(len(knots)))
        below, above = (
            self._indicators(layout, column, knots[nearest(position).astype(int)].tolist())
            for nearest in (np.floor, np.ceil)
        )
        upward = np.append(position % 1, 0.0)[column.codes, None]
        return (1 - upward) * below + upward * above

    @np.errstate(all="ignore")
    def coefficients(
        self, name: str, function: Callable[..., Any], types: Sequence[Any], allowed: Sequence[Any]
    ) -> tuple[Floats, Floats]:
        """Random rounding to the edges keeps a function's mean only if it is linear between."""
        split, knots = self._split(name, function, types), sorted(set(self.edges))
        boxes = _boxes(name, function, split, knots)
        above = {knot: i for i, knot in enumerate(knots[:-1])}
        for f, corner in split:
            starts_a_box = corner and all(knot in above for knot in corner)
            if starts_a_box and not boxes.is_multilinear(f, tuple(above[k] for k in corner)):
                raise CLPError(
                    f"Target {name!r} is not linear in each outcome within the bins that start at "
                    f"{corner}, and binned='linear' keeps only the outcome's means. Use "
                    "binned='edges', whose bounds hold for thresholds and curves too."
                )
        values = np.array([f(box) for f, box in split])
        return values, values


READINGS = {"edges": Bins, "linear": Knots, "midpoint": Midpoints, "index": Indexes}


def _boxes(
    name: str, function: Any, split: list[tuple[OfPoint, Box]], edges: Sequence[float]
) -> Boxes:
    outcomes = max(len(box) for _, box in split)
    if len(split) * 2**outcomes > MAX_CORNERS:
        raise CLPError(
            f"Target {name!r} is a function of {outcomes} binned outcomes on {len(split):,} "
            "types, too many to search. Give Target.between a dict or an array for each end, "
            "or use binned='midpoint'."
        )
    interior = 3 if len(split) * 5**outcomes <= MAX_CORNERS / 4 else int(outcomes <= 4)
    return Boxes(edges, constants(function), interior)


def _of_outcomes(
    name: str, function: Callable[[Any], Any], type_: Any, nested: bool
) -> tuple[OfPoint, Box]:
    # A forbidden type may carry a tag after its outcomes.
    states = type_[1] if nested else tuple(s for s in type_ if s != "against")
    box = tuple(s for s in states if s != UNSELECTED)
    head, tail, whole = type_[:1], type_[2:], len(box) == len(states)

    def f(point: Any) -> float:
        if not whole:
            values = iter(point)
            point = tuple(s if s == UNSELECTED else next(values) for s in states)
        argument = (*head, point, *tail) if nested else point
        try:
            return float(function(argument))
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            raise CLPError(
                f"The function of target {name!r} fails at {argument!r} ({error!r}). It must take "
                "such a type, whole or one argument for each part, and return a number. It gets "
                "the outcome's values, anywhere in the bins; for bin numbers use binned='index'."
            ) from error

    return f, box
