"""Many rows on a network, of which few are pivoted.

A sample of each fold's rows is solved, and their duals are that fold's pool. Every row looks up the
best dual in its pool. Where a greedy flow proves it optimal the row is done, and the other rows
pivot from it. So each row gets its optimum, and no fold's rows sway another fold's duals.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.lp.arrays import chunks, distinct_rows, spread
from clpmodels.lp.bases import invert
from clpmodels.lp.network import UNIT, Network, unpacked
from clpmodels.lp.pivoting import DUAL_TOLERANCE, MOST_STARTS, Starts, solve_shared
from clpmodels.lp.reduction import CONE_TOLERANCE, Reduction
from clpmodels.lp.trees import Trees, gathered, joined, pivot

#: A pool comes from one row in this many, within the limits that follow.
ROWS_PER_SAMPLE = 160
FEWEST_SAMPLED, MOST_SAMPLED = 6, 128
#: For fewer rows at one dual, pivoting costs less than a greedy flow.
FEWEST_ROUTED = 64
#: If a fold has this many rows left to pivot, it pays to find each a close start.
FEWEST_GUIDED = 4096
#: Pairs of a row and an objective that are in hand at once.
MOST_PAIRS = 2**20


def solve_pooled(
    reduction: Reduction,
    network: Network,
    costs: Floats,
    bases: Ints,
    sides: Floats,
    edges: list[int],
) -> Iterator[tuple[Floats, Ints, Bools, Bools]]:
    """Solve each side (n, r) for each row of the costs (Q, m), whose feasible bases are given.

    Fold f has the rows from `edges[f]` to `edges[f + 1]`. Yields, for each objective, reduced duals
    (V, r), the one that each row takes, whether the row is in the cone, and whether it is stuck.
    """
    inverse = invert(reduction, bases)
    y = (np.take_along_axis(costs, bases, axis=1)[:, None] @ inverse)[:, 0]
    on_arcs, supply = np.ascontiguousarray(costs.T[network.column]), network.supplies(sides)
    roots = Trees.of(network, on_arcs, inverse, y, np.arange(len(costs)))
    n, folds = len(sides), list(pairwise(edges))
    fewest = FEWEST_SAMPLED if len(folds) > 1 else MOST_SAMPLED // 2
    samples = [start + _sampled(stop - start, fewest) for start, stop in folds]
    sample = np.concatenate(samples)
    slots = np.split(np.arange(len(sample)), np.cumsum([len(rows) for rows in samples[:-1]]))
    for part in chunks(len(costs), n, MOST_PAIRS):
        objectives = np.arange(part.start, part.stop)
        origin, row = np.repeat(objectives, len(sample)), np.tile(sample, len(objectives))
        proven = np.zeros((len(objectives), n), dtype=bool)
        if len(sample) == n:
            yield from _finish(network, on_arcs, roots, origin.reshape(-1, n), proven, supply)
            continue
        starts = [gathered(pivot(network, on_arcs, roots, origin, supply, row))]
        index = np.empty(proven.shape, dtype=np.intp)
        for i, objective in enumerate(objectives):
            own = starts[0].take(i * len(sample) + np.arange(len(sample)))
            index[i], proven[i] = _look_up(network, own, slots, supply, folds)
            index[i] += i * len(sample)
            for start, stop in folds:
                if len(rows := start + np.flatnonzero(~proven[i, start:stop])) >= FEWEST_GUIDED:
                    close = _close_starts(
                        reduction, costs[objective], bases[objective], sides[rows]
                    )
                    index[i, rows] = sum(len(t.objective) for t in starts) + close.nearest(
                        sides[rows]
                    )
                    labels = np.full(len(close.y), objective)
                    starts.append(Trees.of(network, on_arcs, close.inverses.stack, close.y, labels))
        yield from _finish(network, on_arcs, joined(starts), index, proven, supply)


def _sampled(n: int, fewest: int) -> Ints:
    return spread(n)[: min(max(n // ROWS_PER_SAMPLE, fewest), MOST_SAMPLED)]


def _close_starts(reduction: Reduction, costs: Floats, root: Ints, sides: Floats) -> Starts:
    """Starts from the general method, whose perturbed costs tell apart the bases of one vertex."""
    sample = sides[spread(len(sides))[: min(len(sides) // 64, MOST_STARTS)]]
    return Starts(reduction, costs, root, solve_shared(reduction, costs, root, sample).basis)


def _look_up(
    network: Network,
    pool: Trees,
    slots: Sequence[Ints],
    supply: Floats,
    folds: list[tuple[int, int]],
) -> tuple[Ints, Bools]:
    """Each row's best tree among the slots of its fold, and whether its dual is proven optimal."""
    first, vertex = distinct_rows(pool.potential.T)
    index = np.empty(supply.shape[1], dtype=np.intp)
    for own, (start, stop) in zip(slots, folds, strict=True):
        own = own[np.unique(vertex[own], return_index=True)[1]]
        if len(own) == 1:
            index[start:stop] = own[0]
            continue
        potential = pool.potential[:, own]
        for part in chunks(stop - start, len(own)):
            values = supply[:, start:stop][:, part].T @ potential
            index[start:stop][part] = own[values.argmin(axis=1)]
    proven, chosen = np.zeros(len(index), dtype=bool), vertex[index]
    for common in np.flatnonzero(np.bincount(chosen) >= FEWEST_ROUTED):
        rows = np.flatnonzero(chosen == common)
        tight = unpacked(pool.tight[:, first[common], None], len(network.tail))[:, 0]
        proven[rows] = network.routed(tight, supply, rows)
    return index, proven


def _finish(
    network: Network, costs: Floats, starts: Trees, index: Ints, proven: Bools, supply: Floats
) -> Iterator[tuple[Floats, Ints, Bools, Bools]]:
    """Pivot the pairs (Q, n) that are not proven, each from the start that `index` gives it."""
    objectives, pairs = starts.objective[index[:, 0]], np.flatnonzero(~proven)
    pairs = pairs[np.argsort(index.take(pairs), kind="stable")]
    origin, inside, stuck = index.take(pairs), proven.copy(), np.zeros(proven.shape, dtype=bool)
    potentials, count = [starts.potential.T], len(starts.objective)
    for ended in pivot(
        network, costs, starts.with_rays(network), origin, supply, pairs % index.shape[1]
    ):
        at, potential = pairs[ended.program], ended.trees.potential
        inside.put(at, ended.least >= -CONE_TOLERANCE * UNIT)
        stuck.put(at, ended.stuck)
        moved = (potential != starts.potential.take(origin[ended.program], axis=1)).any(axis=0)
        potentials.append(potential.T[moved])
        index.put(at[moved], count + np.arange(len(potentials[-1])))
        count += len(potentials[-1])
    potential = np.concatenate(potentials)
    for objective, own, within, lost in zip(objectives, index, inside, stuck, strict=True):
        used = np.zeros(count, dtype=bool)
        used[own] = True
        place, kept = np.empty(count, dtype=np.intp), np.flatnonzero(used)
        place[kept] = np.arange(len(kept))
        # A dual that rounding has left infeasible is found again by the general method.
        broken = (
            network.slack(potential[kept].T, costs[:, [objective]]).min(axis=0) < -DUAL_TOLERANCE
        )
        yield potential[kept, :-1] * network.sign, place[own], within, lost | broken[place[own]]
