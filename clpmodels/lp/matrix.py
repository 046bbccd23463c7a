"""A sparse matrix of full row rank, in the forms that the simplex method reads."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from clpmodels._typing import Floats, Ints
from clpmodels.lp.arrays import chunks

#: Below this share of nonzero entries a sparse product beats a dense one.
SPARSE_DENSITY = 0.03
#: A matrix with more entries than this is never held dense, but only pieces of this size.
DENSE_ENTRIES = 2**22


class Matrix:
    """M, of shape (r, m) and rank r. It is given as M', so that `sparse[j]` is a column."""

    def __init__(self, transposed: sparse.csr_array) -> None:
        self.sparse = transposed
        self.width, self.rank = transposed.shape
        self._small = self.width * self.rank <= DENSE_ENTRIES
        self._dense = self._small and transposed.nnz >= SPARSE_DENSITY * self.width * self.rank

    def times(self, y: Floats) -> Floats:
        """The product y M, for y of shape (n, r)."""
        return y @ self._rows if self._dense else np.ascontiguousarray((self.sparse @ y.T).T)

    def combined(self, x: Floats) -> Floats:
        """The product x M', for x of shape (n, m)."""
        return x @ self.columns if self._dense else x @ self.sparse

    def take(self, columns: Ints) -> Floats:
        """Some columns, with their entries along a new last axis."""
        if self._small:
            return self.columns.take(columns, axis=0)
        return self.sparse[columns.ravel()].toarray().reshape(*columns.shape, self.rank)

    @cached_property
    def columns(self) -> Floats:
        """M', dense."""
        return self.sparse.toarray()

    @cached_property
    def _rows(self) -> Floats:
        return np.ascontiguousarray(self.columns.T)

    @cached_property
    def most_nonzeros(self) -> int:
        return int(np.diff(self.sparse.indptr).max())

    @cached_property
    def nonzeros(self) -> tuple[Ints, Floats]:
        """Positions and values of each column's nonzero entries, padded with zeros to (s, m)."""
        entries, shape = self.sparse.tocoo(), (self.most_nonzeros, self.width)
        positions, values = np.zeros(shape, dtype=np.intp), np.zeros(shape)
        at = np.arange(entries.nnz) - self.sparse.indptr[entries.row], entries.row
        positions[at], values[at] = entries.col, entries.data
        return positions, values

    @cached_property
    def basis(self) -> Ints:
        """r independent columns: the earliest ones that partial pivoting allows."""
        chosen = np.zeros(0, dtype=np.intp)
        for part in chunks(self.width if self.rank else 0, self.rank, DENSE_ENTRIES):
            tried = np.append(chosen, np.arange(part.start, part.stop))
            columns = self.take(tried) * np.linspace(1, 0.5, len(tried))[:, None]
            chosen = tried[linalg.lu(columns, p_indices=True, check_finite=False)[0] < self.rank]
        return chosen
