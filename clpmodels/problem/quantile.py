"""A quantile effect among the always-selected, from bounds on their distribution functions.

For a value t, the excess (1{Y ≤ t} − τ) × always-selected is an ordinary target. The τ quantile is
at least the first t at which the excess can be zero or more, at most the first at which it must.
"""

from collections.abc import Callable
from itertools import compress

import numpy as np

from clpmodels._typing import Floats
from clpmodels.outcomes.seen import UNSELECTED
from clpmodels.problem.structure import Structure
from clpmodels.problem.target import Side

#: A share that falls short of a level by less than this reaches it, as 0.1 + 0.2 + 0.7 does 1.
_ROUNDING = 1e-11


def parts(side: Side) -> list[tuple[int, float]]:
    """The quantiles in a bound on the effect: each one's arm, and 1 if at its largest, or -1."""
    way = 1.0 if side == "upper" else -1.0
    return [(1, way), (0, -way)]


def cell_values(structure: Structure) -> Floats:
    """The (K,) outcome of each cell, which is zero for the unselected."""
    return np.array([0.0 if state == UNSELECTED else state for _, state in structure.cells])


def selected_cells(structure: Structure, arm: int) -> Floats:
    return np.array([z == arm and state != UNSELECTED for z, state in structure.cells], dtype=float)


def nobody(structure: Structure, b: Floats) -> bool:
    """Whether an arm has no outcome that is seen."""
    return min(float(selected_cells(structure, arm) @ b) for arm in (0, 1)) <= 0


def shortfall(
    structure: Structure, level: float, arm: int, way: float
) -> Callable[[float], Floats]:
    """From t to the q of minus `way` times the excess at t."""
    both = np.array([UNSELECTED not in type_ for type_ in structure.types])
    y = np.zeros(len(both))
    y[both] = [type_[arm] for type_ in compress(structure.types, both)]
    weights = way * both
    return lambda t: structure.outcome.above(arm, y, t, weights) + (level - 1) * weights


class Search:
    """Finds where a function of a position, which rises but for noise, first reaches a height.

    It is about linear in the (m,) `ranks`, so that a few evaluations serve. All are remembered.
    """

    def __init__(self, function: Callable[[int], float], ranks: Floats) -> None:
        self._function, self._ranks = function, ranks
        self._known: dict[int, float] = {}

    def first(self, height: float) -> int:
        """The position, or m if the height is never reached."""
        low, high, slow = -1, len(self._ranks), 0
        while high - low > 1:
            i = (low + high) // 2
            if low >= 0 and high < len(self._ranks) and slow < 2:
                heights = [self._known[low], self._known[high]]
                rank = np.interp(height, heights, self._ranks[[low, high]])
                i = int(np.clip(np.searchsorted(self._ranks, rank), low + 1, high - 1))
            if i not in self._known:
                self._known[i] = self._function(i)
            before = high - low
            low, high = (low, i) if self._known[i] >= height - _ROUNDING else (i, high)
            slow = slow + 1 if 2 * (high - low) > before + 1 else 0
        return high


def bound_at(
    structure: Structure, level: float, side: Side, b: Floats, sigma: Callable[[Floats], float]
) -> float:
    """One bound on the effect at the (K,) shares b, where `sigma` bounds a q at them."""

    def quantile(arm: int, way: float) -> float:
        cells = np.flatnonzero(selected_cells(structure, arm) * b > 0)
        cells = cells[np.argsort(cell_values(structure)[cells])]
        values = cell_values(structure)[cells]
        q = shortfall(structure, level, arm, way)

        def excess(i: int) -> float:
            return -way * sigma(q(values[i]))

        return float(values[min(Search(excess, np.cumsum(b[cells])).first(0.0), len(values) - 1)])

    treated, control = (quantile(*part) for part in parts(side))
    return treated - control
