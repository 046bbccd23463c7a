"""Duals that are vertices of the design's linear program."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.fit import Fit
from clpmodels.estimate.duals import Dual, cheapest
from clpmodels.estimate.family import MENU, Family, PlugIn, around
from clpmodels.estimate.sums import Sums
from clpmodels.lp import Program, System
from clpmodels.lp.arrays import distinct_rows, spread
from clpmodels.problem import sharp
from clpmodels.problem.structure import Structure

#: Bootstrap draws that stand in for a list of the vertices, and those of the default if its
#: program is too large to solve for every unit.
_DRAWS, _FEW_DRAWS = 256, 64
#: With this many types, a list that is not quick to make is seldom worth its time.
_LISTED_TYPES = 100
#: The probes whose programs are solved. The others take the best vertex that is known by then.
_SOLVED_PROBES = 64


class Vertices(PlugIn):
    """Each unit gets the best vertex of the program of `structure`, which is as a rule the fit's.

    With `solved`, only so many programs of each fold are, and each unit takes the best of those.
    """

    program: Program

    def __init__(
        self, fit: Fit, q: Floats, structure: Structure | None = None, solved: int | None = None
    ) -> None:
        super().__init__(fit, q)
        self._structure, self._solved = structure or fit.structure, solved
        self.program = self._structure.system.program(q)
        self._known: dict[int, Dual] = {}

    def bounded(self) -> bool:
        return self._structure.complete or self.program.bounded

    def sigma(self) -> float:
        return sharp.sigma(self._structure, self.q, self.fit.shares)

    def dual(self, index: int) -> Dual:
        if index not in self._known:
            self._known[index] = super().dual(index)
        return self._known[index]

    def best(self, shares: Floats, folds: list[Ints] | None = None) -> Dual:
        b = self._structure.to_rows(shares)
        if not (folds and self._solved and max(map(len, folds)) > self._solved):
            found = self.program.solve(b)
            return self._of(found.vertices, found.index)
        solved = [fold[spread(len(fold))[: self._solved]] for fold in folds]
        table = self.program.duals(b[np.concatenate(solved)])
        pick, start = np.empty(len(b), dtype=np.intp), 0
        for fold, own in zip(folds, solved, strict=True):
            pick[fold] = start + cheapest(b[fold], table[start : start + len(own)])
            start += len(own)
        return self._of(table, pick)

    def at_probes(self, shares: Floats) -> Dual:
        if self.program.listed:
            return self.best(shares)
        known = self.dual(0).table
        if 16 * len(known) > len(self.fit.splits[0].fold) and not self._solved:
            return self.best(shares)  # the units share few vertices, and so would the probes
        table = np.vstack([known, self.best(shares[spread(len(shares))[:_SOLVED_PROBES]]).table])
        return self._of(table, cheapest(self._structure.to_rows(shares), table))

    def candidates(self) -> Sums:
        return self._candidates

    def menu(self, shares: Floats) -> Sums:
        if (duals := self.program.vertices(MENU)) is None:
            duals = self.program.duals(self._structure.to_rows(shares))
            first, which = distinct_duals(duals)
            use = np.bincount(which) + len(which) * (first == 0)
            duals = duals[first[np.argsort(-use, kind="stable")[:MENU]]]
        return Sums.of(self._structure.to_cells(duals))

    @cached_property
    def _candidates(self) -> Sums:
        draws = _FEW_DRAWS if self._solved and self.fit.selects else _DRAWS
        duals = plausible(self.fit, self.program, self._structure.to_rows, draws)
        return Sums.of(self._structure.to_cells(duals), duals.__getitem__)

    def _of(self, table: Floats, pick: Ints | None) -> Dual:
        return Dual(table, weights=self._structure.to_cells(table), pick=pick)


def plausible(
    fit: Fit, program: Program, to_rows: Callable[[Floats], Floats], draws: int = _DRAWS
) -> Floats:
    """A program's vertices, or if they are many, those optimal in draws around the shares."""
    thorough = len(fit.structure.types) < _LISTED_TYPES or program.listed
    if thorough and (vertices := program.vertices()) is not None:
        return vertices
    found = program.solve(to_rows(around(fit.shares, fit.loadings.signals, draws)))
    return found.vertices[distinct_duals(found.vertices)[0]]


def distinct_duals(duals: Floats) -> tuple[Ints, Ints]:
    """The first of each set of duals that differ by rounding alone, and each one's set."""
    return distinct_rows((duals / (np.abs(duals).max() or 1.0)).round(8) + 0.0)


class ByRow(Family):
    """The vertices of (n, d) coefficients, which give each row a program of its own."""

    def __init__(self, fit: Fit, q: Floats, structure: Structure) -> None:
        super().__init__(fit, q)
        self._structure = structure

    def terms(self, index: int) -> Floats:
        cells = self._structure.to_cells(self.duals(index))
        return self.fit.splits[index].signals.dot(cells, np.arange(len(cells)))

    def duals(self, index: int) -> Floats:
        fit, split, structure = self.fit, self.fit.splits[index], self._structure
        b, q = structure.to_rows(split.plug_in[split.unit]), self.q[fit.data.origin]
        duals = structure.system.varying_duals(q, b)
        return self._held_overall(q, b, duals) if fit.pooled and structure.senses else duals

    def _held_overall(self, q: Floats, b: Floats, duals: Floats) -> Floats:
        """Duals with one multiplier for all the rows on each restriction.

        Multipliers of their own would impose it on each kind of row, and a pooled fit assumes it
        only of the whole. Any common one is valid. Zero, their mean and the largest are tried.
        """
        A, mean = self._structure.A, self.fit.data.weights.mean
        own = A.shape[0] - len(self._structure.senses)
        if np.isnan(wanted := duals[:, own:]).any():
            return duals
        largest = np.take_along_axis(wanted, np.abs(wanted).argmax(axis=0)[None], axis=0)[0]
        free, tried = System(A[:own]), []
        for common in (0 * largest, mean(wanted), largest):
            found = free.varying_duals(q - common @ A[own:], b[:, :own])
            tried.append(np.hstack([found, np.tile(common, (len(q), 1))]))
        return min(tried, key=lambda nu: np.nan_to_num(mean(np.sum(nu * b, axis=1)), nan=np.inf))
