"""A user's function of the outcome's values, as coefficients on types that hold bins.

All that is needed is read from the `Structure`, so that loaded results do the same.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from clpmodels._typing import Floats
from clpmodels.exceptions import CLPError
from clpmodels.outcomes.boxes import Box, Boxes, OfPoint
from clpmodels.outcomes.support import reading_of
from clpmodels.problem.structure import UNSELECTED, Structure

#: The most corners, over all types, at which a function is tried.
MAX_CORNERS = 2_000_000


def hides_values(structure: Structure) -> bool:
    """Whether a function of the types must be told, or checked against, the values in the bins."""
    return reading_of(structure) not in (None, "index")


def coefficient_range(
    name: str,
    function: Callable[[Any], Any],
    marks: Sequence[float],
    structure: Structure,
    stated: Structure,
) -> tuple[Floats, Floats]:
    """The least and the greatest value of a function of a whole type, on each type.

    `structure` is `stated`, or the same with its forbidden types.
    """
    reading, edges = reading_of(stated), stated.edges
    split = [_split(name, function, type_, stated) for type_ in structure.types]
    with np.errstate(all="ignore"):
        if reading == "midpoint":
            middle = [(a + b) / 2 for a, b in zip(edges, edges[1:], strict=False)]
            values = np.array([f(tuple(middle[i] for i in box)) for f, box in split])
            return values, values
        outcomes = max(len(box) for _, box in split)
        if len(split) * 2**outcomes > MAX_CORNERS:
            raise CLPError(
                f"Target {name!r} is a function of {outcomes} binned outcomes on {len(split):,} "
                "types, too many to search. Give Target.between a dict or an array for each end, "
                "or use binned='midpoint'."
            )
        interior = 3 if len(split) * 5**outcomes <= MAX_CORNERS / 4 else int(outcomes <= 4)
        if reading == "linear":
            knots = sorted(set(edges))
            _require_linear(name, split, Boxes(knots, marks, interior))
            values = np.array([f(box) for f, box in split])
            return values, values
        boxes, sign, allowed = Boxes(edges, marks, interior), _direction(stated), set(stated.types)
        ends = [
            boxes.extremes(f, box, sign if type_ in allowed else 0)
            for type_, (f, box) in zip(structure.types, split, strict=True)
        ]
    least, most = np.array(ends).T.copy()
    return least, most


def _split(
    name: str, function: Callable[[Any], Any], type_: Any, stated: Structure
) -> tuple[OfPoint, Box]:
    """The function in terms of the type's outcomes alone, and the states of those outcomes."""
    nested = "treatment" in stated.reads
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


def _direction(stated: Structure) -> int:
    """1 or -1 if the design lets no outcome fall, or rise, which then holds within a bin too."""
    if stated.reads != ("outcome",):
        return 0
    return any(t[0] < t[-1] for t in stated.types) - any(t[0] > t[-1] for t in stated.types)


def _require_linear(name: str, split: list[tuple[OfPoint, Box]], boxes: Boxes) -> None:
    """Random rounding to the edges keeps the mean of a function only if it is linear between."""
    above = {knot: i for i, knot in enumerate(boxes.edges[:-1])}
    for f, corner in split:
        if not corner or not all(knot in above for knot in corner):
            continue
        if not boxes.is_multilinear(f, tuple(above[knot] for knot in corner)):
            raise CLPError(
                f"Target {name!r} is not linear in each outcome within the bins that start at "
                f"{corner}, and binned='linear' keeps only the outcome's means. Use "
                "binned='edges', whose bounds hold for thresholds and curves too."
            )
