"""A randomized treatment that also changes whose outcome is seen."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from clpmodels.designs._parts import average, direction, documented, with_unselected
from clpmodels.exceptions import CLPError
from clpmodels.outcomes.seen import UNSELECTED, Seen
from clpmodels.problem.design import Design, Preset
from clpmodels.problem.problem import Problem
from clpmodels.problem.structure import from_paths, product
from clpmodels.problem.support import Cuts, Request
from clpmodels.problem.target import Target


@documented
def lee(
    support: Sequence[Any] | None = None,
    monotone: str | bool | None = "increasing",
    *,
    bins: Cuts = None,
    binned: str = "edges",
) -> Design:
    """The effect on those whose outcome is seen in both arms (Lee 2009).

    Give the model ``selection=``. A state is a value of the outcome or ``"unselected"``, and a
    type is a pair of states, control first. The targets are ``"ate"``, the average effect among
    the always-selected, and their share, ``"always selected"``.

    Parameters
    ----------
    {support}
    monotone : {"increasing", "decreasing", None}
        Assume that treatment removes nobody from the selected, or adds nobody, or neither.
    {bins}

    Examples
    --------
    The rows are the outcomes 0 and 1, and then the unselected:

    >>> from clpmodels import designs
    >>> designs.lee().bounds([[0.3, 0.2], [0.2, 0.4], [0.5, 0.4]])
                     lower  upper
    ate                0.2    0.4
    always selected    0.5    0.5
    """
    return Preset(partial(_build, Request(support, bins, binned), direction(monotone)))


def _build(outcome: Request, sign: int, seen: Seen) -> Problem:
    if seen.n_arms != 2:
        raise CLPError(
            f"There are too many arms: lee compares two arms, but the data have {seen.n_arms:,}. "
            "Choose two with subset=."
            if seen.n_arms > 2
            else "lee compares two arms. Give a column for each."
        )
    y = outcome.support(seen, lambda m: ((m + 1) ** 2 - abs(sign) * m, 2 * (m + 1)))
    y.require_numbers("lee")
    states = [with_unselected(y)] * 2
    pairs = [(a, b) for a in states[0] for b in states[1]]
    structure = from_paths(
        [(a, b) for a, b in pairs if sign * ((b != UNSELECTED) - (a != UNSELECTED)) >= 0],
        states,
        title="Lee",
        **y.reading("selection"),
    )
    targets = {
        "ate": average(y, lambda t: t[1], lambda t: t[0], among=_always_selected),
        "always selected": Target(_always_selected),
    }
    return Problem(structure, targets, lambda: from_paths(product(states), states))


def _always_selected(type_: tuple[Any, Any]) -> bool:
    return UNSELECTED not in type_
