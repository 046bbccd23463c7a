"""One matrix A: its row space, its cone {Aβ : β ≥ 0}, and the programs over it."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.exceptions import CLPError
from clpmodels.lp.arrays import as_sparse, checked, chunks, distinct_rows, magnitude
from clpmodels.lp.listing import QUICK, Effort, Lister
from clpmodels.lp.pivoting import Simplex
from clpmodels.lp.program import Program
from clpmodels.lp.recent import Recent
from clpmodels.lp.reduction import CONE_TOLERANCE, DENSE_ENTRIES, Reduction

#: The default limit on a listing of the cone's inequalities.
FACET_LIMIT = 2000
#: Relative error within which a vector lies in the row space.
SPAN_TOLERANCE = 1e-9
#: Rows that share a q get a `Program` of their own once they are this many.
SHARED_ROWS = 200
#: The memory for recent programs, and a guess at what each one's list of vertices takes of it.
KEPT_BYTES, LISTING_BYTES = 2**26, 2**16


class System:
    """The constraints Aβ = b and β ≥ 0, for one matrix A (k, d) of any rank."""

    def __init__(self, A: ArrayLike | sparse.sparray) -> None:
        self.A = as_sparse(A, "A")
        if 0 in self.A.shape:
            raise CLPError(
                f"A needs at least one row and one column, but has shape {self.A.shape}."
            )

    @cached_property
    def _reduction(self) -> Reduction:
        return Reduction(self.A)

    @cached_property
    def _lister(self) -> Lister:
        return Lister(self._reduction)

    @cached_property
    def _simplex(self) -> Simplex:
        return Simplex(self._reduction)

    @cached_property
    def _programs(self) -> Recent[bytes, Program]:
        return Recent(KEPT_BYTES)

    @property
    def rank(self) -> int:
        """The rank of A."""
        return self._reduction.rank

    def identify(self, r: Floats) -> Floats | None:
        """The w (k,) of least norm with A'w = r, or None if r (d,) is not in the row space."""
        reduction = self._reduction
        r = checked(r, "r", (self.A.shape[1],))
        costs, size = reduction.costs(r[None])
        basis = reduction.basis
        w = size[0] * np.linalg.solve(reduction.take(basis), costs[0, basis]) @ reduction.lift
        error = np.abs(w @ self.A - r) * reduction.column_scale
        return w if error.max() <= SPAN_TOLERANCE * size[0, 0] else None

    def projected(self, b: Floats) -> Floats:
        """The nearest point to b (k,) in the column space of A."""
        null = self._reduction.equalities.T
        return b - null @ np.linalg.lstsq(null, b)[0] if null.size else b

    def program(self, q: Floats) -> Program:
        """The program max q'β, for q of shape (d,). A recent one is not set up again."""
        q = checked(q, "q", (self.A.shape[1],))
        key = (q + 0.0).tobytes()
        if (program := self._programs.get(key)) is None:
            program = Program(self._lister, self._simplex, q)
            self._programs.put(key, program, 2 * q.nbytes + LISTING_BYTES)
        return program

    def varying_duals(self, q: Floats, b: Floats) -> Floats:
        """As `Program.duals`, with a row of q (n, d) for each row of b (n, k).

        Rows whose program is unbounded get NaN.
        """
        reduction = self._reduction
        b = checked(b, "b", (None, self.A.shape[0]))
        q = checked(q, "q", (len(b), self.A.shape[1]))
        duals = np.full(b.shape, np.nan)
        first, group = distinct_rows(q)
        # With rank 0 there is nothing to pivot on.
        shared = (np.bincount(group) >= min(SHARED_ROWS, len(b))) | (self.rank == 0)
        for index in np.flatnonzero(shared):
            rows = np.flatnonzero(group == index)
            duals[rows] = self.program(q[first[index]]).duals(b[rows])

        rest = np.flatnonzero(~shared[group])
        for part in chunks(len(rest), q.shape[1], DENSE_ENTRIES):
            costs, size = reduction.costs(q[rest[part]])
            bases, bounded = self._simplex.feasible_bases(costs)
            rows = rest[part][bounded]
            found = self._simplex.solve_each(costs[bounded], bases[bounded], b[rows])
            duals[rows] = size[bounded] * found @ reduction.lift
        return duals

    def feasible(self, b: Floats) -> Bools:
        """Whether each row of b (n, k) is Aβ for some β ≥ 0, up to rounding."""
        b = checked(b, "b", (None, self.A.shape[0]))
        facets = self._facets(FACET_LIMIT)
        if facets is None:
            return self.program(np.zeros(self.A.shape[1])).solve(b).inside
        inside = np.empty(len(b), dtype=bool)
        for part in chunks(len(b), max(self.A.shape[0], len(facets) // 4)):
            sides, spanned = self._reduction.sides(b[part])
            inside[part] = spanned & (facets @ sides.T >= -CONE_TOLERANCE).all(axis=0)
        return inside

    def inequalities(self, limit: int = FACET_LIMIT) -> Floats | None:
        """Rows y (m, k) such that b is in the cone exactly when y'b ≥ 0 for all of them.

        First come the facets, each in the column space of A, and then both signs of a basis of
        the equalities. Every row has length one. None if there are more than `limit`, or if
        listing them takes more work than that many should.
        """
        facets = self._facets(limit)
        if facets is None:
            return None
        rows = self._with_equalities(facets)
        return rows if len(rows) <= limit else None

    def broken_inequality(self, b: Floats) -> Floats | None:
        """A facet or equality y (k,) with A'y ≥ 0 and y'b < 0, or None if b is feasible.

        It has length one and the lowest y'b of all. Where the facets are too many to list, it has
        the lowest among the equalities and the facets at which the dual simplex method stops.
        """
        b = checked(b, "b", (self.A.shape[0],))[None]
        if self.feasible(b)[0]:
            return None
        facets = self._facets(FACET_LIMIT)
        if facets is None:
            facets = self._simplex.facets(self._reduction.sides(b)[0][0])
        rows = self._with_equalities(facets)
        return rows[np.argmin(rows @ (b / magnitude(b))[0])]

    def _facets(self, limit: int) -> Floats | None:
        quick = self._lister.facets(QUICK)
        return self._lister.facets(Effort.thorough(limit)) if quick is None else quick

    def _with_equalities(self, facets: Floats) -> Floats:
        equalities = self._reduction.equalities
        rows = np.concatenate([facets @ self._reduction.lift, equalities, -equalities])
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)


class Slackened(System):
    """Aβ ≤ b in the `capped` rows, each of which gets a slack column that callers never see."""

    def __init__(self, A: sparse.csr_array, capped: Ints) -> None:
        super().__init__(sparse.hstack([A, sparse.csr_array(np.eye(A.shape[0])[:, capped])]))

    def identify(self, r: Floats) -> Floats | None:
        return super().identify(self._padded(r))

    def program(self, q: Floats) -> Program:
        return super().program(self._padded(q))

    def varying_duals(self, q: Floats, b: Floats) -> Floats:
        return super().varying_duals(self._padded(q), b)

    def _padded(self, q: Floats) -> Floats:
        return np.concatenate([q, np.zeros((*q.shape[:-1], self.A.shape[1] - q.shape[-1]))], -1)
