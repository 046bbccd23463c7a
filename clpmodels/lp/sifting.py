"""Column generation, for many rows of a system with very many columns.

The rows are solved on a working set of columns. Each answer is then priced against all columns,
those that it breaks join the set, and the rows that broke any are solved again.
"""

import numpy as np

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.lp.arrays import chunks, distinct_rows, generic, spread
from clpmodels.lp.bases import invert
from clpmodels.lp.matrix import Matrix
from clpmodels.lp.pivoting import DUAL_TOLERANCE, solve_shared
from clpmodels.lp.simplex import PIVOT_TOLERANCE, SIGN_TOLERANCE, Points

#: The first working set has this many columns for each row of the matrix.
COLUMNS_PER_ROW = 12
#: It pays if it is no more than this share of all columns, and serves this many right sides.
MOST_SHARE, FEWEST_SIDES = 0.125, 4
#: The right sides that are solved together grow by this factor, up to the number that follows.
GROWTH, MOST_SIDES = 6, 1024


def solve_sifted(matrix: Matrix, costs: Floats, root: Ints, sides: Floats) -> Points:
    """As `solve_shared`."""
    size = COLUMNS_PER_ROW * matrix.rank
    if len(sides) < FEWEST_SIDES or size > MOST_SHARE * matrix.width:
        return solve_shared(matrix, costs, root, sides)
    centre = solve_shared(matrix, costs, root, sides.mean(axis=0)[None])
    slack = matrix.times(centre.y)[0] - costs + DUAL_TOLERANCE * generic(matrix.width)
    start = centre.basis[0]
    working = np.union1d(start, np.argpartition(slack, size)[:size])

    points, waiting, count = Points.empty(*sides.shape), spread(len(sides)), GROWTH
    while len(waiting):
        rows, waiting = waiting[:count], waiting[count:]
        part = Matrix(matrix.sparse[working])
        found = solve_shared(part, costs[working], np.searchsorted(working, start), sides[rows])
        found.basis[:] = working[found.basis]
        points.put(rows, found)
        again, entering = _priced(matrix, costs, found, working, max(size // (2 * len(rows)), 2))
        working, waiting = np.union1d(working, entering), np.append(rows[again], waiting)
        if again.mean() < 0.5:
            count = min(count * GROWTH, MOST_SIDES)
    return points


def _priced(
    matrix: Matrix, costs: Floats, points: Points, working: Ints, count: int
) -> tuple[Bools, Ints]:
    """The rows that some other column undoes, and for each the `count` columns that do so most."""
    first, group = distinct_rows(points.y.round(12))
    y = points.y[first]
    tolerance = DUAL_TOLERANCE * (1 + np.abs(y).max(axis=1))
    broken, entering = _broken(matrix, y, costs, tolerance, working, count)
    again = broken[group]
    # A ray of the working set shows a row to be outside the cone only if no column blocks it.
    rays = points.ray & (points.x < -SIGN_TOLERANCE)
    outside = np.flatnonzero(rays.any(axis=1) & ~again)
    if len(outside):
        edges = invert(matrix, points.basis[outside])[rays[outside]]
        first, group = distinct_rows(edges.round(12))
        tolerance = np.full(len(first), PIVOT_TOLERANCE)
        blocked, more = _broken(matrix, edges[first], 0 * costs, tolerance, working, count)
        again[outside[rays[outside].nonzero()[0][blocked[group]]]] = True
        entering = np.append(entering, more)
    return again, entering


def _broken(
    matrix: Matrix, y: Floats, costs: Floats, tolerance: Floats, working: Ints, count: int
) -> tuple[Bools, Ints]:
    """Which rows of y break M'y ≥ costs outside the working set, and their worst columns."""
    broken, entering = np.zeros(len(y), dtype=bool), [np.zeros(0, dtype=np.intp)]
    for part in chunks(len(y), matrix.width, 2**20):
        slacks = matrix.times(y[part]) - costs
        slacks[:, working] = 0.0
        for row, slack in enumerate(slacks, part.start):
            worst = np.flatnonzero(slack < -tolerance[row])
            broken[row] = len(worst) > 0
            if len(worst) > count:
                # Many are broken alike. A spread of them mends more than a run of neighbours.
                depth = slack[worst] * (1 + 0.1 * ((worst + row) * 0.6180339887 % 1))
                worst = worst[np.argpartition(depth, count)[:count]]
            entering.append(worst)
    return broken, np.concatenate(entering)
