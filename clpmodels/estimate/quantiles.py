"""The bounds on a quantile effect, with influence values that need no bandwidth."""

from functools import cached_property

import numpy as np

from clpmodels._typing import Floats
from clpmodels.estimate.solver import Solver
from clpmodels.problem import quantile
from clpmodels.problem.target import Side

#: The density is taken over this many standard errors of the share on each side (Woodruff 1952).
SPAN = 1.96


class Quantile:
    """The largest (`way` = 1) or the least (-1) that a quantile of the always-selected can be."""

    def __init__(self, solver: Solver, level: float, arm: int, way: float) -> None:
        self.solver, self.way, self._level = solver, way, level
        data, structure = solver.fit.data, solver.fit.structure
        self._shortfall = quantile.shortfall(structure, level, arm, way)
        own = data.response @ quantile.selected_cells(structure, arm) > 0.5
        outcomes = (data.response @ quantile.cell_values(structure))[own]
        self.values, code = np.unique(outcomes, return_inverse=True)
        ranks = np.cumsum(np.bincount(code, data.weights.share[own]), dtype=float)
        self._search = quantile.Search(self._excess, ranks)
        self._position = min(self._search.first(0.0), len(ranks) - 1)
        self.value = float(self.values[self._position])

    @cached_property
    def q(self) -> Floats:
        """The q whose upper bound crosses zero at `value`."""
        return self._shortfall(self.value)

    @cached_property
    def terms(self) -> Floats:
        """The (splits, n) terms of that bound."""
        return self.solver.family(self.q).by_split()

    @cached_property
    def noise(self) -> Floats:
        """Its influence values."""
        values = self.terms.mean(axis=0)
        return values - self.solver.fit.data.weights.mean(values)

    @cached_property
    def influence(self) -> Floats:
        margin = SPAN * self.solver.fit.data.weights.se(self.noise)
        moved = np.clip([self.moved(-margin), self.moved(margin)], *self.values[[0, -1]])
        return self.noise * (moved[1] - moved[0]) / (2 * margin or 1.0)

    def moved(self, margin: float) -> float:
        """The bound if the share is off by `margin`, outward. It is infinite beyond the data."""
        position = self._search.first(self.way * margin)
        if position == 0 and -self.way * margin > self._level * self._most:
            return -np.inf
        return float(self.values[position]) if position < len(self.values) else np.inf

    @cached_property
    def _most(self) -> float:
        fit = self.solver.fit
        return min(float(quantile.selected_cells(fit.structure, z) @ fit.shares) for z in (0, 1))

    def _excess(self, position: int) -> float:
        values = self.solver.values(self._shortfall(self.values[position]))
        return -self.way * float(self.solver.fit.data.weights.mean(values))


def of_bound(solver: Solver, level: float, side: Side) -> list[Quantile]:
    """The treated's and the control's quantile in a bound. A solver remembers them."""
    found = solver.memo
    if (key := ("quantile", level, side)) not in found:
        found[key] = [Quantile(solver, level, *part) for part in quantile.parts(side)]
    return found[key]
