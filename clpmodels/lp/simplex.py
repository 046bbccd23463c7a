"""The revised simplex method, compiled: max q'x subject to Mx = c and x ≥ 0, for many sides c.

M is sparse, of shape (r, m) and rank r. The primal method finds a basis whose dual y has M'y ≥ q.
From then on the dual method keeps y feasible, and each side starts from the basis of the last.

Both c and q are perturbed lexicographically, so that every side has one optimal basis. The method
therefore cannot cycle, and where it starts does not affect where it ends.

- c becomes c + εg, where g is a fixed point inside the cone. Of the optimal y, that picks the one
  with the least y'g.
- q falls by ε times a fixed amount in each column that is outside the first feasible basis.
  That picks one of the bases of y.

A side outside the cone has no optimum. It is first solved as c + tg, with the least t that brings
it inside. From that basis y follows bounded edges for as long as one of them lowers y'c.

Whether a basis is feasible for a side does not depend on q. So a basis that solved a side for an
earlier q proves any feasible y optimal that is tight in all of its columns, with no pivot.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.compiled import compiled

#: The least size of a pivot, of a basic value or slack that is not zero, and of any other entry.
PIVOT, ZERO, TINY = 1e-11, 1e-12, 1e-14
#: The least perturbed slack of a tight column. They are of size one, and seldom truly so small.
FLOOR = 1e-8
#: B is inverted anew after this many pivots for each of its rows. A very small or very large pivot
#: counts as many, since it magnifies rounding.
REFRESH = 30
#: A side's earlier bases are tried against this many of the latest duals.
LATEST = 8
#: How the search for a dual-feasible basis can end.
SOLVED, UNBOUNDED, STUCK = range(3)

Indices = NDArray[np.uint32]
Bits = NDArray[np.uint64]


class Sparse(NamedTuple):
    """A matrix in compressed rows. Unsigned indices spare the loops a test for negative ones."""

    start: NDArray[np.uint64]
    position: Indices
    value: Floats


class Constraints(NamedTuple):
    """M by rows and by columns, g (r,), and fixed positive numbers (m,) that break ties."""

    rows: Sparse
    columns: Sparse
    interior: Floats
    generic: Floats


class Work(NamedTuple):
    """A basis B, and what is updated with it.

    Attributes
    ----------
    basis : (r,)
        The columns of M that are in B.
    table : (r, r + 1 + sides in a block)
        B⁻¹, then B⁻¹g, then the basic values B⁻¹c of some sides.
    dual : (r,)
        y.
    slack, perturbed : (m,)
        M'y − q, and the part of it that is a multiple of ε.
    ray : (r,)
        The rows of B⁻¹ that are known to be unbounded edges of the dual polyhedron.
    edge, row, column : as wide as the table, (m,), (r,)
        The pivot's row of the table, and its row and column of B⁻¹M.
    candidates : (m,)
        Room for the ratio test.
    """

    basis: Ints
    table: Floats
    dual: Floats
    slack: Floats
    perturbed: Floats
    ray: Bools
    edge: Floats
    row: Floats
    column: Floats
    candidates: Indices


class Found(NamedTuple):
    """The answers for Q objectives and n sides each.

    Attributes
    ----------
    duals : (Q n, r)
        Filled from the top. Neighbouring sides with one dual share a row.
    which : (Q, n)
        Each side's row of `duals`.
    shift : (Q, n)
        The least t ≥ 0 that brings c + tg inside the cone, or NaN if the side gave up.
    loose : (Q n, words)
        The columns in which each dual is not tight, as bits. There are no words if `Kept` has none.
    """

    duals: Floats
    which: Ints
    shift: Floats
    loose: Bits


class Kept(NamedTuple):
    """The bases that have solved each of n sides: (n, room, words) as bits, and their number."""

    bases: Bits
    written: Ints


@compiled
def primal_simplex(
    constraints: Constraints, work: Work, costs: Floats, bases: Ints, status: Ints, most: int
) -> None:
    """Turn each of the bases (Q, r) into one that is dual-feasible for its costs (Q, m).

    The side is made up, so that the start is feasible and not degenerate. A basis that is optimal
    for one side is dual-feasible for all. `status` (Q,) becomes `SOLVED`, or `UNBOUNDED` if nothing
    blocks an improving column, or `STUCK` after `most` pivots.
    """
    rows, columns, interior, generic = constraints
    table, dual, slack, ray = work.table, work.dual, work.slack, work.ray
    edge, row, column, r = work.edge, work.row, work.column, len(table)
    for q in range(len(costs)):
        basis, status[q], wear = bases[q], STUCK, np.inf
        for _ in range(most):
            if wear > REFRESH * r:
                _invert(columns, interior, basis, table, ray, edge, column)
                _price(rows, costs[q], basis, table, dual, slack)
                for i in range(r):
                    table[i, r] = generic[i]
                wear = 0.0
            j = _most_broken(slack, dual)
            if j < 0 and wear == 0:
                status[q] = SOLVED
                break
            _column(table, columns, max(j, 0), column)
            p = _blocking(table, column)
            if j >= 0 and p >= 0:
                _row(table, p, rows, edge, row)
                step = -slack[j] / column[p]
                _add(dual, step, edge)
                _add(slack, step, row)
                basis[p] = j
                wear += _eliminate(table, p, edge, column, ray)
            elif wear > 0:  # only a fresh inverse has the last word
                wear = np.inf
            else:
                status[q] = UNBOUNDED
                break


@compiled
def dual_simplex(
    constraints: Constraints,
    work: Work,
    costs: Floats,
    bases: Ints,
    sides: Floats,
    kept: Kept,
    found: Found,
    most: int,
) -> int:
    """Solve the sides (Q, r, n) for the costs (Q, m), from the dual-feasible bases (Q, r).

    A side gives up after `most` pivots. Returns the number of duals that were written to `found`.
    """
    rows, columns, interior, generic = constraints
    basis, table, dual, slack, perturbed, ray, edge, row, column, candidates = work
    duals, which, shifts, loose = found
    # numba would compile the functions that take them a second time for a literal 0 or True.
    r, count, true = len(basis), int(np.intp(0)), bool(np.True_)
    current = last = count
    for q in range(len(costs)):
        wear, moved, sound, c = np.inf, True, False, r
        for side in range(sides.shape[2]):
            c += 1  # the column of the table that holds this side
            last = _proven(kept, side, loose, count, last) if loose.shape[1] else -1
            if last >= 0:
                which[q, side], shifts[q, side] = last, 0.0
                continue
            if not sound:  # the first side, or rounding has spoiled the last one's basis
                for i in range(r):
                    basis[i] = bases[q, i]
                wear = np.inf
            shift, shifting, solved = 0.0, true, False
            for _ in range(most):
                if wear > REFRESH * r:
                    _invert(columns, interior, basis, table, ray, edge, column)
                    _perturbation(generic, bases[q], row)
                    _price(rows, row, basis, table, dual, perturbed)
                    _price(rows, costs[q], basis, table, dual, slack)
                    wear, moved, c = 0.0, True, len(edge)
                    sound = _most_broken(slack, dual) < 0
                if c >= len(edge):
                    _load(table, sides, q, side, edge)
                    c = r + 1
                p = _leaving(table, c, shift if shifting else 0.0, ray, shifting)
                if p < 0:
                    if solved := shift == 0 or not shifting:
                        break
                    shifting = False  # c + tg is solved, and c is next
                    continue
                _row(table, p, rows, edge, row)
                for i in range(r):  # rounding must not bring in a column that is in the basis
                    row[np.uintp(basis[i])] = 1.0 if i == p else 0.0
                j, step = _entering(row, slack, perturbed, candidates)
                if j < 0:  # the edge is unbounded, so it is a facet that c breaks
                    ray[p] = True
                    shift = -table[p, c] / table[p, r] if shifting else shift
                    continue
                if step * max(-row[j], 1.0) > ZERO:
                    moved = True
                    _add(dual, step, edge)
                    _add(slack, step, row)
                _add(perturbed, perturbed[j] / -row[j], row)
                _column(table, columns, j, column)
                basis[p] = j
                wear += _eliminate(table, p, edge, column, ray)
            if moved:
                current, moved = _record(dual, slack, duals, loose, count), False
                count += current == count
            if solved and shift == 0 and loose.shape[1]:
                _keep(kept, side, basis)
            sound &= solved
            which[q, side] = last = current
            shifts[q, side] = shift if solved else np.nan
    return count


@compiled
def _proven(kept: Kept, side: int, loose: Bits, count: int, last: int) -> int:
    """A dual that one of the side's kept bases proves optimal, or −1. It tries `last` first."""
    bases = kept.bases
    for step in range(min(count, LATEST) + 1 if count else 0):
        dual = count - step if step else last
        for k in range(0 if step and dual == last else min(kept.written[side], bases.shape[1])):
            shared = np.uint64(0)
            for word in range(bases.shape[2]):
                shared |= bases[side, k, word] & loose[dual, word]
            if shared == 0:
                return dual
    return -1


@compiled
def _keep(kept: Kept, side: int, basis: Ints) -> None:
    """Keep a basis that is feasible for a side, if need be in place of its oldest."""
    bits = kept.bases[side, kept.written[side] % kept.bases.shape[1]]
    for word in range(len(bits)):
        bits[word] = 0
    for i in range(len(basis)):
        bits[basis[i] >> 6] |= np.uint64(1) << np.uint64(basis[i] & 63)
    kept.written[side] += 1


@compiled
def _record(dual: Floats, slack: Floats, duals: Floats, loose: Bits, count: int) -> int:
    """Write y after the `count` duals, and give its place, or that of a late one as tight as it."""
    for i in range(len(dual)):
        duals[count, i] = dual[i]
    for word in range(loose.shape[1]):
        bits = np.uint64(0)
        for j in range(64 * word, min(64 * word + 64, len(slack))):
            bits |= np.uint64(slack[j] > ZERO) << np.uint64(j & 63)
        loose[count, word] = bits
    for earlier in range(max(count - LATEST, 0), count if loose.shape[1] else 0):
        differs = np.uint64(0)
        for word in range(loose.shape[1]):
            differs |= loose[earlier, word] ^ loose[count, word]
        if differs == 0:
            return earlier
    return count


@compiled
def _most_broken(slack: Floats, dual: Floats) -> int:
    """The column with the most negative slack, or −1 if none is negative beyond rounding."""
    worst, least = -1, -ZERO
    for i in range(len(dual)):
        least = min(least, -ZERO * abs(dual[i]))
    for j in range(len(slack)):
        if slack[j] < least:
            worst, least = j, slack[j]
    return worst


@compiled
def _blocking(table: Floats, column: Floats) -> int:
    """The position whose basic value first reaches zero as `column` enters, or −1 if none does."""
    r = len(column)
    p, least = -1, np.inf
    for i in range(r):
        if column[i] > PIVOT and table[i, r] < least * column[i]:
            p, least = i, table[i, r] / column[i]
    return p


@compiled
def _leaving(table: Floats, c: int, shift: float, ray: Bools, with_rays: bool) -> int:
    """The position of the most negative basic value of the side c + tg, or −1 if there is none."""
    r = len(ray)
    p, least = -1, 0.0
    for i in range(r):
        value = table[i, np.uintp(c)] + shift * table[i, r]
        if value <= ZERO and (with_rays or not ray[i]):
            # The perturbation decides among equal values, and whether a zero is negative.
            value = value + ZERO * table[i, r] if value < -ZERO else ZERO * ZERO * table[i, r]
            if value < least:
                p, least = i, value
    return p


@compiled
def _entering(
    row: Floats, slack: Floats, perturbed: Floats, candidates: Indices
) -> tuple[int, float]:
    """The column whose slack first reaches zero along an edge, or −1, and the step to that point.

    Columns tie if their slacks are then zero but for rounding. Of those, it is the one whose
    perturbed slack reaches zero first. That of a tight column counts as at least `FLOOR`: if
    rounding made it negative it would favour the smallest pivot, which may be rounding too.
    """
    count = np.uintp(0)
    for j in range(len(row)):
        candidates[count] = j
        count += np.uintp(row[j] < -PIVOT)
    step = np.inf
    for k in range(count):
        j = candidates[k]
        step = min(step, max(slack[j], 0.0) / -row[j])
    entering, least = -1, np.inf
    for k in range(count):
        j = candidates[k]
        tied = slack[j] <= (step + ZERO) * -row[j] + ZERO
        amount = perturbed[j] if slack[j] > 2 * ZERO else max(perturbed[j], FLOOR)
        ratio = amount / -row[j] if tied else np.inf
        if ratio < least:
            entering, least = j, ratio
    return entering, step


@compiled
def _row(table: Floats, p: int, rows: Sparse, edge: Floats, row: Floats) -> None:
    """Copy row p of the table to `edge`, and row p of B⁻¹M to `row`."""
    start, position, value = rows
    for k in range(len(edge)):
        edge[k] = table[np.uintp(p), k]
    for j in range(len(row)):
        row[j] = 0.0
    for i in range(len(table)):
        factor = edge[i]
        if abs(factor) > TINY:
            for k in range(start[i], start[i + 1]):
                row[position[k]] += factor * value[k]


@compiled
def _column(table: Floats, columns: Sparse, j: int, column: Floats) -> None:
    """Write column j of B⁻¹M to `column`."""
    start, position, value = columns
    for i in range(len(column)):
        column[i] = 0.0
    for k in range(start[j], start[j + 1]):
        at, factor = position[k], value[k]
        for i in range(len(column)):
            column[i] += factor * table[i, at]


@compiled
def _add(vector: Floats, factor: float, other: Floats) -> None:
    for k in range(len(vector)):
        vector[k] += factor * other[k]


@compiled
def _eliminate(table: Floats, p: int, edge: Floats, column: Floats, ray: Bools) -> float:
    """Update the table as `column` takes position p. Returns how many pivots that counts as."""
    scale = 1 / column[p]
    for i in range(len(column)):
        factor = column[i] * scale
        if abs(factor) > TINY:
            ray[i] = False
            for k in range(len(edge)):
                table[i, k] -= factor * edge[k]
    for k in range(len(edge)):
        table[p, k] = scale * edge[k]
    return max(abs(scale), abs(column[p]))


@compiled
def _invert(
    columns: Sparse,
    interior: Floats,
    basis: Ints,
    table: Floats,
    ray: Bools,
    edge: Floats,
    column: Floats,
) -> None:
    """Compute B⁻¹ and B⁻¹g by Gauss-Jordan elimination, with partial pivoting."""
    r = len(basis)
    for i in range(r):
        for k in range(len(edge)):
            table[i, k] = 1.0 if i == k else 0.0
        table[i, r] = interior[i]
    for p in range(r):
        _column(table, columns, basis[p], column)
        largest = p
        for i in range(p, r):
            if abs(column[i]) > abs(column[largest]):
                largest = i
        column[p], column[largest] = column[largest], column[p]
        for k in range(len(edge)):
            edge[k] = table[largest, k]
            table[largest, k] = table[p, k]
        _eliminate(table, p, edge, column, ray)


@compiled
def _perturbation(generic: Floats, basis: Ints, costs: Floats) -> None:
    """Write the multiple of ε in the costs, under which `basis` has no ties."""
    for j in range(len(costs)):
        costs[j] = -generic[j]
    for i in range(len(basis)):
        costs[basis[i]] = 0.0


@compiled
def _price(
    rows: Sparse, costs: Floats, basis: Ints, table: Floats, dual: Floats, slack: Floats
) -> None:
    """Compute y and the slacks from B⁻¹."""
    start, position, value = rows
    for j in range(len(slack)):
        slack[j] = -costs[j]
    for i in range(len(dual)):
        total = 0.0
        for p in range(len(basis)):
            total += costs[basis[p]] * table[p, i]
        dual[i] = total
        for k in range(start[i], start[i + 1]):
            slack[position[k]] += total * value[k]


@compiled
def _load(table: Floats, sides: Floats, q: int, first: int, values: Floats) -> None:
    """Fill the table with B⁻¹c, for the block of an objective's sides that begins at `first`."""
    r = len(table)
    size = min(len(values) - r - 1, sides.shape[2] - first)
    for i in range(r):
        for s in range(size):
            values[s] = 0.0
        for k in range(r):
            factor = table[i, k]
            if abs(factor) > TINY:
                for s in range(size):
                    values[s] += factor * sides[q, k, np.uintp(first + s)]
        for s in range(size):
            table[i, np.uintp(r + 1 + s)] = values[s]
