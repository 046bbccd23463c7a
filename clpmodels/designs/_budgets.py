"""Linear budgets, and the patches that they cut each other into.

A patch is named by a letter for each budget: it lies on (o), above (a) or below (b) that budget.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

from clpmodels._typing import Floats
from clpmodels.exceptions import CLPError
from clpmodels.labels import plain
from clpmodels.problem.shares import as_numbers
from clpmodels.problem.structure import MAX_ROWS, MAX_TYPES

SIGNS = {"a": 1, "o": 0, "b": -1}
#: Relative differences in cost below this are rounding, and cut off no patch.
THIN = 1e-9


def too_large(count: int, what: str) -> CLPError:
    """The searches stop as soon as they pass a limit, so `count` is a floor."""
    return CLPError(
        f"The design is too large: at least {count:,} {what}, where the limits are {MAX_TYPES:,} "
        f"types and {MAX_ROWS} rows. Use fewer budgets, or merge goods."
    )


def by_name(values: Any, goods: Sequence[Any]) -> Any:
    """Put the goods of a Series or frame in order, if it uses their names."""
    labels = values.columns if isinstance(values, pd.DataFrame) else getattr(values, "index", None)
    if isinstance(labels, pd.Index) and all(good in labels for good in goods):
        named = len(labels) == len(goods) or all(isinstance(good, str) for good in goods)
        return values[list(goods)] if named else values
    return values


@dataclass(frozen=True, eq=False)
class Budgets:
    """The budgets p'y = 1. The first `observed` rows of `prices` are arms."""

    prices: Floats
    observed: int
    arms: tuple[Any, ...]
    goods: tuple[Any, ...]

    @classmethod
    def read(cls, prices: Any, counterfactual: Any) -> "Budgets":
        table = as_numbers(prices, "prices")
        if table.ndim != 2 or table.shape[1] < 2 or len(table) < 1 + (counterfactual is None):
            raise CLPError(
                f"prices has shape {table.shape}. Give a row for each of two or more budgets, and "
                "a column for each of two or more goods."
            )
        observed, n_goods = table.shape
        if observed > MAX_ROWS:
            raise too_large(observed, "rows")
        frame = prices if isinstance(prices, pd.DataFrame) else pd.DataFrame(table)
        arms, goods = plain(list(frame.index)), plain(list(frame.columns))
        if len(set(arms)) < observed or len(set(goods)) < n_goods:
            raise CLPError("prices repeats the name of a budget or of a good. Name each once.")
        if counterfactual is not None:
            extra = as_numbers(by_name(counterfactual, goods), "counterfactual")
            if extra.shape not in ((n_goods,), (1, n_goods)):
                raise CLPError(f"counterfactual must be one price for each of {n_goods} goods.")
            table = np.vstack([table, extra])
        if table.min() <= 0:
            raise CLPError("Every price must be positive. Give each price divided by income.")
        for i, row in enumerate(table):
            if np.any(np.abs(table[:i] / row - 1).max(axis=1) <= THIN):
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
            sides = np.where(low >= -THIN, "a", np.where(high <= THIN, "b", "ab"))
            cells = [
                (j, name + letter)
                for (j, name), letters in zip(cells, sides.tolist(), strict=True)
                for letter in ("o" if j == i else letters)
            ]
            if (rows := sum(j < self.observed for j, _ in cells)) > MAX_ROWS:
                raise too_large(rows, "rows")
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
            letters = np.where(gaps > 0, "a", "b")[np.sum(np.abs(gaps) <= THIN, axis=1) == 1]
            letters[:, j] = "o"
            found.append(sorted({"".join(row) for row in letters.tolist()}))
            if (rows := sum(map(len, found))) > MAX_ROWS:
                raise too_large(rows, "rows")
        return found

    def demand(self, budget: int, good: int) -> tuple[dict[str, float], dict[str, float]]:
        """The least and the greatest quantity of a good on each patch of a budget."""
        names = self.patches[budget]
        share = np.tile(np.eye(len(self.goods))[good], (len(names), 1))
        ends = np.clip(self._extent([(budget, name) for name in names], share), 0, 1)
        low, high = np.sort(ends, axis=0) / self.prices[budget, good]
        return dict(zip(names, low, strict=True)), dict(zip(names, high, strict=True))

    @cached_property
    def _excess(self) -> Floats:
        """[j, i] @ w has the sign of p_i'y − 1, for the bundle y with budget shares w on j."""
        excess = self.prices[None] / self.prices[:, None] - 1
        excess[np.abs(excess) <= THIN] = 0.0
        return excess / np.maximum(np.abs(excess).max(axis=2, keepdims=True), THIN)

    @cached_property
    def _cuts(self) -> Any:
        return (self._excess.min(axis=2) < -THIN) & (self._excess.max(axis=2) > THIN)

    def _extent(self, cells: Sequence[tuple[int, str]], costs: Floats) -> tuple[Floats, Floats]:
        """The least and greatest costs'w on each cell. One block program serves them all."""
        blocks = []
        for j, name in cells:
            cuts = np.flatnonzero(self._cuts[j, : len(name)])
            blocks.append(
                -np.array([SIGNS[name[i]] for i in cuts])[:, None] * self._excess[j, cuts]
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
