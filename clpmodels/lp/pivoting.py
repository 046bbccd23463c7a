"""Calls to the compiled simplex method: its room, ways to spare it work, and a check."""

from functools import cached_property

import numpy as np
from scipy import sparse

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.exceptions import CLPError, warn
from clpmodels.lp import simplex
from clpmodels.lp.arrays import chunks, distinct_rows, generic, magnitude
from clpmodels.lp.recent import Recent
from clpmodels.lp.reduction import CONE_TOLERANCE, Reduction
from clpmodels.lp.sides import Sides
from clpmodels.lp.solution import Solution

#: Relative error allowed in a dual constraint.
DUAL_TOLERANCE = 1e-11
#: Only rounding can make the method cycle. It gives up after this many pivots for each row of M.
MOST_PIVOTS = 500
#: The memory for right sides that have been put in order, and may serve more objectives.
KEPT_BYTES = 2**26
#: A working set begins with this many columns for each row of M. It is used where M has ten times
#: as many, and there are at least ten sides.
WORKING = 10
#: The limit on a working set's duals, as a multiple of one plus the size of the first dual.
BOX = 4
_NONE_KEPT = simplex.Kept(np.empty((0, 0, 0), dtype=np.uint64), np.empty(0, dtype=np.intp))


class Simplex:
    """Solves the programs of one reduced system. Threads may share it."""

    def __init__(self, reduction: Reduction) -> None:
        self._reduction = reduction
        self._recent: Recent[bytes, tuple[Floats, Sides]] = Recent(KEPT_BYTES)

    @cached_property
    def _constraints(self) -> simplex.Constraints:
        columns, ties = self._reduction.sparse, generic(self._reduction.width)
        # g is a mixture of all columns, weighted so that its rows are of like size.
        sizes = abs(columns)
        interior = (ties * (sizes @ (1 / sizes.sum(axis=0)))) @ columns
        return _constraints(columns, interior, ties)

    def feasible_bases(self, costs: Floats) -> tuple[Ints, Bools]:
        """A dual-feasible basis (Q, r) for each row of the costs (Q, m), and which have one."""
        bases = np.tile(self._reduction.basis, (len(costs), 1))
        status, most = np.empty(len(costs), dtype=np.intp), MOST_PIVOTS * self._reduction.rank
        costs = np.ascontiguousarray(costs)
        work = _work(self._reduction.rank, self._reduction.width, 0)
        simplex.primal_simplex(self._constraints, work, costs, bases, status, most)
        if (status == simplex.STUCK).any():
            raise CLPError(
                "Rounding prevents a solution of the linear program. Check A for rows or columns "
                "that are nearly, but not exactly, dependent."
            )
        return bases, status == simplex.SOLVED

    def solve_shared(self, costs: Floats, basis: Ints, b: Floats) -> Solution:
        """Reduced duals for the rows b (n, k), from costs (1, m) and their feasible basis.

        Inside the cone a side has one answer, however it is found. Where a shortcut proves that
        answer, the side need not be pivoted on all the columns.
        """
        sides, (m, r) = self._arranged(b), self._reduction.sparse.shape
        if m >= 10 * WORKING * r and len(b) >= 10:
            duals, which, shift = self._sifted(costs, basis, sides.values)
        else:
            with sides.lock:
                found = _run(self._constraints, costs, basis, sides.values[None], sides.kept)
            duals, which, shift = found.duals, found.which[0], found.shift[0]
        if (broken := self._broken(duals, costs)).any():
            # Rounding has built up from row to row, so these rows start afresh.
            with sides.lock:
                sides.kept.written[:] = 0
            again = np.flatnonzero(broken[which])
            each = np.zeros(len(again), dtype=np.intp)
            more, shift[again] = self._afresh(costs[each], basis[each], sides.values.T[again])
            which[again], duals = len(duals) + np.arange(len(again)), np.vstack([duals, more])
        _warn_if_unsolved(np.isnan(shift).sum())
        duals, which = _distinct(duals, which)
        index = which.astype(np.min_scalar_type(len(duals)))[sides.place]
        return Solution(duals, index, sides.spanned & (shift <= CONE_TOLERANCE)[sides.place])

    def solve_each(self, costs: Floats, bases: Ints, b: Floats) -> Floats:
        """A reduced dual for each row of b (n, k), from its own costs (n, m) and feasible basis."""
        duals, shift = self._afresh(costs, bases, self._reduction.sides(b)[0])
        _warn_if_unsolved(np.isnan(shift).sum())
        return duals

    def facets(self, side: Floats) -> Floats:
        """The facets that are known at the basis where a side (r,) outside the cone stops."""
        (m, r), basis = self._reduction.sparse.shape, self._reduction.basis
        work = _work(r, m, 1)
        _run(self._constraints, np.zeros((1, m)), basis[None], side[None, :, None], work=work)
        return work.table[work.ray, :r]

    def _arranged(self, b: Floats) -> Sides:
        key = b[:1].tobytes() + b[-1:].tobytes()
        if (kept := self._recent.get(key)) is not None and np.array_equal(kept[0], b):
            return kept[1]
        sides = Sides(self._reduction, b)
        if (size := b.nbytes + sides.nbytes + 2**12) <= KEPT_BYTES:
            self._recent.put(key, (b.copy(), sides), size)
        return sides

    def _sifted(self, costs: Floats, basis: Ints, sides: Floats) -> tuple[Floats, Ints, Floats]:
        """Answer sides from a working set of columns, which grows by those that their duals break.

        Columns ±I keep the duals in a box, so that every side has an optimum. One that is inside
        the box and breaks no column is the optimum among all columns. The sides (r, n) get their
        duals, which of them each has, and their shifts.
        """
        columns, (_, _, interior, ties) = self._reduction.sparse, self._constraints
        r, n = sides.shape
        answers, answer, waiting = np.empty((0, r)), np.full(n, -1), np.arange(n)
        first = np.linalg.solve(self._reduction.take(basis[0]), costs[0, basis[0]])
        limit = BOX * (1 + np.abs(first).max())
        walls = sparse.csr_array(np.vstack([np.eye(r), -np.eye(r)]))
        working = np.union1d(basis, np.argpartition(ties, WORKING * r)[: WORKING * r])
        count = 1
        while len(waiting):
            # The first duals break much the same columns, so few sides are solved at first.
            some, waiting, count = waiting[:count], waiting[count:], min(2 * count, n)
            boxed = sparse.vstack([columns[working], walls], format="csr")
            found = _run(
                _constraints(boxed, interior, generic(boxed.shape[0])),
                np.append(costs[0, working], np.full(2 * r, -limit))[None],
                np.searchsorted(working, basis),
                sides.take(some, axis=1)[None],
            )
            duals, which = _distinct(found.duals, found.which[0])
            broken, within = self._broken(duals, costs), magnitude(duals)[:, 0] < 0.99 * limit
            done = (within & ~broken)[which] & (found.shift[0] == 0)
            answer[some[done]], answers = len(answers) + which[done], np.vstack([answers, duals])
            wanted = np.setdiff1d(self._most_broken(duals[broken], costs, 4 * r), working)
            if len(wanted):  # otherwise only rounding broke them
                waiting = np.append(some[broken[which]], waiting)
                working = np.union1d(working, wanted)
        rest, shift = np.flatnonzero(answer < 0), np.zeros(n)
        found = _run(self._constraints, costs, basis, sides.take(rest, axis=1)[None])
        answer[rest], shift[rest] = len(answers) + found.which[0], found.shift[0]
        return *_distinct(np.vstack([answers, found.duals]), answer), shift

    def _most_broken(self, duals: Floats, costs: Floats, count: int) -> Ints:
        """About `count` columns, made up of those that each of some duals breaks most."""
        found, each = [np.zeros(0, dtype=np.intp)], max(count // max(len(duals), 1), 4)
        for dual in duals[:count]:
            # Many columns are broken alike, and a scattered choice of them mends the most.
            depth = self._slack(dual[None], costs)[0] * (10 + self._constraints.generic)
            worst = np.argpartition(depth, each)[:each]
            found.append(worst[depth[worst] < 0])
        return np.concatenate(found)

    def _afresh(self, costs: Floats, bases: Ints, sides: Floats) -> tuple[Floats, Floats]:
        """The duals and shifts of sides (n, r), each from its own costs and feasible basis."""
        found = _run(self._constraints, costs, bases, sides[:, :, None])
        duals, shift = found.duals, found.shift[:, 0]
        for row in np.flatnonzero(self._broken(duals, costs)):
            # The dual of the first basis is at least valid.
            duals[row] = np.linalg.solve(self._reduction.take(bases[row]), costs[row, bases[row]])
            shift[row] = np.nan
        return duals, shift

    def _slack(self, duals: Floats, costs: Floats) -> Floats:
        return (self._reduction.sparse @ duals.T).T - costs

    def _broken(self, duals: Floats, costs: Floats) -> Bools:
        """Which duals are not feasible. Validity rests on this, so it trusts no updated inverse."""
        costs = np.broadcast_to(costs, (len(duals), costs.shape[1]))
        feasible = np.empty(len(duals), dtype=bool)
        for part in chunks(len(duals), costs.shape[1]):
            allowed = -DUAL_TOLERANCE * (1 + magnitude(duals[part]))
            feasible[part] = (self._slack(duals[part], costs[part]) >= allowed).all(axis=1)
        return ~feasible


def _distinct(duals: Floats, which: Ints) -> tuple[Floats, Ints]:
    """The duals that some side has, and each side's. Those that differ by rounding are one."""
    if len(duals) == 1:
        return duals, which
    used = np.flatnonzero(np.bincount(which, minlength=len(duals)))
    first, group = distinct_rows(duals[used].round(12))
    place = np.empty(len(duals), dtype=np.intp)
    place[used] = group
    return duals[used[first]], place[which]


def _run(
    constraints: simplex.Constraints,
    costs: Floats,
    bases: Ints,
    sides: Floats,
    kept: simplex.Kept = _NONE_KEPT,
    work: simplex.Work | None = None,
) -> simplex.Found:
    count, r, n = sides.shape
    found = simplex.Found(
        duals=np.empty((count * n, r)),
        which=np.empty((count, n), dtype=np.intp),
        shift=np.empty((count, n)),
        loose=np.empty((count * n, kept.bases.shape[2]), dtype=np.uint64),
    )
    # One layout of each array, so that the method is compiled once.
    costs, sides = np.ascontiguousarray(costs), np.ascontiguousarray(sides)
    work, most = work or _work(r, costs.shape[1], n), int(MOST_PIVOTS * r)
    used = simplex.dual_simplex(constraints, work, costs, bases, sides, kept, found, most)
    return found._replace(duals=found.duals[:used])


def _work(r: int, m: int, sides: int) -> simplex.Work:
    # Rows of the table are quickest to update when their length is a multiple of 16.
    width = min(r + 1 + sides, (r + 32) // 16 * 16)
    return simplex.Work(
        basis=np.zeros(r, dtype=np.intp),
        table=np.zeros((r, width)),
        dual=np.zeros(r),
        slack=np.zeros(m),
        perturbed=np.zeros(m),
        ray=np.zeros(r, dtype=bool),
        edge=np.zeros(width),
        row=np.zeros(m),
        column=np.zeros(r),
        candidates=np.zeros(m, dtype=np.uint32),
    )


def _constraints(columns: sparse.csr_array, interior: Floats, ties: Floats) -> simplex.Constraints:
    rows = _compressed(columns.T.tocsr())
    return simplex.Constraints(rows, _compressed(columns), interior, ties)


def _compressed(matrix: sparse.csr_array) -> simplex.Sparse:
    start, index = matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32)
    return simplex.Sparse(start, index, matrix.data)


def _warn_if_unsolved(count: int) -> None:
    if count:
        warn(
            f"Rounding kept {count:,} of the linear programs from a proven optimum. Their bounds "
            "are valid but may be loose. Check A for nearly dependent rows or columns."
        )
