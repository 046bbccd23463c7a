"""A randomized treatment, a mediator that is not randomized, and an outcome."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from clpmodels.designs import _parts as parts
from clpmodels.exceptions import CLPError, listing
from clpmodels.outcomes.seen import Seen
from clpmodels.problem.about import describe
from clpmodels.problem.design import Design, Preset
from clpmodels.problem.problem import Problem
from clpmodels.problem.structure import Structure, count_tuples, from_paths, product
from clpmodels.problem.support import Cuts, Request, Support
from clpmodels.problem.target import Target

_FEW_STATES, _GROUPS = 8, 5

_TITLE = describe(
    "Mediation",
    "bounds for a mediator that is not randomized, as in {sachs2023} and {kwon2024}",
    {
        "ate": parts.MEANINGS["ate"],
        "direct": "the natural direct effect",
        "indirect": "the natural indirect effect",
        "controlled": "a controlled direct effect",
        "affected": "the share whose outcome changes, among those whose mediator has the "
        "value in brackets in both arms",
        "defiers": "the share of defiers",
    },
)


@parts.documented
def mediation(
    monotone: str | bool | None = True,
    *,
    support: Sequence[Any] | None = None,
    bins: Cuts = None,
    binned: str = "edges",
) -> Design:
    r"""Bounds on how far a randomized treatment works through a mediator.

    Write the formula as ``"mediator + outcome ~ ..."``. Only the treatment, of two arms, is
    randomized. A state is (mediator, outcome), and a type is ((M(0), M(1)), (Y(0), Y(1))).

    Parameters
    ----------
    monotone : bool or {"increasing", "decreasing"}
        Assume that the treatment lowers nobody's mediator (True or ``"increasing"``), or that it
        raises nobody's. False assumes neither.
    {support}
    {bins}

    Returns
    -------
    Design
        Its targets are ``"direct"``, ``"indirect"`` and, for each value m of the mediator,
        ``"affected[m]"``: of those whose mediator is m in both arms, the share whose outcome
        changes. By name there are also ``"ate"``; ``"controlled[m]"``, E[Y(1, m) − Y(0, m)]; and
        ``"defiers"``, the share whose mediator falls (or rises, if ``monotone="decreasing"``).

    Notes
    -----
    With :math:`Y(d) = Y(d, M(d))`, the natural direct and indirect effects are

    .. math:: E[Y(1, M(0)) - Y(0)] \quad\text{and}\quad E[Y(1) - Y(1, M(0))].

    An outcome that no arm shows may be anything in the outcome's range.

    With no `bins`, an outcome with too many values to list is interpolated between up to 12 of
    them, which keeps its means. The bounds on both effects then hold for the outcome itself, if its
    range is the sample's, and are close to sharp. Two outcomes in the same bin or interval may
    differ, so the upper bound on ``"affected[m]"`` is one.

    References
    ----------
    Sachs, Jonzon, Sjölander and Gabriel (2023). A General Method for Deriving Tight Symbolic Bounds
    on Causal Effects. *Journal of Computational and Graphical Statistics* 32, 567–576.

    Kwon and Roth (2024). Testing Mechanisms. arXiv:2404.11739.

    Examples
    --------
    With rows (mediator, outcome) = 00, 01, 10 and 11:

    >>> from clpmodels import designs
    >>> designs.mediation().bounds([[50, 20], [10, 30], [20, 10], [20, 40]]).round(2)
                 lower  upper
    direct        0.30   0.50
    indirect     -0.10   0.10
    affected[0]   0.40   0.80
    affected[1]   0.25   0.75
    """
    # More knots make a fit much slower, and hardly narrow the bounds.
    outcome = Request(support, bins, binned, knots=12)
    return Preset(partial(_build, outcome, parts.direction(monotone)))


def _build(outcome: Request, sign: int, seen: Seen) -> Problem:
    levels = seen.treatments
    if len(levels) < 2:
        raise CLPError(f"The mediator is always {listing(levels)}. Put it first in the formula.")
    moves = count_tuples(len(levels), 2, monotone=bool(sign))
    y = outcome.support(seen, lambda n: (moves * n * n, 2 * len(levels) * n))
    rank = {m: i * (sign or 1) for i, m in enumerate(levels)}
    group, y = _groups(outcome, y, seen)
    own = {f"affected[{m}]": _affected(y, group, m) for m in levels}
    more = {"defiers": Target(lambda m, _: rank[m[0]] > rank[m[1]])}
    if y.low:
        # Each is the arm z, and the mediator as a function of the type's pair.
        control, treated, crossed = (0, lambda m: m[0]), (1, lambda m: m[1]), (1, lambda m: m[0])
        effects = {"direct": _effect(y, crossed, control), "indirect": _effect(y, treated, crossed)}
        own, more["ate"] = effects | own, _effect(y, treated, control)
        for level in levels:
            held = partial(_constant, level)
            more[f"controlled[{level}]"] = _effect(y, (1, held), (0, held))
    unrestricted = partial(_structure, y, levels, 0) if sign else None
    return Problem(_structure(y, levels, sign), own, unrestricted, on_request=more)


def _structure(y: Support, levels: Sequence[Any], sign: int) -> Structure:
    way = {1: "lowers", -1: "raises"}.get(sign)
    return from_paths(
        product([parts.tuples(levels, 2, sign), parts.tuples(y.states, 2)]),
        [product([levels, y.states])] * 2,
        lambda t: list(zip(*t, strict=True)),
        parts.naming("MY"),
        title=_TITLE,
        assumptions=(f"the treatment {way} nobody's mediator",) if way else (),
        **y.reading("mediator"),
    )


def _constant(level: Any, _: Any) -> Any:
    return level


def _effect(y: Support, *pair: tuple[int, Callable[[Any], Any]]) -> Target:
    """The mean of one potential outcome less another. One that no arm shows is a whole range."""
    limit = {-1: min(y.low.values()), 1: max(y.high.values())}

    def extreme(t: Any, z: int, m: Any, side: int) -> float:
        return y.extreme(t[1][z], side) if m == t[0][z] else limit[side]

    def coefficient(side: int, t: Any) -> float:
        plus, minus = ((z, mediator(t[0])) for z, mediator in pair)
        return 0.0 if plus == minus else extreme(t, *plus, side) - extreme(t, *minus, -side)

    return parts.between(coefficient)


def _groups(asked: Request, y: Support, seen: Seen) -> tuple[dict[Any, int], Support]:
    """The group of each state for `_affected`, and the support with a note if they are many.

    Two samples differ by chance in every state, and over many states that adds up to a share
    affected which no interval allows for: with 30 values and 600 people, half of them exclude a
    true zero.
    """
    group = {state: i for i, state in enumerate(y.states)}
    if len(group) <= _FEW_STATES or seen.outcome is None or seen.table or not seen.arms:
        return group, y
    note = (
        f"With {len(group)} states of the outcome, chance differences between the arms can raise "
        "the lower bound on 'affected' and its limit. Use about five."
    )
    if asked.bins is None and asked.values is None and y.low:
        values, knots = np.asarray(seen.outcome)[:, None], np.array(list(y.low.values()))
        rank = np.average((values < knots) / 2 + (values <= knots) / 2, 0, seen.counts)
        group = dict(zip(group, np.minimum(rank * _GROUPS, _GROUPS - 1).astype(int), strict=True))
        note = (
            "The lower bound on 'affected' counts only moves between fifths of the outcome, as "
            "finer ones cannot be told from chance. To choose the states, give bins= or support=."
        )
    return group, replace(y, notes=(*y.notes, note))


def _affected(y: Support, group: dict[Any, int], level: Any) -> Target:
    """Outcomes in different groups differ. Those in one state may, if it stands for a range."""

    def stays(m: Any, _: Any) -> bool:
        return bool(m == (level, level))

    def may_change(m: Any, v: Any) -> bool:
        return stays(m, v) and (v[0] != v[1] or y.is_wide(v[0]))

    return Target.between(
        lambda m, v: stays(m, v) and group[v[0]] != group[v[1]], may_change, stays
    )
