"""One objective over one matrix, for any number of right sides."""

from collections.abc import Sequence

import numpy as np

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.lp.arrays import checked
from clpmodels.lp.listing import QUICK, Effort, Lister, Polyhedron
from clpmodels.lp.network import Network
from clpmodels.lp.pivoting import feasible_bases
from clpmodels.lp.routes import look_up, pivot_by_fold
from clpmodels.lp.solution import Solution

#: Decimals that count when vertices are put in order.
ORDER_DECIMALS = 9


class Program:
    """max q'β subject to Aβ = b and β ≥ 0, whose dual is min ν'b subject to A'ν ≥ q.

    Made by `System.program`. Whatever it caches depends on A and q alone, so no call can
    influence the answer to another.
    """

    def __init__(self, lister: Lister, network: Network | None, q: Floats) -> None:
        self._lister, self._network = lister, network
        self._reduction = reduction = lister.reduction
        costs, size = reduction.costs(q[None])
        self._costs = costs[0]
        self._size = size[0, 0]
        self._listings: dict[Effort, Polyhedron | None] = {}
        #: Once it has been sought: a dual-feasible basis, or None if there is none.
        self._root: list[Ints | None] = []

    @property
    def bounded(self) -> bool:
        """Whether any ν has A'ν ≥ q. If none has, q'β is unbounded for every feasible b."""
        if (listed := self._listing(QUICK)) is not None:
            return len(listed.vertices) > 0
        prepare([self])
        return self._root[0] is not None

    @property
    def listed(self) -> bool:
        """Whether the vertices are so few that each row compares them all, and none is pivoted."""
        return self._listing(QUICK) is not None

    def vertices(self, limit: int = 500) -> Floats | None:
        """All vertices (V, k) of {ν : A'ν ≥ q} in the column space of A, by increasing norm.

        None if there are more than `limit`, or if listing them takes more work than that many
        should. An unbounded program has no vertices.
        """
        listed = self._listing(QUICK) or self._listing(Effort.thorough(limit))
        if listed is None or len(listed.vertices) > limit:
            return None
        return self._lifted(listed.vertices)

    def duals(self, b: Floats) -> Floats:
        """For each row of b (n, k), the vertex ν that minimises ν'b. NaN if not `bounded`.

        Outside the cone the minimum is not attained. The vertex is then the best of all where
        they are quick to list, and otherwise one from whose basis no bounded edge leads lower.
        """
        return self.solve(b)[0]

    def solve(self, b: Floats) -> tuple[Floats, Bools]:
        """`duals`, and whether each row is in the cone and has a finite optimum."""
        (solution,) = solve_all([self], b)
        return solution.duals, solution.inside

    def _lifted(self, y: Floats) -> Floats:
        return y @ (self._reduction.lift * self._size)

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


def solve_all(
    programs: Sequence[Program], b: Floats, folds: Sequence[Ints] | None = None
) -> list[Solution]:
    """Solve programs of one system for every row of b (n, k), as `Program.duals` does each.

    They share their set-up and pivot in step, but no program's answer depends on the others.
    Rows lend each other warm starts, which can decide a tie. If `folds` divides the rows, only
    those of one fold do.
    """
    if not programs:
        return []
    reduction, network = programs[0]._reduction, programs[0]._network
    b = checked(b, "b", (None, reduction.lift.shape[1]))
    listings = {program: program._listing(QUICK) for program in programs}
    prepare(programs)
    listed = {p: found for p, found in listings.items() if found is not None and p.bounded}
    roots = {p: r for p in listings if p not in listed for r in p._root if r is not None}

    reduced = dict(zip(listed, look_up(reduction, list(listed.values()), b), strict=True))
    if roots:
        costs, bases = np.array([p._costs for p in roots]), np.array(list(roots.values()))
        folds = [np.arange(len(b))] if folds is None else folds
        found = pivot_by_fold(reduction, network, costs, bases, b, folds)
        reduced.update(zip(roots, found, strict=True))
    solved = {p: Solution(p._lifted(s.vertices), s.index, s.inside) for p, s in reduced.items()}
    nowhere = np.zeros(len(b), dtype=bool)
    unbounded = Solution(np.full((1, b.shape[1]), np.nan), nowhere.astype(np.uint8), nowhere)
    return [solved.get(program, unbounded) for program in programs]


def prepare(programs: Sequence[Program]) -> None:
    """Set up programs of one system, which takes far less time together than one by one."""
    if new := [p for p in programs if not p._root and not p.listed]:
        roots = feasible_bases(new[0]._reduction, np.array([program._costs for program in new]))
        for program, root in zip(new, roots, strict=True):
            program._root = [root]
