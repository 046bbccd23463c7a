"""The joint distribution of potential outcomes, of which an experiment shows the margins."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from clpmodels.design.design import Design, adaptive, assemble
from clpmodels.design.structure import check_size, from_paths, product
from clpmodels.design.support import Bins, Outcome, Seen, Support
from clpmodels.design.target import Target
from clpmodels.exceptions import CLPError


def frechet_hoeffding(
    support: Sequence[Any] | None = None,
    monotone: str | bool | None = None,
    *,
    bins: Bins = None,
    binned: str = "edges",
    n_arms: int = 2,
) -> Design:
    """Who is harmed or helped by a randomized treatment (Heckman, Smith and Clements 1997).

    A type is a tuple of outcomes, one for each arm, and a higher outcome is better. The targets
    are ``"harmed"``, ``"helped"``, ``"unaffected"`` and ``"ate"``, and for a binary outcome
    ``"always"`` and ``"never"``. With more than two arms, each is compared with the control, as
    in ``"harmed[2]"``.

    Parameters
    ----------
    support : sequence, optional
        The outcome's values, in rising order. By default they are taken from the data.
    monotone : {None, "increasing", "decreasing"}
        Assume that nobody's outcome falls, or rises, from one arm to the next.
    bins : int or sequence of float, optional
        For a continuous outcome: a number of quantile bins, or all the edges. A bin includes its
        upper edge, and the first bin its lower edge too.
    binned : {"edges", "midpoint", "index"}
        With ``"edges"`` the bounds hold for the unbinned outcome. The others replace it by its
        bin's midpoint or number.
    n_arms : int
        The number of arms until the data show theirs.

    Examples
    --------
    >>> from clpmodels import designs
    >>> designs.frechet_hoeffding().bounds([[0.4, 0.3], [0.6, 0.7]], ["harmed", "helped"])
            lower  upper
    harmed    0.0    0.3
    helped    0.1    0.4
    """
    return adaptive(partial(_build, Outcome(support, bins, binned), direction(monotone)), n_arms)


def direction(monotone: str | bool | None) -> int:
    """1 for increasing, -1 for decreasing and 0 for neither."""
    signs = {"increasing": 1, True: 1, "decreasing": -1, None: 0, False: 0}
    if monotone not in signs:
        raise CLPError(f"monotone={monotone!r} is unknown. Use 'increasing', 'decreasing' or None.")
    return signs[monotone]


def _build(outcome: Outcome, sign: int, seen: Seen) -> Design:
    y, n_arms = outcome.support(seen), seen.n_arms
    states = [y.states] * n_arms
    size = len(y.states)
    check_size(math.comb(size + n_arms - 1, n_arms) if sign else size**n_arms, size * n_arms)
    if sign:
        types = [t[::sign] for t in itertools.combinations_with_replacement(y.states, n_arms)]
    else:
        types = product(states)
    targets = {}
    for arm in range(1, n_arms):
        suffix = f"[{arm}]" if n_arms > 2 else ""
        targets |= {name + suffix: target for name, target in _contrasts(y, sign, arm).items()}
    if size == 2 and y.exact:
        targets["always"] = Target(lambda t: set(t) == {y.states[1]})
        targets["never"] = Target(lambda t: set(t) == {y.states[0]})
    structure = from_paths(
        types, states, title="Frechet-Hoeffding", reads=("outcome",), edges=y.edges, notes=y.notes
    )
    return assemble(structure, targets, lambda: from_paths(product(states), states))


def _contrasts(y: Support, sign: int, arm: int) -> dict[str, Target]:
    rank = {state: i for i, state in enumerate(y.states)}

    def moves(t: tuple[Any, ...]) -> set[int]:
        """The signs that the type's effect can have. Within one wide bin there are several."""
        step = rank[t[arm]] - rank[t[0]]
        if step == 0 and y.low.get(t[0]) != y.high.get(t[0]):
            return {0, sign} if sign else {-1, 0, 1}
        return {(step > 0) - (step < 0)}

    def share(move: int) -> Target:
        if y.exact:
            return Target(lambda t: move in moves(t))
        return Target.between(lambda t: moves(t) == {move}, lambda t: move in moves(t))

    def least(t: tuple[Any, ...]) -> float:
        effect = y.low[t[arm]] - y.high[t[0]]
        return effect if -1 in moves(t) else max(effect, 0.0)

    def most(t: tuple[Any, ...]) -> float:
        effect = y.high[t[arm]] - y.low[t[0]]
        return effect if 1 in moves(t) else min(effect, 0.0)

    targets = {"harmed": share(-1), "helped": share(1), "unaffected": share(0)}
    return targets | ({"ate": Target.between(least, most)} if y.low else {})
