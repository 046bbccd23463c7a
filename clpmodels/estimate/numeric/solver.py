"""The solver of a numeric outcome: closed forms where it knows them, and else the program."""

from collections.abc import Callable, Iterable
from functools import cache, cached_property, partial

import numpy as np

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.estimate.instability import TIE_REACH, Probes, inflation
from clpmodels.estimate.interface import AT_A_TIE, MENU, Solver, Sums
from clpmodels.estimate.numeric.families import Families, families
from clpmodels.estimate.numeric.family import Family
from clpmodels.estimate.numeric.pair import Pairs
from clpmodels.estimate.numeric.rows import Dual, Rows, dot
from clpmodels.estimate.solver import LinearSolver
from clpmodels.lp import Program
from clpmodels.problem.orderings import ROW_BY_ROW, has_paths, has_responses, orderings
from clpmodels.problem.structure import Structure


def numeric_solver(fit: Fit) -> Solver:
    """The closed forms smooth no duals."""
    known = _is_known(fit.structure) and fit.smoothing is None
    return NumericSolver(fit) if known else LinearSolver(fit)


def _is_known(structure: Structure) -> bool:
    return bool(has_paths(structure) or has_responses(structure) or structure.selection)


class NumericSolver(Solver):
    """Each row gets the member of a family that is best at its predicted law."""

    def __init__(self, fit: Fit, structure: Structure | None = None) -> None:
        """The families are those of `structure`, if it is not the fit's own."""
        super().__init__(fit)
        self._linear, self._structure = LinearSolver(fit), structure or fit.structure
        self._probes = cache(partial(Probes, fit))
        #: The coefficients that the program takes.
        self._table: Callable[[Floats], Floats] = np.asarray

    @cached_property
    def _families(self) -> Families:
        return families(self._structure)

    def family(self, q: Floats) -> Family | None:
        return self._families.of(q) if _is_known(self._structure) else None

    def expect(self, objectives: Iterable[Floats]) -> None:
        self._linear.expect(self._table(q) for q in objectives if not self.family(q))

    def bounded(self, q: Floats) -> bool:
        return bool(np.all(np.isfinite(q)))

    def program(self, q: Floats) -> Program | None:
        return None if self.family(q) else self._linear.program(self._table(q))

    def duals(self, q: Floats, index: int) -> Floats:
        if (family := self.family(q)) is None:
            return self._linear.duals(self._table(q), index)
        duals = self._on_rows(family, self._dual(family, q, index), q)
        return np.broadcast_to(duals, (len(self.fit.unit), duals.shape[1]))

    def values(self, q: Floats) -> Floats:
        return self.by_split(q).mean(axis=0)

    def by_split(self, q: Floats) -> Floats:
        if (family := self.family(q)) is None:
            return self._linear.by_split(self._table(q))
        splits = enumerate(self.fit.splits)
        return np.array([self._terms(self._dual(family, q, i), s.signals) for i, s in splits])

    def cells(self, q: Floats) -> Floats:
        return super().cells(q) if self.family(q) else self._linear.cells(self._table(q))

    def sigma(self, q: Floats) -> float:
        if (family := self.family(q)) is None:
            return self._linear.sigma(self._table(q))
        return float(
            self.fit.data.weights.mean(self._terms(self._pooled(family), self.fit.signals))
        )

    def rivals(self, q: Floats) -> Sums:
        if (family := self.family(q)) is None:
            return self._linear.rivals(self._table(q))
        fit, rows = self.fit, self._rows
        duals = family.rivals(fit.shares, fit.loadings.signals, rows)
        constants = np.zeros(len(duals)) + family.optimism(fit.shares, fit.loadings.signals)
        cells = np.vstack([dual.cells for dual in duals])

        def on_rows(i: int) -> Floats:
            return self._on_rows(family, duals[i], q)[:1]

        if rows is None or duals[0].exact is None:
            return Sums(cells, constants, None, on_rows)
        rest = cells @ fit.data.response.T
        for row, dual in zip(rest, duals, strict=True):
            row[:] = rows.summed(dual.exact - row)
        return Sums(cells, constants, rest.T, on_rows)

    def fitted(self, q: Floats) -> Floats:
        if (family := self.family(q)) is None:
            return self._linear.fitted(self._table(q))
        splits, unit = enumerate(self.fit.splits), self.fit.unit
        return np.mean(
            [dot(self._dual(family, q, i).cells, s.predicted[unit]) for i, s in splits], axis=0
        )

    def menu(self, q: Floats, shares: Floats) -> Sums:
        if (family := self.family(q)) is None:
            return self._linear.menu(self._table(q), shares)
        duals = [family.best(b[None], self._rows) for b in shares[: 1 if family.fixed else MENU]]
        cells, signals = np.vstack([dual.cells[:1] for dual in duals]), self.fit.signals
        terms = np.column_stack([self._terms(dual, signals) for dual in duals])
        return Sums(cells, np.zeros(len(cells)), terms - signals @ cells.T)

    def inflation(self, q: Floats, se: float) -> float:
        if (family := self.family(q)) is None:
            return self._linear.inflation(self._table(q), se)
        if family.fixed or se == 0 or len(self.fit.probe) == 0:
            return 1.0 if family.fixed else super().inflation(q, se)
        # With no distant tie to find, the shares are shifted by just their own error.
        probes = self._probes(1.0 if family.convex else TIE_REACH)
        return inflation(probes.added(family.best(probes.shares, None).cells), se)

    def inequalities(self) -> tuple[Sums, list[str]] | None:
        """The orderings at the overall shares, and the one that each row is predicted to break."""
        if (found := orderings(self.fit.structure)) is None:
            return None
        fit, (cells, names) = self.fit, found
        terms = np.zeros(len(fit.unit))
        for split in fit.splits if names and not fit.pooled else ():
            slack = split.predicted @ cells.T
            worst, broken = slack.argmin(axis=1)[fit.unit], slack.min(axis=1)[fit.unit] < -1e-9
            terms += broken * dot(cells[worst], split.signals) / len(fit.splits)
        if not terms.any():
            return Sums(cells, np.zeros(len(cells))), names
        # On the boundary every row is at a tie, where the usual standard error falls short.
        mean, rest = fit.data.weights.mean(terms), np.zeros((len(terms), len(cells) + 1))
        rest[:, -1] = mean + AT_A_TIE * (terms - mean)
        cells = np.vstack([cells, np.zeros_like(fit.shares)])
        return Sums(cells, np.zeros(len(cells)), rest), [*names, ROW_BY_ROW]

    @cached_property
    def _rows(self) -> Rows | None:
        """None if the duals are linear between the knots, or every outcome is at one."""
        reader, between = self._families.reader, self._families.axis.filled.any()
        return (
            Rows.of(self.fit, reader.cell_values) if between and isinstance(reader, Pairs) else None
        )

    @cached_property
    def _rows_are_units(self) -> bool:
        return np.array_equal(self.fit.unit, np.arange(len(self.fit.splits[0].guide)))

    def _dual(self, family: Family, q: Floats, index: int) -> Dual:
        if self.fit.pooled:
            return self._pooled(family)
        guide = self.fit.splits[index].guide_for(q)
        return family.best(guide if self._rows_are_units else guide[self.fit.unit], self._rows)

    def _on_rows(self, family: Family, dual: Dual, q: Floats) -> Floats:
        """Its values at the knots, on the design's rows. It has no use for any restriction."""
        own = dual.by_row(self._families.to_rows(family, dual.knots, q))
        extra = len(self.fit.structure.senses)
        return np.pad(own, [(0, 0), (0, extra)]) if extra else own

    def _pooled(self, family: Family) -> Dual:
        duals, mean = family.pooled(self.fit.shares, self._rows), self.fit.data.weights.mean
        values = np.array([mean(self._terms(dual, self.fit.signals)) for dual in duals])
        return duals[np.argmax(values <= values.min() + 1e-13 * np.abs(duals[0].cells).max())]

    def _terms(self, dual: Dual, signals: Floats) -> Floats:
        return dual.terms(signals, self.fit.data.response, self._rows)
