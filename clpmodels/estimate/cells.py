"""The duals of ``fit("cells")``: in each cell of the covariates, the cell's own pooled dual."""

from collections.abc import Callable

import numpy as np

from clpmodels._typing import Floats
from clpmodels.crossfit.cells import pooled_by_cell
from clpmodels.crossfit.fit import Fit
from clpmodels.estimate.family import Family


class ByCell(Family):
    """`find` gives the family of a cell's pooled fit."""

    def __init__(self, fit: Fit, q: Floats, find: Callable[[Fit, Floats], Family]) -> None:
        super().__init__(fit, q)
        self._find = find
        self._cells = [(rows, find(own, q)) for rows, own in pooled_by_cell(fit)]
        self._scale = fit.signals.ones

    def bounded(self) -> bool:
        return all(family.bounded() for _, family in self._cells)

    def sigma(self) -> float:
        pooled = self.fit.cached("adjusted", lambda: self.fit.pool(adjusted=True))
        return self._find(pooled, self.q).sigma()

    def parts(self) -> list[tuple[float, Family]]:
        mass = self.fit.data.weights.share * self._scale
        return [(float(mass[rows].sum()), family) for rows, family in self._cells]

    def terms(self, index: int) -> Floats:
        terms, share = np.empty(self.fit.n), self.fit.data.weights.share
        for (rows, family), (mass, _) in zip(self._cells, self.parts(), strict=True):
            own = family.values()
            bound = family.fit.data.weights.mean(own)
            terms[rows] = self._scale[rows] * bound + (own - bound) * mass / share[rows].sum()
        return terms

    def duals(self, index: int) -> Floats:
        duals = np.empty((self.fit.n, len(self.fit.structure.rows)))
        for rows, family in self._cells:
            duals[rows] = family.duals(0)
        return duals

    def predicted(self, index: int) -> Floats:
        bounds = np.empty(self.fit.n)
        for rows, family in self._cells:
            bounds[rows] = family.fit.data.weights.mean(family.values())
        return bounds

    def inflation(self, se: float) -> float:
        """No fold sways another. What ties do is allowed for cell by cell, through `parts`."""
        return 1.0
