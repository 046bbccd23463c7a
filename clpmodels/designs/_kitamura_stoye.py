"""Random utility: choices from several budgets that revealed preference allows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import linprog

from clpmodels._typing import Floats
from clpmodels.designs._arguments import aligned, numbers
from clpmodels.exceptions import CLPError, listing
from clpmodels.labels import locate, plain
from clpmodels.outcomes.states import States
from clpmodels.problem.about import describe
from clpmodels.problem.design import Design
from clpmodels.problem.problem import Problem
from clpmodels.problem.shares import as_numbers
from clpmodels.problem.structure import MAX_ROWS, MAX_TYPES, Structure, from_paths, product
from clpmodels.problem.target import Target

Type = tuple[str, ...]

#: A patch's name has a letter for each budget, which it lies above, on or below.
_SIGNS = {"a": 1, "o": 0, "b": -1}
#: Relative differences in cost below this are rounding, and cut off no patch.
_THIN = 1e-9
#: With more goods the patches are slow to list, so the size is first checked on some of them.
_MANY_GOODS = 20

_TITLE = describe(
    "Kitamura-Stoye",
    "bounds under the random utility model of {kitamura2018}",
    {
        "demand": "the mean demand for a good on the counterfactual budget",
        "better off": "the share who prefer their choice on a budget to that on the first",
    },
)


def kitamura_stoye(prices: ArrayLike, counterfactual: ArrayLike | None = None) -> Design:
    r"""Bounds on demand and welfare under random utility (Kitamura and Stoye 2018).

    Each arm is a budget. The budgets cut each other into patches, which are the states, and
    `kitamura_stoye_patches` finds the patch of each bundle. A patch's name has a letter for each
    budget, which it lies on (``o``), above (``a``) or below (``b``).

    Parameters
    ----------
    prices : array or DataFrame, budgets × goods
        Prices divided by income. A frame's labels name the arms and the goods.
    counterfactual : array, optional
        The prices of a budget that is not observed. It has no rows of its own, but it does cut
        the patches of the observed budgets, and it gives each patch a last letter.

    Returns
    -------
    Design
        With a counterfactual budget, its targets are ``"demand[0]"``, ``"demand[1]"`` and so on:
        the mean quantity of each good there. Without one they are ``"better off[1]"`` and so on:
        the share who prefer their choice on that budget to their choice on the first.

    Notes
    -----
    Budget :math:`j` is the set of bundles :math:`y \ge 0` with :math:`p_j' y = 1`. A type :math:`t`
    chooses a patch :math:`t_j` on every budget, with no cycle of revealed preference. The types'
    shares :math:`\beta` satisfy

    .. math:: P(\text{patch } s \mid \text{budget } j) = \sum_{t:\ t_j = s} \beta_t.

    A type fixes a patch and not a bundle, so the bounds on demand let the bundle lie anywhere on
    its patch.

    References
    ----------
    Kitamura and Stoye (2018). Nonparametric Analysis of Random Utility Models. *Econometrica* 86,
    1883–1909.

    Examples
    --------
    >>> from clpmodels import designs
    >>> design = designs.kitamura_stoye([[1, 2], [2, 1]])
    >>> design.types
    [('oa', 'ao'), ('oa', 'bo'), ('ob', 'ao')]
    >>> design.bounds([0.7, 0.3, 0.8, 0.2])
                   lower  upper
    better off[1]    0.3    0.8
    """
    budgets = _Budgets.read(prices, counterfactual)
    if len(budgets.goods) > _MANY_GOODS:
        _rational(budgets.some_patches())
    patches, observed = budgets.patches, budgets.observed
    types = _rational(patches)
    if counterfactual is None:
        targets = _better_off(budgets.arms, frozenset(types))
    else:
        targets = {f"demand[{good}]": _demand(budgets, k) for k, good in enumerate(budgets.goods)}

    def structure(choices: Sequence[Type]) -> Structure:
        arms = () if budgets.arms == tuple(range(observed)) else budgets.arms
        labels: dict[str, Any] = {
            "title": _TITLE,
            "outcome": States(("outcome",)),
            "arms": arms,
            "assumptions": ("everyone maximises a utility that does not change with the budget",),
        }
        return from_paths(choices, patches[:observed], lambda t: t[:observed], " ".join, **labels)

    return Design(Problem(structure(types), targets, lambda: structure(product(patches))))


def kitamura_stoye_patches(
    bundles: ArrayLike,
    budget: ArrayLike,
    prices: ArrayLike,
    counterfactual: ArrayLike | None = None,
    *,
    tolerance: float = 1e-6,
) -> pd.Series:
    """The patch of each observed bundle, as a state of `kitamura_stoye`.

    A bundle where budgets meet goes to the adjoining patch that lies below the fewest budgets, and
    among those to the first by name. Where only two meet, it thus counts as above the other one,
    and no preference is read from the tie.

    Parameters
    ----------
    bundles : array or DataFrame, rows × goods
        Quantities. Columns go by name if they have the names of `prices`, and else by position.
    budget : array or Series
        The budget of each row: its position in `prices`, or its label if `prices` is a frame.
    prices, counterfactual
        As given to `kitamura_stoye`.
    tolerance : float
        How far a bundle's cost may be from one for it to count as on a budget. A bundle that is
        further from its own budget raises an error.

    Returns
    -------
    Series
        With the index of `bundles`. A row with a missing value has a missing patch.

    Examples
    --------
    >>> from clpmodels import designs
    >>> bundles = [[0.8, 0.1], [0.2, 0.4], [1 / 3, 1 / 3]]
    >>> designs.kitamura_stoye_patches(bundles, [0, 0, 1], [[1, 2], [2, 1]]).tolist()
    ['oa', 'ob', 'ao']
    """
    budgets = _Budgets.read(prices, counterfactual)
    if not 0 <= tolerance < 1:
        raise CLPError(f"tolerance={tolerance!r} must be at least 0 and below 1.")
    bundles = _by_name(bundles, budgets.goods)
    y = numbers(bundles, "bundles")
    if y.ndim != 2 or y.shape[1] != len(budgets.goods):
        raise CLPError(f"bundles has shape {y.shape}. Give a column for each good of prices.")
    rows = (
        pd.Series(np.arange(len(y)), bundles.index) if isinstance(bundles, pd.DataFrame) else None
    )
    columns = aligned({"bundles": np.arange(len(y)) if rows is None else rows, "budget": budget})
    codes, labels = pd.factorize(columns["budget"])
    where = locate(labels, budgets.arms)
    if -1 in where:
        raise CLPError(
            f"budget has the unknown value {listing([labels[where.index(-1)]])}. The budgets of "
            f"prices are {listing(budgets.arms)}."
        )
    own = np.where(np.isnan(y).any(axis=1), -1, np.array([*where, -1])[codes])
    cost = y @ budgets.prices.T
    spent = np.where(own >= 0, cost[np.arange(len(y)), own], 1.0)
    slack = max(tolerance, 1e-12)
    if len(off := np.flatnonzero(np.abs(spent - 1) > slack)):
        raise CLPError(
            f"{len(off):,} bundles are off their budget: the first, in row "
            f"{listing(columns['budget'].index[off[:1]])}, costs {spent[off[0]]:.8g} and not 1. "
            "Divide prices by income, check budget=, or raise tolerance= for rounded data."
        )
    states = np.full(len(y), None)
    for j, names in enumerate(budgets.patches[: budgets.observed]):
        names = sorted(names, key=lambda name: (name.count("b"), name))
        gap = cost[own == j] / spent[own == j, None] - 1
        misses = np.array([(-gap * [_SIGNS[c] for c in name]).max(axis=1) for name in names])
        adjoining = misses <= np.maximum(misses.min(axis=0), slack)
        states[own == j] = np.array(names, dtype=object)[adjoining.argmax(axis=0)]
    return pd.Series(states, columns["budget"].index, name="patch")


@dataclass(frozen=True, eq=False)
class _Budgets:
    """The budgets p'y = 1. The first `observed` rows of `prices` are arms."""

    prices: Floats
    observed: int
    arms: tuple[Any, ...]
    goods: tuple[Any, ...]

    @classmethod
    def read(cls, prices: Any, counterfactual: Any) -> "_Budgets":
        table = as_numbers(prices, "prices")
        if table.ndim != 2 or table.shape[1] < 2 or len(table) < 1 + (counterfactual is None):
            raise CLPError(
                f"prices has shape {table.shape}. Give a row for each of two or more budgets, and "
                "a column for each of two or more goods."
            )
        observed, n_goods = table.shape
        if observed > MAX_ROWS:
            raise _too_large(observed, "rows")
        frame = prices if isinstance(prices, pd.DataFrame) else pd.DataFrame(table)
        arms, goods = plain(list(frame.index)), plain(list(frame.columns))
        if len(set(arms)) < observed or len(set(goods)) < n_goods:
            raise CLPError("prices repeats the name of a budget or of a good. Name each once.")
        if counterfactual is not None:
            extra = as_numbers(_by_name(counterfactual, goods), "counterfactual")
            if extra.shape not in ((n_goods,), (1, n_goods)):
                raise CLPError(f"counterfactual must be one price for each of {n_goods} goods.")
            table = np.vstack([table, extra])
        if table.min() <= 0:
            raise CLPError("Every price must be positive. Give each price divided by income.")
        for i, row in enumerate(table):
            if np.any(np.abs(table[:i] / row - 1).max(axis=1) <= _THIN):
                what = f"Budget {arms[i]!r}" if i < observed else "The counterfactual budget"
                raise CLPError(f"{what} repeats an earlier one. Give each budget once.")
        return cls(table, observed, arms, goods)

    @cached_property
    def patches(self) -> list[list[str]]:
        """The patches of each budget that have an interior, found by cutting with each in turn."""
        cells = [(j, "") for j in range(len(self.prices))]
        for i in range(len(self.prices)):
            costs = np.array([self._excess[j, i] for j, _ in cells])
            low, high = costs.min(axis=1), costs.max(axis=1)
            # Over a whole budget the extremes are at its corners. A cut one needs a program.
            hard = [
                c for c, (j, _) in enumerate(cells) if self._cuts[j, i] and self._cuts[j, :i].any()
            ]
            if hard:
                low[hard], high[hard] = self._extent([cells[c] for c in hard], costs[hard])
            sides = np.where(low >= -_THIN, "a", np.where(high <= _THIN, "b", "ab"))
            cells = [
                (j, name + letter)
                for (j, name), letters in zip(cells, sides.tolist(), strict=True)
                for letter in ("o" if j == i else letters)
            ]
            if (rows := sum(j < self.observed for j, _ in cells)) > MAX_ROWS:
                raise _too_large(rows, "rows")
        return [[name for j, name in cells if j == own] for own in range(len(self.prices))]

    def some_patches(self) -> list[list[str]]:
        """The patches that a few bundles of two goods fall in. No program is solved."""
        rng, found = np.random.default_rng(0), []
        for j in range(self.observed):
            first, second = rng.integers(len(self.goods), size=(2, 1000))
            weight = rng.random(len(first))
            gaps = (
                self._excess[j][:, first] * weight + self._excess[j][:, second] * (1 - weight)
            ).T
            letters = np.where(gaps > 0, "a", "b")[np.sum(np.abs(gaps) <= _THIN, axis=1) == 1]
            letters[:, j] = "o"
            found.append(sorted({"".join(row) for row in letters.tolist()}))
            if (rows := sum(map(len, found))) > MAX_ROWS:
                raise _too_large(rows, "rows")
        return found

    def demand(self, budget: int, good: int) -> tuple[dict[str, float], dict[str, float]]:
        """The least and the greatest quantity of a good on each patch of a budget."""
        names = self.patches[budget]
        share = np.tile(np.eye(len(self.goods))[good], (len(names), 1))
        shares = np.clip(self._extent([(budget, name) for name in names], share), 0, 1)
        low, high = np.sort(shares, axis=0) / self.prices[budget, good]
        return dict(zip(names, low, strict=True)), dict(zip(names, high, strict=True))

    @cached_property
    def _excess(self) -> Floats:
        """[j, i] @ w has the sign of p_i'y − 1, for the bundle y with budget shares w on j."""
        excess = self.prices[None] / self.prices[:, None] - 1
        excess[np.abs(excess) <= _THIN] = 0.0
        return excess / np.maximum(np.abs(excess).max(axis=2, keepdims=True), _THIN)

    @cached_property
    def _cuts(self) -> Any:
        return (self._excess.min(axis=2) < -_THIN) & (self._excess.max(axis=2) > _THIN)

    def _extent(self, cells: Sequence[tuple[int, str]], costs: Floats) -> tuple[Floats, Floats]:
        """The least and greatest costs'w on each cell. One block program serves them all."""
        blocks = []
        for j, name in cells:
            cuts = np.flatnonzero(self._cuts[j, : len(name)])
            blocks.append(
                -np.array([_SIGNS[name[i]] for i in cuts])[:, None] * self._excess[j, cuts]
            )
        walls = sparse.block_diag(blocks * 2, format="csr")
        objective = np.vstack([costs, -costs])
        solution = linprog(
            objective.ravel(),
            A_ub=walls,
            b_ub=np.zeros(walls.shape[0]),
            A_eq=sparse.kron(sparse.identity(len(objective)), np.ones((1, len(self.goods)))),
            b_eq=np.ones(len(objective)),
            method="highs-ds",
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        if not solution.success:
            raise CLPError(
                "The patches cannot be told apart, as some budgets nearly coincide. Merge those, "
                "or round the prices."
            )
        low, high = np.split((objective * solution.x.reshape(objective.shape)).sum(axis=1), 2)
        return low, -high


def _too_large(count: int, what: str) -> CLPError:
    """The searches stop as soon as they pass a limit, so `count` is a floor."""
    return CLPError(
        f"The design is too large: at least {count:,} {what}, where the limits are {MAX_TYPES:,} "
        f"types and {MAX_ROWS} rows. Use fewer budgets, or merge goods."
    )


def _by_name(values: Any, goods: Sequence[Any]) -> Any:
    """Put the goods of a Series or frame in order, if it uses their names."""
    labels = values.columns if isinstance(values, pd.DataFrame) else getattr(values, "index", None)
    if isinstance(labels, pd.Index) and all(good in labels for good in goods):
        named = len(labels) == len(goods) or all(isinstance(good, str) for good in goods)
        return values[list(goods)] if named else values
    return values


def _rational(patches: list[list[str]]) -> list[Type]:
    """Add one budget at a time, and drop a choice as soon as it closes a cycle.

    Every choice with no cycle has an extension with none, so the count never falls.
    """
    # A budget that no other crosses is inside or outside each of them, and closes no cycle.
    cut = [j for j, own in enumerate(patches) if len(own) > 1]
    below = [np.array([[name[i] == "b" for i in cut] for name in patches[j]]) for j in cut]
    picks = np.zeros((1, 0), dtype=int)
    # beats[t, a, b]: budget a could have bought what type t chose on budget b.
    beats = np.zeros((1, len(cut), 0), dtype=bool)
    for step, own in enumerate(below):
        worse = beats[:, step]
        while (more := (worse[:, :, None] & beats[:, :step]).any(axis=1) & ~worse).any():
            worse = worse | more
        kept, patch = np.nonzero(~(worse @ own[:, :step].T))
        if len(kept) > MAX_TYPES:
            raise _too_large(len(kept), "types")
        picks = np.column_stack([picks[kept], patch])
        beats = np.concatenate([beats[kept], own[patch][:, :, None]], axis=2)
    chosen = np.zeros((len(picks), len(patches)), dtype=int)
    chosen[:, cut] = picks
    return [tuple(own[i] for own, i in zip(patches, row, strict=True)) for row in chosen.tolist()]


def _demand(budgets: _Budgets, good: int) -> Target:
    low, high = budgets.demand(budgets.observed, good)
    return Target.between(lambda t: low[t[-1]], lambda t: high[t[-1]])


def _better_off(arms: Sequence[Any], rational: frozenset[Type]) -> dict[str, Target]:
    """Nothing is known of a person whose choices form a cycle: she may count either way."""

    @cache
    def superiors(t: Type, budget: int) -> frozenset[int]:
        direct = [i for i, letter in enumerate(t[budget]) if letter == "b"]
        return frozenset(direct).union(*(superiors(t, i) for i in direct))

    def share(j: int) -> Target:
        return Target.between(
            lambda t: t in rational and j in superiors(t, 0),
            lambda t: t not in rational or 0 not in superiors(t, j),
        )

    return {f"better off[{arms[j]}]": share(j) for j in range(1, len(arms))}
