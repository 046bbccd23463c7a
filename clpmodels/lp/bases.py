"""A simplex basis for each of many rows, with inverses that the rows share."""

import numpy as np

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.lp.matrix import Matrix

#: Pivots between fresh inversions, which bounds both the rounding and the cost of a pivot.
MOST_UPDATES = 48


class Inverses:
    """The inverses of P bases (P, r), stored so that rows and columns are both contiguous.

    Attributes
    ----------
    stack : (P, r, r)
    rows, columns : (P r, r)
        Entry p r + i is row i, or column i, of the inverse of basis p.
    """

    def __init__(self, matrix: Matrix, basis: Ints, stack: Floats | None = None) -> None:
        self.matrix, self.basis = matrix, basis
        self.stack = invert(matrix, basis) if stack is None else stack
        self.rows = self.stack.reshape(-1, matrix.rank)
        self.columns = self.stack.transpose(0, 2, 1).reshape(-1, matrix.rank)


def invert(matrix: Matrix, basis: Ints) -> Floats:
    """The inverses (n, r, r) of the bases (n, r)."""
    matrices = matrix.take(basis).transpose(0, 2, 1)
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        # One singular basis must not stop the rest. Its row fails the final check.
        return np.linalg.pinv(matrices)


class Bases:
    """For each row, B⁻¹ = B₀⁻¹ − Σₛ uₛvₛ': a shared starting inverse less one term a pivot.

    A pivot needs one row and one column of the inverse. After t pivots they cost O(tr) in this
    form, against O(r²) to update an inverse of the row's own.

    Parameters
    ----------
    starts : Inverses
    origin : (n,)
        The starting basis of each row.
    """

    def __init__(self, starts: Inverses, origin: Ints) -> None:
        self.matrix = starts.matrix
        self.basis = starts.basis.take(origin, axis=0)
        self._starts, self._origin = starts, origin * self.matrix.rank
        self._updates = 0
        self._allocate()

    def _allocate(self) -> None:
        n, rank = self.basis.shape
        self._u, self._v = np.empty((2, MOST_UPDATES, n, rank))
        # Where each row begins in a flattened (n, r) array: flat indices are the fastest kind.
        self._offset = np.arange(n) * rank

    def row(self, position: Ints) -> Floats:
        """One row of each B⁻¹."""
        row = self._starts.rows.take(self._origin + position, axis=0)
        if t := self._updates:
            weights = self._u[:t].reshape(t, -1).take(self._offset + position, axis=1)
            row -= _combine(weights, self._v[:t])
        return row

    def column(self, entering: Ints) -> Floats:
        """B⁻¹a for one column a of the matrix in each row."""
        positions, values = self.matrix.nonzeros
        positions, values = positions.take(entering, axis=1), values.take(entering, axis=1)
        column = _combine(values, self._starts.columns.take(self._origin + positions, axis=0))
        if t := self._updates:
            entries = self._v[:t].reshape(t, -1).take(self._offset + positions, axis=1)
            column -= _combine((entries * values).sum(axis=1), self._u[:t])
        return column

    def pivot(
        self, position: Ints, entering: Ints, row: Floats, column: Floats, moving: Bools
    ) -> Floats:
        """Put `entering` at `position` in the moving rows.

        Returns u, with which basic values x become x − u x[position]. It is zero in other rows.
        """
        at = self._offset + position
        factor = np.divide(1, column.take(at), out=np.zeros(len(at)), where=moving)
        u = np.multiply(column, factor[:, None], out=self._u[self._updates])
        u.put(at, u.take(at) - factor)
        self._v[self._updates] = row
        self.basis.put(at[moving], entering[moving])
        self._updates += 1
        if self._updates == MOST_UPDATES:
            self._starts, self._origin = Inverses(self.matrix, self.basis), self._offset
            self._updates = 0
        return u

    def keep(self, rows: Ints) -> None:
        """Drop all other rows."""
        self.basis, self._origin = self.basis.take(rows, axis=0), self._origin[rows]
        t, u, v = self._updates, self._u, self._v
        self._allocate()
        # Any mode but the default writes straight to `out`, with no buffer.
        u[:t].take(rows, axis=1, out=self._u[:t], mode="clip")
        v[:t].take(rows, axis=1, out=self._v[:t], mode="clip")


def _combine(weights: Floats, vectors: Floats) -> Floats:
    """Σₜ weights[t, i] vectors[t, i] for each row i."""
    if len(weights) == 1:
        return weights[0, :, None] * vectors[0]
    return (weights.T[:, None, :] @ vectors.transpose(1, 0, 2))[:, 0]
