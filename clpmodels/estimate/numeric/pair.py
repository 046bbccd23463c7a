"""A target as a function of the outcomes in two arms."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.outcomes.knots import Axis
from clpmodels.outcomes.payoff import Form
from clpmodels.outcomes.terms import Term
from clpmodels.problem.orderings import ranked_cells
from clpmodels.problem.structure import Structure

#: Differences below this multiple of the largest coefficient are rounding error.
ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Curve:
    """A function of one outcome: linear between its `values` at the knots, plus some terms."""

    axis: Axis
    values: Floats
    terms: tuple[tuple[Term, float], ...] = ()

    def __call__(self, y: Floats) -> Floats:
        linear = np.interp(y, self.axis.knots, self.values)
        return sum((weight * term.at(self.axis, y, y) for term, weight in self.terms), linear)


@dataclass(frozen=True, eq=False)
class Pair:
    """A target on m knots in each of two `arms`, out of K cells.

    Attributes
    ----------
    cells : (2, m) or (2, m + 1)
        Each arm's cells: the knots, and then the one whose outcome is unseen.
    table : (m, m) or (m + 1, m + 1)
        The coefficients, apart from the terms. They are −∞ where no type is allowed.
    terms
        With their coefficients, for the types whose outcome is seen in both arms.
    """

    axis: Axis
    arms: tuple[int, int]
    cells: Ints
    size: int
    table: Floats
    terms: dict[Term, float]

    @property
    def m(self) -> int:
        return len(self.axis.knots)

    @property
    def block(self) -> Floats:
        """The table where both outcomes are seen."""
        return self.table[: self.m, : self.m]

    @property
    def tolerance(self) -> float:
        return ROUNDING * float(np.abs(self.table[np.isfinite(self.table)]).max())

    @property
    def joint(self) -> dict[Term, float]:
        """The terms that hold both outcomes."""
        return {term: weight for term, weight in self.terms.items() if term.first != term.second}

    def curves(self) -> tuple[Curve, Curve] | None:
        """All but the joint terms as a sum of a function of each outcome, if they are one."""
        block, middle = self.block, self.m // 2
        parts = block[:, middle], block[middle] - block[middle, middle]
        if np.abs(block - parts[0][:, None] - parts[1]).max() > self.tolerance:
            return None
        first, second = (
            Curve(self.axis, part, tuple(t for t in self.terms.items() if _alone(t[0], arm)))
            for arm, part in zip(self.arms, parts, strict=True)
        )
        return first, second

    def spread(self, first: Floats, second: Floats) -> Floats:
        """The two arms' (n, cells) values among all K cells."""
        whole = np.zeros((len(first), self.size))
        whole[:, self._span(0)], whole[:, self._span(1)] = first, second
        return whole

    def laws(self, shares: Floats) -> tuple[Floats, Floats]:
        """The two arms' parts of (n, K) shares."""
        return shares[:, self._span(0)], shares[:, self._span(1)]

    def _span(self, side: int) -> slice | Ints:
        cells = self.cells[side]
        return slice(cells[0], cells[-1] + 1) if np.all(np.diff(cells) == 1) else cells


class Pairs:
    """Reads the targets of a design in which a type is an outcome, or none, for each arm."""

    def __init__(self, structure: Structure, axis: Axis) -> None:
        self._axis, self._cells = axis, ranked_cells(structure)
        #: Each cell's knot, or NaN if its outcome is unseen.
        self.cell_values = np.full(self._cells.size, np.nan)
        self.cell_values[self._cells[:, : len(axis.knots)]] = axis.knots
        self._states = np.array([structure.A[cells].argmax(axis=0) for cells in self._cells])

    def of(self, q: Floats, *, with_terms: bool) -> Pair | None:
        """The target with its terms kept apart, or as a table alone; None if it needs more arms."""
        form = Form.of(q)
        table, terms = (form.rest[1], form.terms) if with_terms else (np.asarray(q), {})
        m, size = len(self._axis.knots), self._cells.shape[1]
        for arms in combinations(range(len(self._cells)), 2):
            i, j = self._states[list(arms)]
            both = (i < m) & (j < m)
            pair = Pair(self._axis, arms, self._cells[list(arms)], self._cells.size, table, {})
            grid = np.full((size, size), -np.inf)
            grid[i, j] = table
            fits = np.abs(grid[i, j] - table).max() <= pair.tolerance and all(
                {term.first, term.second} <= set(arms)
                and np.array_equal(weights, weights[both.argmax()] * both)
                for term, weights in terms.items()
            )
            if fits and np.isfinite(grid[:m, :m]).all():
                own = {term: float(weights[both.argmax()]) for term, weights in terms.items()}
                return replace(pair, table=grid, terms=own)
        return None


def _alone(term: Term, arm: int) -> bool:
    return term.first == term.second == arm
