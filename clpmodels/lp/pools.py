"""Many rows on a network, of which few are pivoted.

A sample of each fold's rows is solved, and their duals are that fold's pool. Every row looks up the
best dual in its pool. Where a greedy flow proves it optimal the row is done, and the other rows
pivot from it. So each row gets its optimum, and no fold's rows sway another fold's duals.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.lp.arrays import chunks, distinct_rows, spread
from clpmodels.lp.bases import invert
from clpmodels.lp.greedy import amounts, routed
from clpmodels.lp.network import UNIT, Network, unpacked
from clpmodels.lp.pivoting import DUAL_TOLERANCE, MOST_STARTS, Starts, solve_shared
from clpmodels.lp.reduction import CONE_TOLERANCE, Reduction
from clpmodels.lp.trees import Trees, gathered, joined, pivot

#: A pool comes from one row in this many, or 16 times as often if there is but one fold,
#: within the limits that follow.
ROWS_PER_SAMPLE = 160
FEWEST_SAMPLED, MOST_SAMPLED = 6, 128
#: For fewer rows at one dual, pivoting costs less than a greedy flow.
FEWEST_ROUTED = 64
#: If a fold has this many rows left to pivot, it pays to find each a close start.
FEWEST_GUIDED, ROWS_PER_START = 4096, 128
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
    on_arcs, rows = np.ascontiguousarray(costs.T[network.column]), _Rows(network, sides, edges)
    roots = Trees.of(network, on_arcs, inverse, y, np.arange(len(costs)))
    n, size = len(sides), len(rows.sample)
    for part in chunks(len(costs), n, MOST_PAIRS):
        objectives = np.arange(part.start, part.stop)
        origin, proven = np.repeat(objectives, size), np.zeros((len(objectives), n), dtype=bool)
        if size == n:
            yield from _finish(network, on_arcs, roots, origin.reshape(-1, n), proven, rows.supply)
            continue
        sampled = np.tile(rows.sample, len(objectives))
        starts = [gathered(pivot(network, on_arcs, roots, origin, rows.supply, sampled))]
        index, count = np.empty(proven.shape, dtype=np.intp), len(origin)
        for i, q in enumerate(objectives):
            index[i], proven[i] = rows.look_up(starts[0].take(i * size + np.arange(size)))
            index[i] += i * size
            for start, stop in rows.folds:
                if len(rest := start + np.flatnonzero(~proven[i, start:stop])) >= FEWEST_GUIDED:
                    close = _close_starts(reduction, costs[q], bases[q], sides, rest)
                    labels = np.full(len(close.y), q)
                    starts.append(Trees.of(network, on_arcs, close.inverses.stack, close.y, labels))
                    index[i, rest], count = count + close.nearest(sides[rest]), count + len(labels)
        yield from _finish(network, on_arcs, joined(starts), index, proven, rows.supply)


class _Rows:
    """The right sides as supplies, and the sample of each fold."""

    def __init__(self, network: Network, sides: Floats, edges: list[int]) -> None:
        self._network, self.folds = network, list(pairwise(edges))
        self.supply = network.supplies(sides)
        self._amounts, self._routable = amounts(network, self.supply)
        samples = [start + self._sampled(start, stop) for start, stop in self.folds]
        self.sample, ends = np.concatenate(samples), np.cumsum([len(rows) for rows in samples])
        self._slots = np.split(np.arange(len(self.sample)), ends[:-1])

    def _sampled(self, start: int, stop: int) -> Ints:
        n = stop - start
        if n >= FEWEST_GUIDED and self._routable[start:stop].mean() < 0.25:
            return np.zeros(1, dtype=np.intp)  # a pool could prove little: all get close starts
        size = n // (ROWS_PER_SAMPLE if len(self.folds) > 1 else ROWS_PER_SAMPLE // 16)
        size = n if n <= 2 * FEWEST_SAMPLED else min(max(size, FEWEST_SAMPLED), MOST_SAMPLED)
        return spread(n)[:size]

    def look_up(self, pool: Trees) -> tuple[Ints, Bools]:
        """Each row's best tree among its fold's sample, and whether its dual is proven optimal."""
        first, vertex = distinct_rows(pool.potential.T)
        index = np.empty(self.supply.shape[1], dtype=np.intp)
        for own, (start, stop) in zip(self._slots, self.folds, strict=True):
            own = own[np.unique(vertex[own], return_index=True)[1]]
            if len(own) == 1:
                index[start:stop] = own[0]
                continue
            potential = pool.potential[:, own]
            for part in chunks(stop - start, len(own)):
                values = self.supply[:, start:stop][:, part].T @ potential
                index[start:stop][part] = own[values.argmin(axis=1)]
        proven, chosen = np.zeros(len(index), dtype=bool), vertex[index]
        for common in np.flatnonzero(np.bincount(chosen, self._routable) >= FEWEST_ROUTED):
            rows = np.flatnonzero((chosen == common) & self._routable)
            tight = unpacked(pool.tight[:, first[common], None], len(self._network.tail))[:, 0]
            proven[rows] = routed(self._network, tight, self._amounts, rows)
        return index, proven


def _close_starts(
    reduction: Reduction, costs: Floats, root: Ints, sides: Floats, rows: Ints
) -> Starts:
    """Starts from the general method, whose perturbed costs tell apart the bases of one vertex."""
    sample = sides[rows[spread(len(rows))[: min(len(rows) // ROWS_PER_START, MOST_STARTS)]]]
    return Starts(reduction, costs, root, solve_shared(reduction, costs, root, sample).basis)


def _finish(
    network: Network, costs: Floats, starts: Trees, index: Ints, proven: Bools, supply: Floats
) -> Iterator[tuple[Floats, Ints, Bools, Bools]]:
    """Pivot the pairs (Q, n) that are not proven, each from the start that `index` gives it."""
    objectives, pairs = starts.objective[index[:, 0]], np.flatnonzero(~proven)
    pairs = pairs[np.argsort(index.take(pairs), kind="stable")]
    origin, inside, stuck = index.take(pairs), proven.copy(), np.zeros(proven.shape, dtype=bool)
    potentials, count = [starts.potential.T], len(starts.objective)
    starts = starts.with_rays(network)
    for ended in pivot(network, costs, starts, origin, supply, pairs % index.shape[1]):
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
        slack = network.slack(potential[kept].T, costs[:, [objective]])
        broken = slack.min(axis=0) < -DUAL_TOLERANCE
        yield potential[kept, :-1] * network.sign, place[own], within, lost | broken[place[own]]
