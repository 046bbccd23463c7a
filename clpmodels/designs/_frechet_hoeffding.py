"""The joint distribution of potential outcomes, of which an experiment shows the margins."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from clpmodels.designs._parts import MEANINGS, at_least_two, between, direction, suffix, tuples
from clpmodels.outcomes.seen import AGAINST, Seen
from clpmodels.problem.about import describe
from clpmodels.problem.design import Design, Preset
from clpmodels.problem.problem import Problem
from clpmodels.problem.structure import Structure, count_tuples, from_paths, product
from clpmodels.problem.support import Cuts, Request, Support
from clpmodels.problem.target import OfValues, Target, Variance

_ASSUMED = {
    0: "a person's outcomes in the arms may be related in any way",
    1: "nobody's outcome is worse in a later arm than in an earlier one (monotone, increasing)",
    -1: "nobody's outcome is better in a later arm than in an earlier one (monotone, decreasing)",
}

_TITLE = describe(
    "Frechet-Hoeffding",
    "bounds on the joint distribution of the potential outcomes from its margins, as in "
    "{heckman1997}",
    {
        "ate": MEANINGS["ate"],
        "helped": "the share whose outcome the treatment improves",
        "harmed": "the share whose outcome the treatment worsens",
        "unaffected": "the share whose outcome the treatment leaves as it is",
        "always": "the share with the better outcome in every arm",
        "never": "the share with the worse outcome in every arm",
        "variance": "the variance of the individual effect",
    },
    numbered="position",
)


def frechet_hoeffding(
    support: Sequence[Any] | None = None,
    monotone: str | bool | None = None,
    *,
    bins: Cuts = None,
    binned: str = "edges",
    n_arms: int = 2,
) -> Design:
    r"""Bounds on who is harmed or helped by a randomized treatment.

    A type is a tuple of outcomes, one for each arm, and a higher outcome is better.

    Parameters
    ----------
    support : sequence, optional
        The outcome's values, from worst to best. By default they are taken from the data.
    monotone : {None, "increasing", "decreasing"}
        Assume that nobody's outcome falls, or that nobody's rises, from one arm to the next.
    bins : int or sequence of float, optional
        To coarsen a numeric outcome, which needs no bins: a number of quantile bins, or all the
        edges. A bin includes its upper edge, and the first bin its lower edge too.
    binned : {"edges", "midpoint", "index"}
        With ``"edges"`` the bounds hold for the unbinned outcome. The others replace it by its
        bin's midpoint or number.
    n_arms : int
        The number of arms in a table given to `Design.bounds`. A model takes it from the data.

    Returns
    -------
    Design
        Its targets are the shares ``"harmed"``, ``"helped"`` and ``"unaffected"``, and ``"ate"``. A
        binary outcome adds ``"always"`` and ``"never"``, the shares who succeed in every arm and in
        none. ``"variance"``, that of the individual effect, is given if asked for by name, and
        needs a numeric outcome with no bins. With more than two arms, each is compared with the
        control, as in ``"harmed[2]"``.

    Notes
    -----
    For a binary outcome with :math:`p_d(X) = P(Y(d) = 1 \mid X)`, the share harmed lies between

    .. math:: E[\max\{0,\ p_0(X) - p_1(X)\}] \quad\text{and}\quad E[\min\{p_0(X),\ 1 - p_1(X)\}].

    The unused text labels of a categorical outcome are kept as states. If just two are used, ask
    for ``"ate"``, ``"always"`` or ``"never"`` by name.

    References
    ----------
    Heckman, Smith and Clements (1997). Making the Most Out of Programme Evaluations and Social
    Experiments: Accounting for Heterogeneity in Programme Impacts. *Review of Economic Studies* 64,
    487–535.

    Examples
    --------
    >>> from clpmodels import designs
    >>> designs.frechet_hoeffding().bounds([[0.4, 0.3], [0.6, 0.7]], ["harmed", "helped"])
            lower  upper
    harmed    0.0    0.3
    helped    0.1    0.4
    """
    recipe = partial(_build, Request(support, bins, binned, means=False), direction(monotone))
    return Preset(recipe, at_least_two("n_arms", n_arms))


def _build(outcome: Request, sign: int, seen: Seen) -> Problem:
    n_arms = seen.n_arms
    y = outcome.support(seen, lambda m: (count_tuples(m, n_arms, monotone=bool(sign)), m * n_arms))
    states = [y.states] * n_arms
    types = tuples(y.states, n_arms, sign)
    targets: dict[str, Target] = {}
    for arm in range(1, n_arms):
        contrasts = _contrasts(y, sign, arm, frozenset(types))
        targets |= {name + suffix(arm, n_arms): target for name, target in contrasts.items()}
    if len(y.states) == 2 and y.exact:
        targets |= _extremes(y.states)

    def unrestricted() -> Structure:
        # Monotonicity can also fail within a bin, where the states alone do not show it.
        wide = list(filter(y.is_wide, y.states))
        hidden = [(*t, AGAINST) for t in types if any(t.count(s) > 1 for s in wide)]
        return from_paths(product(states) + hidden, states, lambda t: t[:n_arms])

    labels: dict[str, Any] = {"title": _TITLE, "assumptions": (_ASSUMED[sign],)}
    structure = from_paths(types, states, **labels, **y.reading())
    two = not y.low and isinstance(seen.outcome, tuple) and len(seen.outcome) == 2
    more = _of_two_levels(seen.outcome, n_arms) if two else {}
    if y.low and y.exact:
        more |= {"variance" + suffix(arm, n_arms): _variance(y, arm) for arm in range(1, n_arms)}
    return Problem(structure, targets, unrestricted if sign else None, on_request=more)


def _variance(y: Support, arm: int) -> Target:
    if y.rounded:
        return Variance(lambda t: t[arm] - t[0], y.span, by_value=True)
    return Variance(lambda t: y.low[t[arm]] - y.low[t[0]], y.span, by_value=False)


def _of_two_levels(used: tuple[Any, ...], n_arms: int) -> dict[str, Target]:
    """The targets of a binary outcome, for an ordered one whose other levels are unused."""

    def effect(arm: int) -> Target:
        return Target(lambda t: (t[arm] == used[1]) - (t[0] == used[1]))

    effects = {"ate" + suffix(arm, n_arms): effect(arm) for arm in range(1, n_arms)}
    return effects | _extremes(used)


def _extremes(levels: tuple[Any, ...]) -> dict[str, Target]:
    return {
        "always": Target(lambda t: set(t) == {levels[1]}),
        "never": Target(lambda t: set(t) == {levels[0]}),
    }


def _contrasts(y: Support, sign: int, arm: int, allowed: frozenset[Any]) -> dict[str, Target]:
    rank = {state: i for i, state in enumerate(y.states)}

    def moves(t: tuple[Any, ...]) -> set[int]:
        """The signs that the type's effect can have. Within one wide bin there are several."""
        step = rank[t[arm]] - rank[t[0]]
        if step == 0 and y.low.get(t[0]) != y.high.get(t[0]):
            return {0, sign} if sign and t in allowed else {-1, 0, 1}
        return {(step > 0) - (step < 0)}

    def share(move: int) -> Target:
        if y.rounded:
            return OfValues(lambda t: (t[arm] > t[0]) - (t[arm] < t[0]) == move)
        if y.exact:
            return Target(lambda t: move in moves(t))
        return Target.between(lambda t: moves(t) == {move}, lambda t: move in moves(t))

    def effect(side: int, t: tuple[Any, ...]) -> float:
        """Within one bin, the edges alone would let a monotone outcome move the wrong way."""
        gap = y.extreme(t[arm], side) - y.extreme(t[0], -side)
        return gap if y.exact or side in moves(t) or side * gap < 0 else 0.0

    targets = {"harmed": share(-1), "helped": share(1), "unaffected": share(0)}
    return targets | ({"ate": between(effect)} if y.low else {})
