"""A randomized treatment that also changes whose outcome is seen."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from clpmodels.designs._parts import average, direction, with_unselected
from clpmodels.exceptions import CLPError
from clpmodels.outcomes.support import Bins, Outcome, Seen
from clpmodels.problem.design import Design, adaptive, assemble
from clpmodels.problem.structure import UNSELECTED, from_paths, product
from clpmodels.problem.target import Target


def lee(
    support: Sequence[Any] | None = None,
    monotone: str | bool | None = "increasing",
    *,
    bins: Bins = None,
    binned: str = "edges",
) -> Design:
    """The effect on those whose outcome is seen in both arms (Lee 2009).

    Give the model ``selection=``. A state is a value of the outcome or ``"unselected"``, and a
    type is a pair of states, control first. The targets are ``"ate"``, the average effect among
    the always-selected, and their share, ``"always selected"``.

    Parameters
    ----------
    support : sequence, optional
        The outcome's values. By default they are taken from the data.
    monotone : {"increasing", "decreasing", None}
        Assume that treatment removes nobody from the selected, or adds nobody, or neither.
    bins : int or sequence of float, optional
        For a continuous outcome: a number of quantile bins, or all the edges.
    binned : {"edges", "linear", "midpoint", "index"}
        With ``"edges"`` the bounds hold for the unbinned outcome. With ``"linear"`` they hold for
        its means, and are narrower. The others replace it by its bin's midpoint or number.

    Examples
    --------
    The rows are the outcomes 0 and 1, and then the unselected:

    >>> from clpmodels import designs
    >>> designs.lee().bounds([[0.3, 0.2], [0.2, 0.4], [0.5, 0.4]])
                     lower  upper
    ate                0.2    0.4
    always selected    0.5    0.5
    """
    return adaptive(partial(_build, Outcome(support, bins, binned), direction(monotone)))


def _build(outcome: Outcome, sign: int, seen: Seen) -> Design:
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
        reads=("selection", "outcome"),
        **y.reading,
    )
    targets = {
        "ate": average(y, lambda t: t[1], lambda t: t[0], among=_always_selected),
        "always selected": Target(_always_selected),
    }
    return assemble(structure, targets, lambda: from_paths(product(states), states))


def _always_selected(type_: tuple[Any, Any]) -> bool:
    return UNSELECTED not in type_
