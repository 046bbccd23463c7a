"""An equivalent system that is well scaled, of full row rank and free of repeated columns."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.lp.arrays import distinct_rows, magnitude

#: A row of the scaled matrix is dependent if this little of it lies outside the others' span.
RANK_TOLERANCE = 1e-11
#: A point may miss the cone by this share of its largest scaled entry and still count as inside.
CONE_TOLERANCE = 1e-9
#: An entry this small beside both its row and its column is rounding, and sets no scale.
ROUNDING = 1e-13
SCALING_SWEEPS = 50
#: Below this share of nonzero entries a sparse product beats a dense one.
SPARSE_DENSITY = 0.03


class Reduction:
    """The system Mx = c, with M of shape (r, m) and rank r, that stands in for Aβ = b.

    M holds r independent rows and the m distinct columns of the scaled A. A dual y of the reduced
    system stands for ν = y'`lift`, the dual of least norm with the same A'ν. A right side b
    becomes c = `lift` b, so that y'c = ν'b even when b is off the column space of A.

    Attributes
    ----------
    matrix : (r, m)
        M.
    lift : (r, k)
    equalities : (k - r, k)
        A basis of the left null space of A.
    """

    def __init__(self, A: Floats) -> None:
        self.row_scale, self.column_scale = _scales(A)
        scaled = A * self.row_scale[:, None] * self.column_scale
        first, group = distinct_rows(scaled.T)
        # Lexicographic order keeps the double description method's intermediate cones small.
        order = np.lexsort(-scaled[::-1, first])
        self._group = np.argsort(order)[group]
        scaled = scaled[:, first[order]]

        kept, null = _independent_rows(scaled)
        self.matrix = np.ascontiguousarray(scaled[kept])
        self.rank, self.width = self.matrix.shape
        self.equalities = null * self.row_scale
        self.lift = np.diag(self.row_scale)[kept]
        if len(null) and self.rank:
            # Subtracting combinations of exact null vectors leaves A'ν alone, however roughly
            # the combinations are computed.
            unit = self.equalities / magnitude(self.equalities)
            self.lift -= np.linalg.lstsq(unit.T, self.lift.T)[0].T @ unit

    def costs(self, q: Floats) -> tuple[Floats, Floats]:
        """Rows q (n, d) as reduced costs (n, m) of magnitude one, and the factors (n, 1) removed.

        Among equal columns only the largest q can bind.
        """
        order = np.argsort(self._group, kind="stable")
        starts = np.searchsorted(self._group[order], np.arange(self.width))
        costs = np.maximum.reduceat((q * self.column_scale)[:, order], starts, axis=1)
        size = magnitude(costs)
        return costs / size, size

    def sides(self, b: Floats) -> tuple[Floats, Bools]:
        """Rows b (n, k) as reduced sides (n, r), and whether each is in the column space.

        Only the direction of b matters to its dual, so each row is brought to magnitude one.
        """
        b = b / magnitude(b)
        if (self.row_scale != 1).any():
            b /= magnitude(b * self.row_scale)
        spanned = np.abs(self.equalities @ b.T).max(axis=0, initial=0) <= CONE_TOLERANCE
        return b @ self.lift.T, spanned

    def times(self, y: Floats) -> Floats:
        """The product y M, for y of shape (n, r)."""
        if self._sparse is None:
            return y @ self.matrix
        return np.ascontiguousarray((self._sparse @ y.T).T)

    @cached_property
    def _sparse(self) -> sparse.csr_array | None:
        dense = np.count_nonzero(self.matrix) >= SPARSE_DENSITY * self.matrix.size
        return None if dense else sparse.csr_array(self.matrix.T)

    @cached_property
    def columns(self) -> Floats:
        """M', laid out so that each column of M is contiguous."""
        return np.ascontiguousarray(self.matrix.T)

    @cached_property
    def nonzeros(self) -> tuple[Ints, Floats]:
        """Positions and values of each column's nonzero entries, padded with zeros to (s, m)."""
        zero = self.matrix == 0
        most = self.rank - zero.sum(axis=0).min()
        positions = np.argsort(zero, axis=0, kind="stable")[:most].copy()
        return positions, np.take_along_axis(self.matrix, positions, axis=0)

    @cached_property
    def basis(self) -> Ints:
        """r independent columns: the earliest ones that partial pivoting allows."""
        if self.rank == 0:
            return np.zeros(0, dtype=np.intp)
        preference = np.linspace(1, 0.5, self.width)[:, None]
        position = linalg.lu(self.columns * preference, p_indices=True, check_finite=False)[0]
        return np.flatnonzero(position < self.rank)


def _scales(A: Floats) -> tuple[Floats, Floats]:
    """Powers of two for rows and columns that bring the entries of A near one.

    Geometric means undo any change of units. Powers of two add no rounding.
    """
    size = np.abs(A)
    rows: Floats = np.zeros(A.shape[0])
    columns: Floats = np.zeros(A.shape[1])
    if ((size == 0) | (size == 1)).all():
        return 2**rows, 2**columns
    present = size > ROUNDING * np.minimum(size.max(axis=1)[:, None], size.max(axis=0))
    logs = np.log2(size, out=np.zeros_like(size), where=present)
    weight = present.astype(float)
    row_sum, row_count = logs.sum(axis=1), np.maximum(weight.sum(axis=1), 1)
    column_sum, column_count = logs.sum(axis=0), np.maximum(weight.sum(axis=0), 1)
    for _ in range(SCALING_SWEEPS):
        before = rows
        columns = -(column_sum + rows @ weight) / column_count
        rows = -(row_sum + weight @ columns) / row_count
        if np.abs(rows - before).max() < 0.02:
            break
    rows = -np.round(np.log2(magnitude(size * 2**columns)))[:, 0]
    columns = -np.round(np.log2(magnitude(size.T * 2**rows)))[:, 0]
    return 2**rows, 2**columns


def _independent_rows(matrix: Floats) -> tuple[Ints, Floats]:
    """A largest set of independent rows, and a null vector for each other row."""
    triangle, order = linalg.qr(matrix.T, mode="r", pivoting=True, check_finite=False)
    diagonal = np.abs(np.diag(triangle))
    rank = int((diagonal > RANK_TOLERANCE * diagonal[0]).sum())
    kept, dependent = order[:rank], order[rank:]
    null = np.eye(len(matrix))[dependent]
    if rank and len(dependent):
        weights = np.linalg.solve(triangle[:rank, :rank], triangle[:rank, rank:]).T
        whole = np.round(weights)
        null[:, kept] = -np.where(np.abs(weights - whole) < ROUNDING, whole, weights)
    return np.sort(kept), null
