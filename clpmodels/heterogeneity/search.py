"""Shallow trees that give each row one of m choices, at the least total cost.

Two levels are searched together, since a split may pay only beside the next. scikit-learn's trees
fit a class or a mean, and have no costs by row.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from clpmodels._typing import Floats, Ints
from clpmodels.heterogeneity.features import BINS

#: The fewest people or clusters in a leaf.
LEAF = 20
#: The features among which two levels are searched together.
_SCREENED = 8
#: The chance of a split where none pays, by a union bound...
_LEVEL = 0.15
#: ...in which the overlapping cuts of one feature count as at most this many.
_DISTINCT_CUTS = 6
#: The variance in a leaf counts as at least this share of that among all the rows. A leaf in which
#: a rare event did not happen would otherwise look free of noise.
_VARIANCE_FLOOR = 0.5

Answer = tuple[int, int, bool]


@dataclass(frozen=True)
class Node:
    """A leaf with its `choice`, or the question whether the bin of `feature` is at most `cut`."""

    choice: int = -1
    feature: int = -1
    cut: int = -1
    branches: tuple["Node", ...] = ()

    def leaves(self, path: tuple[Answer, ...] = ()) -> Iterator[tuple[tuple[Answer, ...], int]]:
        """Each leaf's answers and its choice, with "yes" first."""
        if not self.branches:
            yield path, self.choice
        for yes, branch in zip((True, False), self.branches, strict=False):
            yield from branch.leaves((*path, (self.feature, self.cut, yes)))

    def leaf_of(self, bins: Ints) -> Ints:
        """The number of each row's leaf, from its (n, p) bins."""
        found = np.zeros(len(bins), dtype=np.intp)
        for number, (path, _) in enumerate(self.leaves()):
            found[np.all([(bins[:, j] <= cut) == yes for j, cut, yes in path], axis=0)] = number
        return found

    def choices(self, bins: Ints) -> Ints:
        return np.array([choice for _, choice in self.leaves()])[self.leaf_of(bins)]

    @property
    def splits(self) -> int:
        return len(list(self.leaves())) - 1


@dataclass(frozen=True, eq=False)
class Costs:
    """U units.

    Attributes
    ----------
    bins : (U, p)
    totals : (U, m)
        The cost of each choice, times the weight.
    weight, count, block : (U,)
        The unit's weight, the independent people that it stands for, and its cluster.
    """

    bins: Ints
    totals: Floats
    weight: Floats
    count: Floats
    block: Ints

    def take(self, units: Ints) -> "Costs":
        return Costs(*(part[units] for part in vars(self).values()))

    def paid(self, tree: Node) -> float:
        return float(self.totals[np.arange(len(self.bins)), tree.choices(self.bins)].sum())

    def evidence(self, old: Node, new: Node) -> float:
        """The t statistic of what a new tree saves."""
        before, after, units = (
            old.choices(self.bins),
            new.choices(self.bins),
            np.arange(len(self.bins)),
        )
        saved = self.totals[units, before] - self.totals[units, after]
        if saved.sum() <= 1e-10 * np.abs(self.totals).max(axis=1).sum():
            return 0.0
        variance = np.sum(np.bincount(self.block, saved / np.sqrt(self.count)) ** 2)
        squares, floor = self.weight**2 / self.count, 0.0
        pair = before * self.totals.shape[1] + after
        for code in np.unique(pair[before != after]):
            a, b = divmod(code, self.totals.shape[1])
            gap = self.totals[:, a] - self.totals[:, b]
            gap = gap - self.weight * gap.sum() / self.weight.sum()
            floor += np.sum(gap**2 / self.count) * squares[pair == code].sum() / squares.sum()
        return float(saved.sum() / np.sqrt(np.maximum(variance, _VARIANCE_FLOOR * floor)))


def grow(costs: Costs, depth: int) -> Node:
    """The tree of at most this depth, with only the splits that clearly pay."""
    leaf = Node(int(costs.totals.sum(axis=0).argmin()))
    if not depth or not costs.bins.shape[1] or costs.totals.shape[1] == 1:
        return leaf
    table = np.column_stack([costs.totals, costs.weight, costs.count])
    below = _histogram(costs.bins, BINS, table).cumsum(axis=-1)
    paid = _split_costs(below)
    fresh = np.isfinite(paid) & (np.diff(below[-1], prepend=0) > 0)
    tried = np.minimum(fresh.sum(axis=1), _DISTINCT_CUTS).sum()
    if not tried:
        return leaf

    def pays(old: Node, new: Node, splits: int) -> bool:
        return costs.evidence(old, new) > -ndtri(_LEVEL / (2.0 * tried) ** min(splits, 2))

    def rooted(feature: int, cut: int, depth: int) -> Node:
        yes = costs.bins[:, feature] <= cut
        sides = (costs.take(np.flatnonzero(side)) for side in (yes, ~yes))
        return Node(-1, feature, cut, tuple(grow(side, depth - 1) for side in sides))

    first = divmod(int(paid.argmin()), BINS)
    best = rooted(*first, 1)
    best = best if pays(leaf, best, 1) else leaf
    if depth == 1:
        return best
    best = rooted(*first, 2) if best.branches else leaf
    tree = rooted(
        *_two_levels(costs.bins, table, _screened(below, costs, leaf.choice, first[0])), 2
    )
    if tree.splits <= best.splits:
        better = costs.paid(tree) < costs.paid(best)
    else:
        # Once one split has paid, the choice is known to vary, and more are likelier to be real.
        better = pays(best, tree, 1 if best.branches else tree.splits)
    best = tree if better else best
    return rooted(best.feature, best.cut, depth) if best.branches and depth > 2 else best


def _histogram(bins: Ints, size: int, table: Floats) -> Floats:
    """The (columns, p, size) sums of a (U, columns) table within each feature's bins."""
    units, p = bins.shape
    entries = (bins + size * np.arange(p, dtype=np.int32)).ravel()
    starts = np.arange(0, len(entries) + 1, p, dtype=np.int32)
    member = sparse.csc_array((np.ones(len(entries)), entries, starts), shape=(p * size, units))
    return np.ascontiguousarray((member @ table).T).reshape(-1, p, size)


def _split_costs(below: Floats) -> Floats:
    """From cumulated costs, weights and counts, the cost of the best two leaves at each cut."""
    above = below[..., -1:] - below
    paid = below[:-2].min(axis=0) + above[:-2].min(axis=0)
    return np.where(np.minimum(below[-1], above[-1]) >= LEAF, paid, np.inf)


def _screened(below: Floats, costs: Costs, choice: int, feature: int) -> Ints:
    """The features across which the costs differ most, with the one given."""
    gaps, part = below[:-2] - below[choice], below[-2] / below[-2, 0, -1]
    spread = np.linalg.norm(costs.totals - costs.totals[:, [choice]], axis=0)
    contrast = np.abs(gaps - part * gaps[..., -1:]) / (spread + 1e-300)[:, None, None]
    score = contrast.max(axis=0) / np.sqrt(np.maximum(part * (1 - part), 0.01))
    return np.union1d(np.argsort(-score.max(axis=1), kind="stable")[:_SCREENED], [feature])


def _two_levels(bins: Ints, table: Floats, features: Ints) -> tuple[int, int]:
    """The first split of the best tree of two levels."""
    own, best = bins[:, features].astype(np.int32), (np.inf, 0, 0)
    size = int(own.max()) + 1
    for feature, first in zip(features.tolist(), own.T, strict=True):
        levels = int(first.max()) + 1
        joint = _histogram(first[:, None] * size + own, levels * size, table)
        left = joint.reshape(-1, len(features), levels, size).cumsum(axis=2).cumsum(axis=3)
        paid = np.zeros(levels)
        for side in (left, left[:, :, -1:] - left):
            whole = side[:, 0, :, -1]
            least = np.minimum(whole[:-2].min(axis=0), _split_costs(side).min(axis=(0, 2)))
            paid += np.where(whole[-1] >= LEAF, least, np.inf)
        best = min(best, (float(paid.min()), feature, int(paid.argmin())))
    return best[1:]
