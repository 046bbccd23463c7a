"""Solving many reduced programs by pivoting: warm starts, a check of each answer, and repair."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.exceptions import CLPError, warn
from clpmodels.lp.arrays import chunks, distinct_rows, generic, lowest, spread
from clpmodels.lp.bases import MOST_UPDATES, Bases, Inverses, invert
from clpmodels.lp.matrix import Matrix
from clpmodels.lp.reduction import CONE_TOLERANCE
from clpmodels.lp.simplex import (
    LEAST_SLACK,
    PIVOT_TOLERANCE,
    Points,
    dual_simplex,
    primal_simplex,
)

#: Sizes of the perturbation that makes the costs generic. A row whose answer does not hold for
#: the true costs is solved again with the next size.
PERTURBATIONS = (1e-7, 1e-10, 1e-12, 1e-14)
#: Relative error allowed in a dual constraint.
DUAL_TOLERANCE = 1e-11
#: Relative error allowed in Mx = c and in the duality gap.
PRIMAL_TOLERANCE = 1e-10
#: Each wave of rows is this many times the last, and starts from the bases found so far.
WAVE_GROWTH = 8
#: Choosing among more starting bases than this costs more than the pivots it saves.
MOST_STARTS = 512
#: Brings the first perturbation within reach of single precision.
MAGNIFICATION = 1e3
#: Entries that the inverses and updates of one chunk of rows may take up.
MEMORY_ENTRIES = 2**22


def feasible_bases(matrix: Matrix, costs: Floats) -> list[Ints | None]:
    """A dual-feasible basis for each row of the costs (n, m), or None where it is unbounded."""
    found: list[Ints | None] = []
    for part in _chunks(matrix, len(costs), 3):
        bases, _, _, bounded = _restore(matrix, costs[part], matrix.basis[None])
        found += [basis if ok else None for basis, ok in zip(bases, bounded, strict=True)]
    return found


def solve_shared(matrix: Matrix, costs: Floats, root: Ints, sides: Floats) -> Points:
    """Solve all sides (n, r) for one vector of costs, for which the basis `root` is feasible."""
    n = len(sides)
    points = Points.empty(n, matrix.rank)
    most = min(MOST_STARTS, max(1, MEMORY_ENTRIES // (matrix.rank**2 + matrix.width)))

    solved = np.zeros(n, dtype=bool)
    for wave in _waves(n, most):
        starts = Starts(matrix, costs, root, points.basis[solved])
        origin = starts.nearest(sides[wave])
        # Rows with one start then sit together, and share its inverse while it is in the cache.
        order = np.argsort(origin, kind="stable")
        for part in _chunks(matrix, len(wave), 0):
            rows = wave[order[part]]
            chunk = sides[rows]
            found = starts.solve(chunk, origin[order[part]])
            points.put(rows, found)
            solved[rows] = _is_solved(matrix, costs[None], chunk, found)

    failed = np.flatnonzero(~solved)
    if len(failed):
        tiled = np.broadcast_to(costs, (len(failed), matrix.width))
        repaired = solve_each(matrix, tiled, sides[failed], root)
        points.put(failed, repaired)
    return points


def solve_each(matrix: Matrix, costs: Floats, sides: Floats, start: Ints) -> Points:
    """Solve each side (n, r) for its own costs (n, m). Unbounded rows get NaN in x and y."""
    points = Points.empty(*sides.shape)
    unsolved = 0
    for part in _chunks(matrix, len(sides), 3):
        found, count = _solve_chunk(matrix, costs[part], sides[part], start)
        points.put(part, found)
        unsolved += count
    if unsolved:
        warn(
            f"Rounding kept {unsolved:,} of the linear programs from a proven optimum. Their "
            "bounds are valid but may be loose. Check A for nearly dependent rows or columns."
        )
    return points


def in_cone(points: Points) -> Bools:
    """Whether each row ended on a basis that is primal-feasible."""
    return lowest(points.x) >= -CONE_TOLERANCE


def _waves(n: int, most: int) -> list[Ints]:
    """The rows in a few growing samples, of at most `most` rows in all, and then the rest."""
    if n < WAVE_GROWTH**2:
        return [np.arange(n)]
    last = min(most, n // WAVE_GROWTH)
    return np.split(spread(n), [size for size in (last // WAVE_GROWTH, last) if size > 1])


def _chunks(matrix: Matrix, n: int, inverses: int) -> Iterator[slice]:
    """Slices of n rows that fit in memory when each holds so many inverses of its own."""
    rank = matrix.rank
    per_row = rank * ((inverses + 1) * rank + 2 * MOST_UPDATES) + 8 * matrix.width
    return chunks(n, per_row, MEMORY_ENTRIES)


class Starts:
    """The basis `root` and some (n, r) that rows reached from it, ready for any row to start from.

    All are dual-feasible for the perturbed costs.
    """

    def __init__(self, matrix: Matrix, costs: Floats, root: Ints, reached: Ints) -> None:
        perturbed = costs - PERTURBATIONS[0] * generic(matrix.width)
        perturbed[root] = costs[root]
        known = np.concatenate([root[None], reached])
        basis = known[distinct_rows(np.sort(known))[0]]
        self.costs = costs
        self.inverses = Inverses(matrix, basis)
        self.y = _dual(costs[basis], self.inverses.stack)
        perturbed_y = _dual(perturbed[basis], self.inverses.stack)
        self.slack = _usable(matrix.times(perturbed_y) - perturbed, basis)
        # Single precision is enough to choose a start once the perturbation, which tells apart
        # the bases of one vertex, is magnified.
        self.guide = (self.y + MAGNIFICATION * (perturbed_y - self.y)).T.astype(np.float32)
        edges = self.inverses.rows
        rates = [lowest(matrix.times(edges[p])) for p in chunks(len(edges), matrix.width)]
        self.ray = np.concatenate(rates).reshape(basis.shape) >= -PIVOT_TOLERANCE

    def nearest(self, sides: Floats) -> Ints:
        """For each side, the basis with the lowest objective."""
        origin = np.empty(len(sides), dtype=np.intp)
        for part in chunks(len(sides), len(self.y) // 2):
            origin[part] = (sides[part].astype(np.float32) @ self.guide).argmin(axis=1)
        return origin

    def solve(self, sides: Floats, origin: Ints) -> Points:
        """Run the dual simplex method on each side from its origin. Origins must be in order."""
        x = np.empty(sides.shape)
        edges = [0, *(np.flatnonzero(np.diff(origin)) + 1).tolist(), len(origin)]
        for start, stop in pairwise(edges):
            x[start:stop] = sides[start:stop] @ self.inverses.stack[origin[start]].T
        y, slack, ray = self.y[origin], self.slack[origin], self.ray[origin]
        return dual_simplex(Bases(self.inverses, origin), self.costs[None], x, y, slack, ray)


def _solve_chunk(matrix: Matrix, costs: Floats, sides: Floats, start: Ints) -> tuple[Points, int]:
    """`solve_each` on one chunk, with the number of rows that have no proven optimum."""
    points = Points.empty(*sides.shape)
    points.basis[:], points.x[:], points.y[:] = start, np.nan, np.nan
    rows, basis = np.arange(len(sides)), start[None]
    for size in PERTURBATIONS:
        basis, inverse, y, bounded = _restore(matrix, costs[rows], basis)
        rows, basis, inverse, y = rows[bounded], basis[bounded], inverse[bounded], y[bounded]
        if len(rows) == 0:
            break
        x = (inverse @ sides[rows, :, None])[:, :, 0]
        ray = np.zeros(x.shape, dtype=bool)
        # Should every attempt fail, this vertex is still a valid dual.
        points.put(rows, Points(basis, x, y, ray))
        slack = np.maximum(matrix.times(y) - costs[rows], 0) + size * generic(matrix.width)
        bases = Bases(Inverses(matrix, basis, inverse), np.arange(len(rows)))
        found = dual_simplex(bases, costs[rows], x, y, _usable(slack, basis), ray)
        solved = _is_solved(matrix, costs[rows], sides[rows], found)
        points.put(rows[solved], found.take(np.flatnonzero(solved)))
        rows, basis = rows[~solved], found.basis[~solved]
        if len(rows) == 0:
            break
    return points, len(rows)


def _restore(matrix: Matrix, costs: Floats, start: Ints) -> tuple[Ints, Floats, Floats, Bools]:
    """Dual-feasible bases, their inverses and duals, and which rows have one.

    `start` holds one basis for all rows or one for each. A row counts as unbounded only when the
    primal method cannot move from a freshly inverted basis, so that drift never decides it.
    """
    origin = np.arange(len(costs)) % len(start)
    basis, inverse = start[origin], invert(matrix, start)[origin]
    y = _dual(np.take_along_axis(costs, basis, axis=1), inverse)
    bounded = _is_dual_feasible(matrix, costs, y)
    rows = np.flatnonzero(~bounded)
    for _ in range(len(PERTURBATIONS) + 1):
        if len(rows) == 0:
            return basis, inverse, y, bounded
        bases = Bases(Inverses(matrix, basis, inverse), rows)
        found = primal_simplex(bases, costs[rows], y[rows])
        moved = (found != basis[rows]).any(axis=1)
        rows, found = rows[moved], found[moved]
        basis[rows], inverse[rows] = found, invert(matrix, found)
        y[rows] = _dual(np.take_along_axis(costs[rows], found, axis=1), inverse[rows])
        bounded[rows] = _is_dual_feasible(matrix, costs[rows], y[rows])
        rows = rows[~bounded[rows]]
    raise CLPError(
        "Rounding prevents a solution of the linear program. Check A for rows or columns that "
        "are nearly, but not exactly, dependent."
    )


def _dual(basic_costs: Floats, inverse: Floats) -> Floats:
    return (basic_costs[:, None, :] @ inverse)[:, 0]


def _usable(slack: Floats, basis: Ints) -> Floats:
    """Slacks as the dual simplex method takes them."""
    slack = np.maximum(slack, LEAST_SLACK)
    np.put_along_axis(slack, basis, np.inf, axis=1)
    return slack


def _is_dual_feasible(matrix: Matrix, costs: Floats, y: Floats) -> Bools:
    return lowest(matrix.times(y) - costs) >= -DUAL_TOLERANCE * (1 - lowest(-np.abs(y)))


def _is_solved(matrix: Matrix, costs: Floats, sides: Floats, points: Points) -> Bools:
    """Check each answer against the matrix and the true costs, trusting no updated inverse."""
    n = len(sides)
    full = np.zeros((n, matrix.width))
    full.put(np.arange(n)[:, None] * matrix.width + points.basis, points.x)
    residual = matrix.combined(full) - sides
    gap = np.vecdot(points.y, sides) - np.vecdot(full, costs)
    error = np.vecdot(residual, residual) + gap**2
    accurate = error <= PRIMAL_TOLERANCE**2 * (1 + np.vecdot(points.x, points.x))
    finished = lowest(points.x * ~points.ray) >= -CONE_TOLERANCE
    return finished & accurate & _is_dual_feasible(matrix, costs, points.y)
