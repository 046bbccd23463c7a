"""A quantile forest: trees split on a few summaries of the law, and leaves hold all of it."""

import numpy as np

from clpmodels._typing import Floats
from clpmodels.learners import forest
from clpmodels.learners.training import Predictor, Training

#: Cosines of the outcome's rank. The first follows the location, and the second the spread.
WAVES = 3


def quantile_forest(train: Training) -> Predictor:
    return forest.grow(train, forest.TREES, forest.MOST_UNITS, summaries(train))[0]


def summaries(train: Training) -> Floats:
    """(K, s) functions of a cell: each once for all arms together, and once for each arm."""
    order, shares = train.order, train.shares()
    assert order is not None, "only an ordered outcome has a law"
    seen = ~np.isnan(order.value)
    code = np.unique(order.value[seen], return_inverse=True)[1]
    mass = np.bincount(code, shares[seen])
    rank = (np.cumsum(mass) - mass / 2)[code] / (mass.sum() or 1.0)
    waves = np.zeros((len(seen), WAVES))
    waves[seen] = np.cos(np.pi * np.outer(rank, np.arange(1, WAVES + 1))) / np.arange(1, WAVES + 1)
    shared = np.column_stack([waves, seen, order.branch[:, None] == np.unique(order.branch)[1:]])
    shared = shared[:, np.ptp(shared, axis=0) > 0] if np.ptp(shared, axis=0).any() else shared
    return np.hstack(
        [shared, *(shared * (train.cell_arm == z)[:, None] for z in range(train.n_arms))]
    )
