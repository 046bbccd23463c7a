"""Objectives that hold the propensity: q(x) = Σ_z e_z(x) q_z, given as the q_z end to end.

Duals are found at the corners of a grid of propensities. A row's propensity is a convex combination
of a few corners, so the same combination of their duals is feasible for its own q. The slope of the
predicted bound between those corners, times 1{Z = z} − ê_z, is the term that allows for the error
in ê (Ben-Michael 2025).
"""

from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from clpmodels._typing import Floats
from clpmodels.estimate.interface import Solver, Sums
from clpmodels.lp.arrays import distinct_rows
from clpmodels.problem.objective import Objective

#: The grid has about this many cells across the propensities, whatever the number of arms.
_CELLS = 12
#: The least step. Where the propensity is constant, it gives a derivative.
_LEAST_STEP = 1e-4


def serving(solver: Solver, objective: Objective) -> Solver:
    """The solver, or one over it if the objective has coefficients for each arm."""
    return solver if objective.arms == 1 else Mixing(solver, objective)


class Mixing(Solver):
    def __init__(self, inner: Solver, objective: Objective) -> None:
        super().__init__(inner.fit)
        self._inner, self._objective = inner, objective
        self._mean = self.fit.data.weights.mean(self.fit.propensity)
        self._values = lru_cache(maxsize=4)(self._find_values)

    def bounded(self, q: Floats) -> bool:
        finite = bool(np.isfinite(q).all())
        return finite and self._inner.bounded(_at(self._mean, self._parts(q)[0]))

    def sigma(self, q: Floats) -> float:
        return self._inner.sigma(_at(self._mean, q))

    def duals(self, q: Floats, index: int) -> Floats:
        (corners, weights, _), (base, shift) = self._grid, self._parts(q)
        total: Floats = self.fit.propensity @ shift
        for j, corner in enumerate(corners):
            total += weights[[j]].toarray().T * self._inner.duals(_at(corner, base), index)
        return total

    def values(self, q: Floats) -> Floats:
        return self.by_split(q).mean(axis=0)

    def by_split(self, q: Floats) -> Floats:
        fit, (base, shift) = self.fit, self._parts(q)
        cells = fit.structure.to_cells(shift).T
        known = [
            fit.propensity * (s.signals @ cells) + self._surprise * (s.predicted @ cells)[fit.unit]
            for s in fit.splits
        ]
        return self._values(np.asarray(base).tobytes()) + np.sum(known, axis=2)

    def rivals(self, q: Floats) -> Sums:
        """The vertices at the mean propensity, each with the fit's own allowance for its error."""
        fit, own, cells = self.fit, self.values(q), self.cells(q)
        if np.ptp(fit.propensity, axis=0).any():
            # No vertex is feasible for all rows, so the fit's own bound stands alone.
            if not fit.pooled:
                return Sums(np.empty((0, len(cells))), np.empty(0))
            return Sums(cells[None], np.zeros(1), (own - fit.signals @ cells)[:, None])
        base, shift = self._parts(q)
        sums = self._inner.rivals(_at(self._mean, base))
        known = fit.structure.to_cells(self._mean @ shift)
        added = own - self._inner.values(_at(self._mean, base)) - fit.signals @ known
        rest = added[:, None] + (np.zeros(len(sums.cells)) if sums.rest is None else sums.rest)
        inner = sums.duals
        duals = inner and (lambda i: inner(i) + self._mean @ shift)
        return Sums(sums.cells + known, sums.constants, rest, duals)

    def inflation(self, q: Floats, se: float) -> float:
        return self._inner.inflation(_at(self._mean, self._parts(q)[0]), se)

    def _parts(self, q: Floats) -> tuple[Floats, Floats]:
        """q as a rest, and the (arms, k) duals of a multiple of an identified denominator.

        That multiple moves no vertex, so the search for a ratio solves one set of programs.
        """
        r = self._objective.per
        if r is not None and self._identified is not None:
            for base in (self._objective.upper, -self._objective.lower):
                times = float((q - base) @ r / (r @ r))
                if np.abs(q - base - times * r).max() <= 1e-13 * np.abs([q, base]).max():
                    return base, times * self._identified
        return q, np.zeros((len(self._mean), len(self.fit.structure.rows)))

    @cached_property
    def _identified(self) -> Floats | None:
        assert self._objective.per is not None
        arms = self._objective.per.reshape(len(self._mean), -1)
        found = [self.fit.structure.system.identify(r) for r in arms]
        return None if any(w is None for w in found) else np.array(found)

    def _find_values(self, key: bytes) -> Floats:
        fit, (corners, weights, slopes) = self.fit, self._grid
        total = np.zeros((len(fit.splits), len(fit.unit)))
        for index, split in enumerate(fit.splits):
            signals = fit.structure.to_rows(split.signals)
            predicted = fit.structure.to_rows(split.predicted)[fit.unit]
            for j, corner in enumerate(corners):
                duals = self._inner.duals(_at(corner, np.frombuffer(key)), index)
                for part, b in ((weights, signals), (slopes, predicted)):
                    total[index] += part[[j]].toarray()[0] * np.einsum("ij,ij->i", duals, b)
        return total

    @cached_property
    def _surprise(self) -> Floats:
        """The (n, arms) 1{Z = z} − ê_z, or zero if the propensity is known."""
        fit = self.fit
        surprise = np.eye(len(self._mean))[fit.data.arm] - fit.propensity
        return surprise * (fit.propensity_kind != "known")

    @cached_property
    def _grid(self) -> tuple[Floats, sparse.csr_array, sparse.csr_array]:
        """(m, arms) corners; their (m, n) weights for each row; and those of the added term.

        The cells are Freudenthal's simplices, in the coordinates P(Z ≤ z). A propensity that is
        the same for all is itself a corner.
        """
        below = self.fit.propensity.cumsum(axis=1)[:, :-1]
        n, size = below.shape
        step, origin = np.ptp(below, axis=0).max() / _CELLS ** (1 / size), np.zeros(size)
        step, origin = (
            (1 / np.ceil(1 / step), origin) if step > _LEAST_STEP else (_LEAST_STEP, below[0])
        )
        position = ((below - origin) / step).round(9)
        base = np.floor(position)
        order = np.argsort(base - position, axis=1, kind="stable")
        raised = np.argsort(order, axis=1)[:, None] < np.arange(size + 1)[:, None]
        points = (base[:, None] + raised).reshape(-1, size)
        first, corner = distinct_rows(points)

        def spread(offset: Floats, total: float) -> sparse.csr_array:
            falling = np.take_along_axis(offset, order, axis=1)
            parts = -np.diff(falling, axis=1, prepend=total, append=0.0)
            return sparse.csr_array((parts.ravel(), (corner, np.repeat(np.arange(n), size + 1))))

        corners = np.diff(origin + step * points[first], axis=1, prepend=0.0, append=1.0)
        slopes = spread(self._surprise.cumsum(axis=1)[:, :-1] / step, 0.0)
        return corners, spread(position - base, 1.0), slopes


def _at(propensity: Floats, q: Floats) -> Floats:
    return propensity @ q.reshape(len(propensity), -1)
