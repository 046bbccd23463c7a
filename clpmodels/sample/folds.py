"""Folds for cross-fitting. They depend on clusters and arms, never on outcomes."""

import numpy as np

from clpmodels._typing import Floats, Ints


def assign_folds(
    cluster: Ints, arm: Ints, count: Floats, folds: int, repeats: int, rng: np.random.Generator
) -> tuple[Ints, Floats, Ints]:
    """Deal clusters into folds, `repeats` times over.

    A row that counts several independent people is cut into pieces by a multinomial draw. An
    even cut would make every fold a copy of the others, which is fitting in sample.

    Returns
    -------
    origin : (pieces,)
        The row that each piece comes from, in rising order.
    count : (pieces,)
    fold : (repeats, pieces)
    """
    origin = np.arange(len(cluster))
    if np.all(count == 1):
        return origin, count, np.stack([_deal(cluster, arm, folds, rng) for _ in range(repeats)])
    fold = np.empty((0, len(origin)), dtype=np.intp)
    for _ in range(repeats):
        table = rng.multinomial(count.astype(np.int64), np.full(folds, 1 / folds))
        piece, label = np.nonzero(table)
        origin, count = origin[piece], table[piece, label].astype(float)
        fold = np.vstack([fold[:, piece], label])
    return origin, count, fold


def _deal(cluster: Ints, arm: Ints, folds: int, rng: np.random.Generator) -> Ints:
    """Shuffle the clusters, sort them by their mean arm, and deal them out in turn."""
    size = np.bincount(cluster)
    present = rng.permutation(np.flatnonzero(size))
    mean_arm = np.bincount(cluster, arm)[present] / size[present]
    label = np.empty(len(size), dtype=np.intp)
    label[present[np.argsort(mean_arm, kind="stable")]] = np.arange(len(present)) % folds
    return label[cluster]
