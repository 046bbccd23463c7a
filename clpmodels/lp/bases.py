"""A simplex basis for each of many rows, with inverses that the rows share."""

import numpy as np

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.lp.reduction import Reduction

#: Pivots between fresh inversions, which bounds both the rounding and the cost of a pivot.
MOST_UPDATES = 48


def invert(reduction: Reduction, basis: Ints) -> Floats:
    """The inverses (n, r, r) of the bases (n, r)."""
    matrices = reduction.columns[basis].transpose(0, 2, 1)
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
    basis : (P, r)
        The columns in each starting basis.
    inverse : (P, r, r)
        Their inverses.
    origin : (n,)
        The starting basis of each row.
    """

    def __init__(self, reduction: Reduction, basis: Ints, inverse: Floats, origin: Ints) -> None:
        self.reduction = reduction
        self.basis = basis[origin]
        self._inverse, self._origin = inverse, origin
        self._u = np.empty((MOST_UPDATES, len(origin), reduction.rank))
        self._v = np.empty_like(self._u)
        self._updates = 0

    def row(self, position: Ints) -> Floats:
        """One row of each B⁻¹."""
        row = self._inverse[self._origin, position]
        if t := self._updates:
            weights = self._u[:t, np.arange(len(position)), position]
            row -= _combine(weights, self._v[:t])
        return row

    def column(self, entering: Ints) -> Floats:
        """B⁻¹a for one column a of the matrix in each row."""
        positions, values = (part[entering] for part in self.reduction.nonzeros)
        start = self._inverse[self._origin[:, None], :, positions]
        column = np.einsum("ns,nsr->nr", values, start)
        if t := self._updates:
            entries = self._v[:t, np.arange(len(entering))[:, None], positions]
            column -= _combine(np.einsum("tns,ns->tn", entries, values), self._u[:t])
        return column

    def pivot(
        self, position: Ints, entering: Ints, row: Floats, column: Floats, moving: Bools
    ) -> Floats:
        """Put `entering` at `position` in the moving rows.

        Returns u, with which basic values x become x − u x[position]. It is zero in other rows.
        """
        each = np.arange(len(position))
        factor = np.divide(1, column[each, position], out=np.zeros(len(each)), where=moving)
        u = np.multiply(column, factor[:, None], out=self._u[self._updates])
        u[each, position] -= factor
        self._v[self._updates] = row
        self.basis[each[moving], position[moving]] = entering[moving]
        self._updates += 1
        if self._updates == MOST_UPDATES:
            self._inverse, self._origin = invert(self.reduction, self.basis), each
            self._updates = 0
        return u

    def keep(self, rows: Ints) -> None:
        """Drop all other rows."""
        self.basis, self._origin = self.basis[rows], self._origin[rows]
        t, n = self._updates, len(rows)
        self._u[:t, :n], self._v[:t, :n] = self._u[:t, rows], self._v[:t, rows]
        self._u, self._v = self._u[:, :n], self._v[:, :n]


def _combine(weights: Floats, vectors: Floats) -> Floats:
    """Σₜ weights[t, i] vectors[t, i] for each row i."""
    if len(weights) == 1:
        return weights[0, :, None] * vectors[0]
    return (weights.T[:, None, :] @ vectors.transpose(1, 0, 2))[:, 0]
