"""Objectives that hold the propensity: q(x) = Σ_z e_z(x) q_z, given as the q_z end to end.

Duals are found at the corners of a grid of propensities. A row's propensity is a convex combination
of a few corners, so the same combination of their duals is feasible for its own q. The slope of the
predicted bound between those corners, times 1{Z = z} − ê_z, is the term that allows for the error
in ê (Ben-Michael 2025).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.estimate.family import Family
from clpmodels.estimate.sums import Sums
from clpmodels.lp.arrays import distinct_rows
from clpmodels.problem.objective import Objective
from clpmodels.sample.blocks import Blocked

#: The grid has about this many cells across the propensities, whatever the number of arms.
_CELLS = 12
#: The least step. Where the propensity is constant, it gives a derivative.
_LEAST_STEP = 1e-4


class Mixed(Family):
    """The family of one q, in a `Mixture`."""

    def __init__(self, mixture: "Mixture", q: Floats) -> None:
        super().__init__(mixture.fit, q)
        self._mixture, (self._base, self._shift) = mixture, mixture.parts(q)
        self._at_mean = mixture.inner(_at(mixture.mean, self._base))

    def bounded(self) -> bool:
        return self._at_mean.bounded()

    def sigma(self) -> float:
        return self._mixture.inner(_at(self._mixture.mean, self.q)).sigma()

    def duals(self, index: int) -> Floats:
        (corners, weights, _), inner = self._mixture.grid, self._mixture.inner
        total: Floats = self.fit.propensity @ self._shift
        for j, corner in enumerate(corners):
            total += weights[[j]].toarray().T * inner(_at(corner, self._base)).duals(index)
        return total

    def terms(self, index: int) -> Floats:
        split, cells = self.fit.splits[index], self.fit.structure.to_cells(self._shift).T
        known = self.fit.propensity * (split.signals @ cells)
        known += self._mixture.surprise * (split.predicted @ cells)[split.unit]
        return self._mixture.terms(np.asarray(self._base).tobytes())[index] + known.sum(axis=1)

    def candidates(self) -> Sums:
        """The vertices at the mean propensity, each with the fit's own allowance for its error."""
        fit, shift = self.fit, self._mixture.mean @ self._shift
        if np.ptp(fit.propensity, axis=0).any():
            # No vertex is feasible for all rows, so the fit's own bound stands alone.
            if not fit.pooled:
                return super().candidates()
            sums, cells = Sums.of(np.zeros((1, len(fit.shares)))), self.cells()
            added = self.values()
        else:
            sums, cells = self._at_mean.candidates(), fit.structure.to_cells(shift)
            added = self.values() - self._at_mean.values()
        inner, rest = sums.duals, Blocked.of((added - fit.signals @ cells)[:, None])
        sums = replace(sums, cells=sums.cells + cells, duals=inner and (lambda i: inner(i) + shift))
        return sums.plus(fit, rest, np.ones((len(sums), 1)))

    def parts(self) -> list[tuple[float, Family]]:
        return self._at_mean.parts()

    def inflation(self, se: float) -> float:
        return self._at_mean.inflation(se)


class Mixture:
    """What the families of one objective share. `inner` gives those of plain coefficients."""

    def __init__(self, fit: Fit, inner: Callable[[Floats], Family], objective: Objective) -> None:
        self.fit, self.inner, self._objective = fit, inner, objective
        self.mean = fit.data.weights.mean(fit.propensity)
        self.terms = lru_cache(maxsize=4)(self._terms)

    def family(self, q: Floats) -> Family:
        return Mixed(self, q)

    def parts(self, q: Floats) -> tuple[Floats, Floats]:
        """q as a rest, and the (arms, k) duals of a multiple of an identified denominator.

        That multiple moves no vertex, so the search for a ratio solves one set of programs.
        """
        r = self._objective.per
        if r is not None and self._identified is not None:
            for base in (self._objective.upper, -self._objective.lower):
                times = float((q - base) @ r / (r @ r))
                if np.abs(q - base - times * r).max() <= 1e-13 * np.abs([q, base]).max():
                    return base, times * self._identified
        return q, np.zeros((len(self.mean), len(self.fit.structure.rows)))

    @cached_property
    def _identified(self) -> Floats | None:
        assert self._objective.per is not None
        arms = self._objective.per.reshape(len(self.mean), -1)
        found = [self.fit.structure.system.identify(r) for r in arms]
        return None if any(w is None for w in found) else np.array(found)

    def _terms(self, key: bytes) -> Floats:
        """The (splits, n) terms of the coefficients with these bytes."""
        fit, (corners, weights, slopes) = self.fit, self.grid
        total = np.zeros((len(fit.splits), fit.n))
        for j, corner in enumerate(corners):
            family = self.inner(_at(corner, np.frombuffer(key)))
            weight, slope = weights[[j]].toarray()[0], slopes[[j]].toarray()[0]
            for index in range(len(fit.splits)):
                total[index] += weight * family.terms(index) + slope * family.predicted(index)
        return total

    @cached_property
    def surprise(self) -> Floats:
        """The (n, arms) 1{Z = z} − ê_z, or zero if the propensity is known."""
        fit = self.fit
        surprise = np.eye(len(self.mean))[fit.data.arm] - fit.propensity
        return surprise * (fit.propensity_kind != "known")

    @cached_property
    def grid(self) -> tuple[Floats, sparse.csr_array, sparse.csr_array]:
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
        slopes = spread(self.surprise.cumsum(axis=1)[:, :-1] / step, 0.0)
        return corners, spread(position - base, 1.0), slopes


def _at(propensity: Floats, q: Floats) -> Floats:
    return propensity @ q.reshape(len(propensity), -1)
