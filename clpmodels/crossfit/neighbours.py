"""Units with nearly the same prediction, which in a large sample share one.

A table of predictions with a row for each person and a column for each value of a numeric outcome
would not fit in memory. Any prediction that uses no outcome of the fold gives a valid dual, and so
does the mean of a few near ones. The groups are the leaves of a k-d tree (Friedman, Bentley and
Finkel 1977).
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from sklearn.neighbors import KDTree

from clpmodels._typing import Floats, Ints
from clpmodels.sample.blocks import blocks

#: Neighbours are found along this many principal components of the predictions.
COMPONENTS = 6


def neighbours(
    predict: Callable[[Ints], Floats], units: Ints, cells: int, groups: int
) -> tuple[Floats, Ints]:
    """At most so many groups of units: their mean predictions, and each unit's group."""
    parts = blocks(len(units), cells)
    sample = predict(units[:: len(parts)])
    centre = sample.mean(axis=0)
    axes = np.linalg.eigh((sample - centre).T @ (sample - centre))[1][:, -COMPONENTS:]
    group = _leaves(np.vstack([(predict(units[part]) - centre) @ axes for part in parts]), groups)
    totals = np.zeros((group.max() + 1, cells))
    for part in parts:
        own, each = group[part], np.arange(len(group[part]))
        summing = sparse.csr_array((np.ones(len(own)), (own, each)), (len(totals), len(own)))
        totals += summing @ predict(units[part])
    return totals / np.bincount(group)[:, None], group


def _leaves(points: Floats, most: int) -> Ints:
    """Each point's leaf. The tree halves them again and again, into at most so many."""
    _, order, nodes, _ = KDTree(points, leaf_size=-(-len(points) // most)).get_arrays()
    leaves, group = nodes[nodes["is_leaf"] == 1], np.empty(len(points), dtype=np.intp)
    group[order] = np.repeat(np.arange(len(leaves)), leaves["idx_end"] - leaves["idx_start"])
    return group
