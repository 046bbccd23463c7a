"""What estimates, limits and tests ask of a fit. Each way of finding duals is one subclass."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.fit import Fit
from clpmodels.lp import Program
from clpmodels.lp.arrays import distinct_rows
from clpmodels.problem import sharp

#: Where two independent vertices tie, a single split's variance is up to half again the usual one.
#: This factor on the standard error serves where the spread of the duals cannot be measured.
AT_A_TIE = 1.5**0.5
#: The most duals among which a rule picks.
MENU = 16


@dataclass(frozen=True, eq=False)
class Sums:
    """m means over the rows. A row's terms are ``signal @ cells.T + constants + rest``.

    Attributes
    ----------
    cells : (m, K)
    constants : (m,)
    rest : (n, m) or None
        Any part that is not the same sum of the signals in every row.
    duals
        From a mean's position to its dual on the design's rows, (k,) or (n, k).
    """

    cells: Floats
    constants: Floats
    rest: Floats | None = None
    duals: Callable[[int], Floats] | None = None

    def means(self, fit: Fit) -> Floats:
        fixed = self.cells @ fit.shares + self.constants
        return fixed if self.rest is None else fixed + fit.data.weights.mean(self.rest)

    def centred(self, fit: Fit, which: int | slice = slice(None)) -> Floats:
        """The rows' influence values, for one of the means or for all."""
        terms = fit.signals @ self.cells[which].T - self.cells[which] @ fit.shares
        if self.rest is None:
            return terms
        return terms + self.rest[:, which] - fit.data.weights.mean(self.rest[:, which])

    def loadings(self, fit: Fit) -> Floats:
        """A row for each mean, on the factors of `Loadings.of` and then on factors of their own."""
        if self.rest is None:
            return fit.loadings.of_sums(self.cells)
        return fit.loadings.of_several(self.centred(fit))


class Solver(ABC):
    """Upper bounds on q'β from one fit. A lower bound is minus the upper bound for −q."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        #: What searches over many q have found, for those who ask again.
        self.memo: dict[Any, Any] = {}

    @abstractmethod
    def bounded(self, q: Floats) -> bool:
        """Whether any dual is feasible."""

    @abstractmethod
    def duals(self, q: Floats, index: int) -> Floats:
        """The (n, k) duals in one split. No fold's predictions sway another fold's duals."""

    @abstractmethod
    def values(self, q: Floats) -> Floats:
        """Each row's term of the bound, averaged over the splits."""

    @abstractmethod
    def rivals(self, q: Floats) -> Sums:
        """Other valid bounds that may be the least, from duals that take no account of the rows."""

    def by_split(self, q: Floats) -> Floats:
        """The (splits, n) terms whose mean is `values`, or that alone if they are not apart."""
        return self.values(q)[None]

    def expect(self, objectives: Iterable[Floats]) -> None:  # noqa: B027
        """Be told which q will be asked for, and in what order, so as to solve them together."""

    def sigma(self, q: Floats) -> float:
        """The bound at the overall shares."""
        return sharp.sigma(self.fit.structure, q, self.fit.shares)

    def program(self, q: Floats) -> Program | None:
        """The linear program whose vertices the rows get, if that is how they get their duals."""
        return None

    def cells(self, q: Floats) -> Floats:
        """The (K,) weights that the rows' duals put on the cells, on average."""
        return self.fit.structure.to_cells(self.fit.data.weights.mean(self.duals(q, 0)))

    def fitted(self, q: Floats) -> Floats:
        """Each row's bound at its own predictions, averaged over the splits."""
        fit = self.fit
        terms = [
            np.sum(self.duals(q, index) * fit.structure.to_rows(split.predicted)[fit.unit], axis=1)
            for index, split in enumerate(fit.splits)
        ]
        return np.mean(terms, axis=0)

    def menu(self, q: Floats, shares: Floats) -> Sums:
        """A few duals that take no account of the rows.

        They hold the best at the first of (J, K) shares, and the best at most of the others.
        """
        structure = self.fit.structure
        if (program := self.program(q)) is None:
            return self.rivals(q)
        if (duals := program.vertices(MENU)) is None:
            duals = program.duals(structure.to_rows(shares))
            first, which = distinct_rows((duals / (np.abs(duals).max() or 1.0)).round(8) + 0.0)
            use = np.bincount(which) + len(which) * (first == 0)
            duals = duals[first[np.argsort(-use, kind="stable")[:MENU]]]
        return Sums(structure.to_cells(duals), np.zeros(len(duals)))

    def inflation(self, q: Floats, se: float) -> float:
        """The factor by which the usual standard error `se` of one split's bound falls short."""
        return AT_A_TIE if se else 1.0

    def subgroup(self, rows: Ints) -> Fit:
        """The fit of some rows. Unless it is pooled, they keep their duals."""
        return self.fit.take(rows)

    def inequalities(self) -> tuple[Sums, list[str]] | None:
        """Means that the design holds at zero or more, and their names, if not those of its A."""
        return None
