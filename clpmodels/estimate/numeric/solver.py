"""The solver of a numeric outcome: closed forms where it knows them, and else the program."""

from functools import cached_property
from typing import Any

import numpy as np

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.estimate.interface import Solver, Sums
from clpmodels.estimate.numeric.family import Additive, Family
from clpmodels.estimate.numeric.pair import Pair, Pairs
from clpmodels.estimate.numeric.rows import Dual, Rows, dot
from clpmodels.estimate.numeric.sorting import Products, supermodular
from clpmodels.estimate.numeric.steps import Threshold, diagonal, staircase
from clpmodels.estimate.numeric.trimming import Trimming
from clpmodels.estimate.solver import LinearSolver
from clpmodels.lp import Program
from clpmodels.outcomes.numeric import Continuous, Values
from clpmodels.outcomes.payoff import Form
from clpmodels.outcomes.terms import Step

_KEPT = 32


def numeric_solver(fit: Fit) -> Solver:
    """The closed forms need types that are an outcome, or none, for each arm."""
    paths = set(fit.structure.outcome.reads) <= {"selection", "outcome"} and fit.structure.M is None
    return NumericSolver(fit) if paths and fit.smoothing is None else LinearSolver(fit)


def family_of(pair: Pair) -> Family | None:
    """The family of duals that holds the best one for a target, if it is a known one."""
    curves, joint = pair.curves(), pair.joint
    if len(pair.table) > pair.m:
        plain = curves is not None and not joint and np.isfinite(pair.table[-1, -1])
        return Trimming(pair, curves) if curves and plain else None
    if curves is None:
        return None if pair.terms else staircase(pair) or diagonal(pair) or supermodular(pair)
    if len(joint) > 1:
        return None
    for term, weight in joint.items():
        rest = Threshold(pair, term, weight) if isinstance(term, Step) else Products(pair, weight)
        return Additive(pair, curves, rest)
    return Additive(pair, curves)


class NumericSolver(Solver):
    """Each row gets the member of a family that is best at its predicted law."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        outcome = fit.structure.outcome
        assert isinstance(outcome, Values | Continuous)
        self._axis, self._linear = outcome.axis, LinearSolver(fit)
        self._pairs = Pairs(fit.structure, outcome.axis)
        self._families: dict[Any, Family | None] = {}

    def family(self, q: Floats) -> Family | None:
        if q.ndim == 2 or not np.isfinite(q).all():
            return None
        if (key := Form.of(q).key) not in self._families:
            if len(self._families) >= _KEPT:
                del self._families[next(iter(self._families))]
            ways = [True, False] if Form.of(q).terms else [False]
            pairs = (self._pairs.of(q, with_terms=way) for way in ways)
            self._families[key] = next(filter(None, map(family_of, filter(None, pairs))), None)
        return self._families[key]

    def bounded(self, q: Floats) -> bool:
        return bool(np.all(np.isfinite(q)))

    def program(self, q: Floats) -> Program | None:
        return None if self.family(q) else self._linear.program(np.asarray(q))

    def duals(self, q: Floats, index: int) -> Floats:
        if (family := self.family(q)) is None:
            return self._linear.duals(np.asarray(q), index)
        knots = self._dual(family, index).knots
        return np.broadcast_to(knots, (len(self.fit.unit), knots.shape[1]))

    def values(self, q: Floats) -> Floats:
        if (family := self.family(q)) is None:
            return self._linear.values(np.asarray(q))
        splits = enumerate(self.fit.splits)
        return np.mean([self._terms(self._dual(family, i), s.signals) for i, s in splits], axis=0)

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
        fit = self.fit
        duals = family.rivals(fit.shares, self._rows)
        constants = np.full(len(duals), family.optimism(fit.shares, fit.loadings.signals))
        cells = np.vstack([dual.cells for dual in duals])
        if self._rows is None or duals[0].exact is None:
            return Sums(cells, constants)
        rest = [dual.rest(fit.data.response, self._rows) for dual in duals]
        return Sums(cells, constants, np.transpose(rest))

    def inflation(self, q: Floats, se: float) -> float:
        if (family := self.family(q)) is None:
            return self._linear.inflation(np.asarray(q), se)
        return 1.0 if family.fixed else super().inflation(q, se)

    @cached_property
    def _rows(self) -> Rows | None:
        """None if every outcome is at a knot."""
        return Rows.of(self.fit, self._pairs.cell_values) if self._axis.filled.any() else None

    def _dual(self, family: Family, index: int) -> Dual:
        if self.fit.pooled:
            return self._pooled(family)
        return family.best(self.fit.splits[index].guide[self.fit.unit], self._rows)

    def _pooled(self, family: Family) -> Dual:
        duals, mean = family.pooled(self.fit.shares, self._rows), self.fit.data.weights.mean
        values = np.array([mean(self._terms(dual, self.fit.signals)) for dual in duals])
        return duals[np.argmax(values <= values.min() + 1e-13 * np.abs(duals[0].cells).max())]

    def _terms(self, dual: Dual, signals: Floats) -> Floats:
        rest = self._rows and dual.rest(self.fit.data.response, self._rows)
        return dot(dual.cells, signals) + (0.0 if rest is None else rest)
