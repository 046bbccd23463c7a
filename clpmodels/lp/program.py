"""One objective over one matrix, for any number of right sides."""

from functools import cached_property

import numpy as np

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.lp.arrays import checked, chunks, distinct_rows
from clpmodels.lp.listing import QUICK, Effort, Lister, Polyhedron
from clpmodels.lp.pivoting import feasible_basis, in_cone, solve_shared
from clpmodels.lp.reduction import CONE_TOLERANCE

#: Objectives this close are tied, so that rounding does not choose between vertices.
TIE_TOLERANCE = 1e-13
#: Decimals that count when vertices are put in order.
ORDER_DECIMALS = 9


class Program:
    """max q'β subject to Aβ = b and β ≥ 0, whose dual is min ν'b subject to A'ν ≥ q.

    Made by `System.program`. Whatever it caches depends on A and q alone, so no call can
    influence the answer to another.
    """

    def __init__(self, lister: Lister, q: Floats) -> None:
        self._lister = lister
        self._reduction = reduction = lister.reduction
        costs, size = reduction.costs(q[None])
        self._costs = costs[0]
        self._lift = reduction.lift * size[0]
        self._listings: dict[Effort, Polyhedron | None] = {}

    @property
    def bounded(self) -> bool:
        """Whether any ν has A'ν ≥ q. If none has, q'β is unbounded for every feasible b."""
        listed = self._listing(QUICK)
        return self._root is not None if listed is None else len(listed.vertices) > 0

    @property
    def row_by_row(self) -> bool:
        """Whether each row's dual depends on that row alone. Pivoting shares its warm starts."""
        return self._listing(QUICK) is not None

    def vertices(self, limit: int = 500) -> Floats | None:
        """All vertices (V, k) of {ν : A'ν ≥ q} in the column space of A, by increasing norm.

        None if there are more than `limit`, or if listing them takes more work than that many
        should. An unbounded program has no vertices.
        """
        listed = self._listing(QUICK) or self._listing(Effort.thorough(limit))
        if listed is None or len(listed.vertices) > limit:
            return None
        return listed.vertices @ self._lift

    def duals(self, b: Floats) -> Floats:
        """For each row of b (n, k), the vertex ν that minimises ν'b. NaN if not `bounded`.

        Outside the cone the minimum is not attained. The vertex is then the best of all where
        they are quick to list, and otherwise one from whose basis no bounded edge leads lower.
        """
        return self.solve(b)[0]

    def solve(self, b: Floats) -> tuple[Floats, Bools]:
        """`duals`, and whether each row is in the cone and has a finite optimum."""
        b = checked(b, "b", (None, self._lift.shape[1]))
        if not self.bounded:
            return np.full(b.shape, np.nan), np.zeros(len(b), dtype=bool)
        listed = self._listing(QUICK)
        return self._pivot(b) if listed is None else self._look_up(listed, b)

    def _look_up(self, listed: Polyhedron, b: Floats) -> tuple[Floats, Bools]:
        """Compare all vertices. A tie goes to the first, which has the least norm."""
        best, inside = np.empty(len(b), dtype=np.intp), np.empty(len(b), dtype=bool)
        tolerance = TIE_TOLERANCE * (1 + np.abs(listed.vertices).max(axis=1, initial=0))[:, None]
        width = max(b.shape[1], (len(listed.vertices) + len(listed.rays)) // 4)
        for part in chunks(len(b), width):
            sides, spanned = self._reduction.sides(b[part])
            values = listed.vertices @ sides.T
            best[part] = (values <= values.min(axis=0) + tolerance).argmax(axis=0)
            inside[part] = spanned & (listed.rays @ sides.T >= -CONE_TOLERANCE).all(axis=0)
        return (listed.vertices @ self._lift).take(best, axis=0), inside

    def _pivot(self, b: Floats) -> tuple[Floats, Bools]:
        assert self._root is not None
        first, group = distinct_rows(b)
        sides, spanned = self._reduction.sides(b[first])
        points = solve_shared(self._reduction, self._costs, self._root, sides)
        return (points.y @ self._lift)[group], (spanned & in_cone(points))[group]

    @cached_property
    def _root(self) -> Ints | None:
        return feasible_basis(self._reduction, self._costs)

    def _listing(self, effort: Effort) -> Polyhedron | None:
        if effort not in self._listings:
            listed = self._lister.polyhedron(self._costs, effort)
            if listed is not None:
                duals = listed.vertices @ self._reduction.lift
                keys = np.vstack([duals.T[::-1], np.linalg.norm(duals, axis=1)])
                order = np.lexsort(keys.round(ORDER_DECIMALS))
                listed = Polyhedron(listed.vertices[order], listed.rays)
            self._listings[effort] = listed
        return self._listings[effort]
