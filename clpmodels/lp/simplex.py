"""The primal and the dual simplex method, each pivoting all rows in step.

Neither can cycle. The primal method runs on a generic right side and the dual method on generic
costs, so each pivot strictly improves the objective. A cap on pivots guards against rounding.
"""

from dataclasses import dataclass

import numpy as np

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.lp.arrays import generic
from clpmodels.lp.bases import Bases
from clpmodels.lp.matrix import Matrix

#: Smaller entries of the tableau are taken for zeros.
PIVOT_TOLERANCE = 1e-9
#: A basic value or a dual slack must be below minus this to call for a pivot.
SIGN_TOLERANCE = 1e-12
#: Keeps a slack that rounding took to zero usable as a divisor.
LEAST_SLACK = 1e-18
#: Finished rows idle until they are this share of all rows, since dropping them costs a copy.
IDLE_SHARE = 0.25


@dataclass(frozen=True)
class Points:
    """A basis (n, r) for each row, with its basic values x (n, r) and its dual y (n, r).

    `ray` (n, r) marks the positions whose edge of the dual polyhedron is known to be unbounded.
    """

    basis: Ints
    x: Floats
    y: Floats
    ray: Bools

    @classmethod
    def empty(cls, n: int, rank: int) -> "Points":
        """Room for n rows."""
        shape = (n, rank)
        return cls(
            np.empty(shape, np.intp), np.empty(shape), np.empty(shape), np.empty(shape, bool)
        )

    def take(self, rows: Ints) -> "Points":
        """A copy of some rows."""
        return Points(self.basis[rows], self.x[rows], self.y[rows], self.ray[rows])

    def put(self, rows: Ints | slice, other: "Points") -> None:
        """Overwrite some rows."""
        self.basis[rows], self.x[rows] = other.basis, other.x
        self.y[rows], self.ray[rows] = other.y, other.ray


def _most_pivots(matrix: Matrix) -> int:
    return 200 + 100 * matrix.rank


def primal_simplex(bases: Bases, costs: Floats, y: Floats) -> Ints:
    """Bases (n, r) that are dual-feasible for the costs (n, m), where any exist.

    The right side is made up so that the starting basis, whose dual is y, is strictly feasible.
    A basis optimal for one right side is dual-feasible for all. A row stops early, still
    infeasible, on an improving column that nothing blocks: its program is unbounded.
    """
    matrix = bases.matrix
    found = bases.basis.copy()
    rows = np.arange(len(y))
    x = np.tile(generic(matrix.rank), (len(y), 1))
    for _ in range(_most_pivots(matrix)):
        each = np.arange(len(rows))
        slack = matrix.times(y) - costs
        slack[each[:, None], bases.basis] = 0
        entering = slack.argmin(axis=1)
        shortfall = -slack[each, entering]
        column = bases.column(entering)
        speed = np.where(column > PIVOT_TOLERANCE, column, 0) / np.maximum(x, LEAST_SLACK)
        position = speed.argmax(axis=1)
        moving = shortfall > SIGN_TOLERANCE * (1 + np.abs(y).max(axis=1))
        moving &= speed[each, position] > 0
        if not moving.any():
            break
        row = bases.row(position)
        step = np.divide(shortfall, column[each, position], out=np.zeros(len(y)), where=moving)
        y = y + step[:, None] * row
        x -= bases.pivot(position, entering, row, column, moving) * x[each, position, None]
        if moving.mean() <= 1 - IDLE_SHARE:
            found[rows] = bases.basis
            kept = moving.nonzero()[0]
            bases.keep(kept)
            rows, x, y, costs = rows[kept], x[kept], y[kept], costs[kept]
    found[rows] = bases.basis
    return found


def dual_simplex(
    bases: Bases, costs: Floats, x: Floats, y: Floats, slack: Floats, ray: Bools
) -> Points:
    """Pivot until no basic value is negative, except those whose edge is a ray.

    A negative value on a ray proves that the right side is outside the cone. Pivoting goes on
    along the bounded edges, so such a row ends where none of its basis's edges leads lower.

    Parameters
    ----------
    costs : (1, m) or (n, m)
        The true costs, to which y belongs.
    x, y, ray : (n, r)
        As in `Points`. Overwritten.
    slack : (n, m)
        Dual slacks under the perturbed costs: positive, and infinite in the basis. Overwritten.
    """
    matrix = bases.matrix
    rank, width = matrix.rank, matrix.width
    found = Points.empty(*x.shape)
    rows = each = np.arange(len(x))
    for _ in range(_most_pivots(matrix)):
        open_values = x * ~ray
        position = open_values.argmin(axis=1)
        value = open_values.take(each * rank + position)
        active = value < -SIGN_TOLERANCE
        count = np.count_nonzero(active)
        if count == 0:
            break
        if count <= (1 - IDLE_SHARE) * len(rows):
            done, kept = (~active).nonzero()[0], active.nonzero()[0]
            found.put(rows[done], Points(bases.basis, x, y, ray).take(done))
            bases.keep(kept)
            rows, x, y, slack, ray, position, value, active = (
                part.take(kept, axis=0)
                for part in (rows, x, y, slack, ray, position, value, active)
            )
            each = each[:count]

        row = bases.row(position)
        rates = matrix.times(row)
        entering = _ratio_test(rates, slack)
        column = bases.column(entering)
        at_position, at_entering = each * rank + position, each * width + entering
        rate, room = rates.take(at_entering), slack.take(at_entering)
        moving = active & (rate < -PIVOT_TOLERANCE) & (room < np.inf)
        moving &= column.take(at_position) < 0

        factor = np.divide(-1, rate, out=np.zeros(len(x)), where=moving)
        step = np.where(moving, room, 0) * factor
        rates *= step[:, None]
        slack += rates
        slack.put((each * width + bases.basis.take(at_position))[moving], step[moving])
        slack.put(at_entering[moving], np.inf)
        np.maximum(slack, LEAST_SLACK, out=slack)

        cost = costs[0, entering] if len(costs) == 1 else costs[rows, entering]
        true_room = np.vecdot(y, matrix.take(entering)) - cost
        y += (true_room * factor)[:, None] * row
        u = bases.pivot(position, entering, row, column, moving)
        x -= u * value[:, None]
        # A ray stays a ray for as long as pivots leave its row of the inverse alone.
        ray &= np.abs(u) < SIGN_TOLERANCE
        ray.put(at_position[active & ~moving], True)
    found.put(rows, Points(bases.basis, x, y, ray))
    return found


def _ratio_test(rates: Floats, slack: Floats) -> Ints:
    """The column whose slack first reaches zero along each edge, if any does."""
    entering = (rates / slack).argmin(axis=1)
    # Rounding seldom wins the race, so it is cheaper to screen it out only where it did.
    doubtful = (rates[np.arange(len(rates)), entering] > -PIVOT_TOLERANCE).nonzero()[0]
    if len(doubtful):
        screened = rates[doubtful]
        screened *= screened < -PIVOT_TOLERANCE
        entering[doubtful] = (screened / slack[doubtful]).argmin(axis=1)
    return entering
