"""The solver of a restricted design with a continuous outcome.

The program on the knots knows the restrictions, but not where a value lies between two knots. The
closed forms know that, and stay feasible with a multiplier of zero on each restriction. So each
row takes the better of the two at its prediction.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from clpmodels._typing import Bools, Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.estimate.interface import Solver, Sums
from clpmodels.estimate.numeric.family import Family, cheapest
from clpmodels.estimate.numeric.rows import Dual, dot
from clpmodels.estimate.numeric.solver import NumericSolver
from clpmodels.estimate.solver import LinearSolver
from clpmodels.lp import Solution, solve_all
from clpmodels.lp.arrays import spread
from clpmodels.lp.recent import Recent
from clpmodels.outcomes.numeric import Continuous
from clpmodels.problem.sides import sides_of
from clpmodels.problem.structure import Structure

#: The units of a fold whose programs are solved.
SOLVED = 24


def restricted_solver(fit: Fit) -> Solver:
    """Where each state is a value or a bin, the program loses nothing."""
    between = isinstance(fit.structure.outcome, Continuous) and fit.smoothing is None
    return RestrictedSolver(fit) if between else LinearSolver(fit)


@lru_cache(maxsize=2)
def _unrestricted(structure: Structure) -> Structure:
    own = slice(len(structure.rows) - len(structure.senses))
    M = None if structure.direct or structure.M is None else structure.M[own]
    return replace(
        structure, A=structure.A[own], M=M, rows=structure.rows[own], senses=(), stepped=()
    )


class _Shortlisted(LinearSolver):
    """The program is solved for a few units of each fold, and each unit takes the best of those."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self._found: Recent[tuple[int, bytes], Solution] = Recent(2**26)

    def solution(self, q: Floats, index: int) -> Solution:
        split, key = self.fit.splits[index], (index, (q + 0.0).tobytes())
        if max(map(len, split.blocks)) <= SOLVED:
            return super().solution(q, index)
        if (found := self._found.get(key)) is None:
            b = self.fit.structure.to_rows(split.guide)
            few = [block[spread(len(block))[:SOLVED]] for block in split.blocks]
            folds = np.split(np.arange(sum(map(len, few))), np.cumsum([len(f) for f in few])[:-1])
            (solved,) = solve_all([self.program(q)], b[np.concatenate(few)], folds)
            picked = np.empty(len(b), dtype=np.intp)
            for block, fold in zip(split.blocks, folds, strict=True):
                own = solved.index[fold]
                picked[block] = own[cheapest(b[block], solved.vertices[own])]
            found = Solution(solved.vertices, picked, np.ones(len(b), dtype=bool))
            self._found.put(key, found, found.nbytes + q.nbytes)
        return found


class RestrictedSolver(NumericSolver):
    def __init__(self, fit: Fit) -> None:
        super().__init__(fit, _unrestricted(fit.structure))
        if sides := sides_of(fit.structure):
            fit, self._table = replace(fit, structure=sides.structure), sides.most
        self._linear = _Shortlisted(fit)

    def expect(self, objectives: Iterable[Floats]) -> None:
        self._linear.expect(map(self._table, objectives))

    def duals(self, q: Floats, index: int) -> Floats:
        capped = self._linear.duals(self._table(q), index)
        if (family := self.family(q)) is None:
            return capped
        free, _, binds = self._both(family, q, index)
        return np.where(binds[:, None], capped, self._on_rows(family, free, q))

    def sigma(self, q: Floats) -> float:
        return min(super().sigma(q), self._linear.sigma(self._table(q)))

    def rivals(self, q: Floats) -> Sums:
        capped = self._linear.rivals(self._table(q))
        if self.family(q) is None:
            return capped
        free = super().rivals(q)
        rest = None if free.rest is None else np.pad(free.rest, [(0, 0), (0, len(capped.cells))])
        cells, count = np.vstack([free.cells, capped.cells]), len(free.cells)

        def on_rows(i: int) -> Floats:
            assert free.duals and capped.duals
            return free.duals(i) if i < count else capped.duals(i - count)

        return Sums(cells, np.append(free.constants, capped.constants), rest, on_rows)

    def menu(self, q: Floats, shares: Floats) -> Sums:
        binds = self._linear.sigma(self._table(q)) < super().sigma(q)
        return self._linear.menu(self._table(q), shares) if binds else super().menu(q, shares)

    def inflation(self, q: Floats, se: float) -> float:
        return self._linear.inflation(self._table(q), se)

    def inequalities(self) -> None:
        return None

    def _dual(self, family: Family, q: Floats, index: int) -> Dual:
        free, capped, binds = self._both(family, q, index)
        cells, exact = np.where(binds[:, None], capped, free.cells), free.exact
        if exact is not None:
            exact = np.where(binds, dot(capped, self.fit.data.response), exact)
        return Dual(cells, exact)

    def _both(self, family: Family, q: Floats, index: int) -> tuple[Dual, Floats, Bools]:
        """The closed form, the program's (n or 1, K) duals, and the rows for which it is better."""
        fit, free = self.fit, super()._dual(family, q, index)
        capped = self._linear.duals(self._table(q), index)
        capped = fit.structure.to_cells(capped[:1] if fit.pooled else capped)
        if fit.pooled:
            terms = self._terms(free, fit.signals) - dot(capped, fit.signals)
            gain: Floats = np.array([fit.data.weights.mean(terms)])
        else:
            gain = dot(free.cells - capped, fit.splits[index].guide_for(q)[fit.unit])
        return free, capped, gain > 1e-11 * np.abs(np.asarray(q)).max()
