"""The three ways to each row's vertex: a list, a network, and the general simplex method.

Each takes several objectives at once, and gives duals of the reduced system.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.lp.arrays import chunks, distinct_rows, generic, magnitude
from clpmodels.lp.listing import Polyhedron
from clpmodels.lp.network import Network
from clpmodels.lp.pivoting import in_cone
from clpmodels.lp.pools import solve_pooled
from clpmodels.lp.reduction import CONE_TOLERANCE, Reduction
from clpmodels.lp.sifting import solve_sifted
from clpmodels.lp.solution import Solution

#: Objectives this close are tied, so that rounding does not choose between vertices.
TIE_TOLERANCE = 1e-13
#: Right sides that agree to so many decimals of their largest entry are solved once.
_DECIMALS = 12


def look_up(reduction: Reduction, listed: Sequence[Polyhedron], b: Floats) -> list[Solution]:
    """Compare all vertices. A tie goes to the first, which has the least norm."""
    if not listed:
        return []
    lists, rays = [polyhedron.vertices for polyhedron in listed], listed[0].rays
    best = [np.empty(len(b), dtype=np.min_scalar_type(len(vertices))) for vertices in lists]
    tolerances = [TIE_TOLERANCE * (1 + np.abs(v).max(axis=1, initial=0))[:, None] for v in lists]
    inside = np.empty(len(b), dtype=bool)
    for part in chunks(len(b), max(b.shape[1], (max(map(len, lists)) + len(rays)) // 4)):
        sides, spanned = reduction.sides(b[part])
        inside[part] = spanned & (rays @ sides.T >= -CONE_TOLERANCE).all(axis=0)
        for vertices, tolerance, index in zip(lists, tolerances, best, strict=True):
            values = vertices @ sides.T
            index[part] = (values <= values.min(axis=0) + tolerance).argmax(axis=0)
    return [Solution(vertices, index, inside) for vertices, index in zip(lists, best, strict=True)]


def pivot_by_fold(
    reduction: Reduction,
    network: Network | None,
    costs: Floats,
    roots: Ints,
    b: Floats,
    folds: Sequence[Ints],
) -> Iterator[Solution]:
    """Solve each fold's distinct rows for the costs (Q, m), whose feasible bases are `roots`."""
    place, distinct, edges = np.empty(len(b), dtype=np.intp), [], [0]
    for rows in filter(len, folds):
        first, group = _distinct(b[rows])
        place[rows] = edges[-1] + group
        distinct.append(rows[first])
        edges.append(edges[-1] + len(first))
    if not distinct:
        nothing = Solution(np.zeros((0, reduction.rank)), place, np.zeros(0, dtype=bool))
        yield from [nothing] * len(costs)
        return
    sides, spanned = reduction.sides(b[np.concatenate(distinct)])
    flows = network and solve_pooled(reduction, network, costs, roots, sides, edges)
    for own, root in zip(costs, roots, strict=True):
        if flows:
            duals, index, inside, unsolved = next(flows)
        else:
            duals, index = np.zeros((0, reduction.rank)), np.empty(len(sides), dtype=np.intp)
            inside, unsolved = np.empty(len(sides), dtype=bool), np.ones(len(sides), dtype=bool)
        for start, stop in pairwise(edges) if unsolved.any() else ():
            if len(rows := start + np.flatnonzero(unsolved[start:stop])):
                points = solve_sifted(reduction, own, root, sides[rows])
                index[rows], inside[rows] = len(duals) + np.arange(len(rows)), in_cone(points)
                duals = np.concatenate([duals, points.y])
        yield Solution.of(duals, index, inside & spanned).take(place)


def _distinct(b: Floats) -> tuple[Ints, Ints]:
    """`distinct_rows`, but for rounding error, and in an order that rounding does not change.

    The order says which rows lend the others their starts, and a start can decide a tie.
    """
    b = b / magnitude(b)
    first, group = distinct_rows(b.round(_DECIMALS))
    order = np.argsort(b[first] @ generic(b.shape[1]))
    return first[order], np.argsort(order)[group]
