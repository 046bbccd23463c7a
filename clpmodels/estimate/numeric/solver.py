"""The solver of a numeric outcome: closed forms where it knows them, and else the program."""

from collections.abc import Iterable
from functools import cache, cached_property, partial

import numpy as np

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.estimate.instability import TIE_REACH, Probes, inflation
from clpmodels.estimate.interface import MAX_INFLATION, MENU, Solver, Sums
from clpmodels.estimate.numeric.families import families
from clpmodels.estimate.numeric.family import Family
from clpmodels.estimate.numeric.pair import Pairs
from clpmodels.estimate.numeric.rows import Dual, Rows, dot
from clpmodels.estimate.solver import LinearSolver
from clpmodels.lp import Program
from clpmodels.problem.orderings import ROW_BY_ROW, has_paths, has_responses, orderings


def numeric_solver(fit: Fit) -> Solver:
    """The closed forms know the presets' own types, and smooth no duals."""
    structure = fit.structure
    known = has_paths(structure) or has_responses(structure) or structure.selection
    return NumericSolver(fit) if known and fit.smoothing is None else LinearSolver(fit)


class NumericSolver(Solver):
    """Each row gets the member of a family that is best at its predicted law."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self._linear, self._families = LinearSolver(fit), families(fit.structure)
        self.family, self._probes = self._families.of, cache(partial(Probes, fit))

    def expect(self, objectives: Iterable[Floats]) -> None:
        self._linear.expect(np.asarray(q) for q in objectives if not self.family(q))

    def bounded(self, q: Floats) -> bool:
        return bool(np.all(np.isfinite(q)))

    def program(self, q: Floats) -> Program | None:
        return None if self.family(q) else self._linear.program(np.asarray(q))

    def duals(self, q: Floats, index: int) -> Floats:
        if (family := self.family(q)) is None:
            return self._linear.duals(np.asarray(q), index)
        dual = self._dual(family, q, index)
        duals = dual.by_row(self._families.to_rows(family, dual.knots, q))
        return np.broadcast_to(duals, (len(self.fit.unit), duals.shape[1]))

    def values(self, q: Floats) -> Floats:
        if (family := self.family(q)) is None:
            return self._linear.values(np.asarray(q))
        splits = enumerate(self.fit.splits)
        terms = [self._terms(self._dual(family, q, i), split.signals) for i, split in splits]
        return np.mean(terms, axis=0)

    def cells(self, q: Floats) -> Floats:
        return super().cells(q) if self.family(q) else self._linear.cells(np.asarray(q))

    def sigma(self, q: Floats) -> float:
        if (family := self.family(q)) is None:
            return super().sigma(np.asarray(q))
        return float(
            self.fit.data.weights.mean(self._terms(self._pooled(family), self.fit.signals))
        )

    def rivals(self, q: Floats) -> Sums:
        if (family := self.family(q)) is None:
            return self._linear.rivals(np.asarray(q))
        fit, rows = self.fit, self._rows
        duals = family.rivals(fit.shares, fit.loadings.signals, rows)
        constants = np.zeros(len(duals)) + family.optimism(fit.shares, fit.loadings.signals)
        cells = np.vstack([dual.cells for dual in duals])
        if rows is None or duals[0].exact is None:
            return Sums(cells, constants)
        rest = cells @ fit.data.response.T
        for row, dual in zip(rest, duals, strict=True):
            row[:] = rows.summed(dual.exact - row)
        return Sums(cells, constants, rest.T)

    def fitted(self, q: Floats) -> Floats:
        if (family := self.family(q)) is None:
            return self._linear.fitted(np.asarray(q))
        splits, unit = enumerate(self.fit.splits), self.fit.unit
        return np.mean(
            [dot(self._dual(family, q, i).cells, s.predicted[unit]) for i, s in splits], axis=0
        )

    def menu(self, q: Floats, shares: Floats) -> Sums:
        if (family := self.family(q)) is None:
            return self._linear.menu(np.asarray(q), shares)
        duals = [family.best(b[None], self._rows) for b in shares[: 1 if family.fixed else MENU]]
        cells, signals = np.vstack([dual.cells[:1] for dual in duals]), self.fit.signals
        terms = np.column_stack([self._terms(dual, signals) for dual in duals])
        return Sums(cells, np.zeros(len(cells)), terms - signals @ cells.T)

    def inflation(self, q: Floats, se: float) -> float:
        if (family := self.family(q)) is None:
            return self._linear.inflation(np.asarray(q), se)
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
        rest[:, -1] = mean + MAX_INFLATION * (terms - mean)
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

    def _pooled(self, family: Family) -> Dual:
        duals, mean = family.pooled(self.fit.shares, self._rows), self.fit.data.weights.mean
        values = np.array([mean(self._terms(dual, self.fit.signals)) for dual in duals])
        return duals[np.argmax(values <= values.min() + 1e-13 * np.abs(duals[0].cells).max())]

    def _terms(self, dual: Dual, signals: Floats) -> Floats:
        return dual.terms(signals, self.fit.data.response, self._rows)
