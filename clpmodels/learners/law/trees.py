"""A quantile forest: trees split on a few summaries of the law, and leaves hold all of it."""

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from clpmodels._typing import Floats
from clpmodels.learners import forest
from clpmodels.learners.training import Predictor, Training, on_grid

#: Cosines of the outcome's rank. The first follows the location, and the second the spread.
WAVES = 3
#: The most leaves in a tree that looks for what a law misses, and the most units that grow it.
LEAVES, SEARCHING = 10, 4000


def quantile_forest(train: Training) -> Predictor:
    return forest.grow(train, forest.TREES, forest.MOST_UNITS, summaries(train))[0]


def missed(units: Training, held_out: Floats) -> float:
    """The t statistic for small trees predicting the errors of (m, K) held-out shares."""
    errors = ((units.response - held_out) * units.own_cells()) @ summaries(units)
    mean, scale = units.scaling()
    x = np.ascontiguousarray((units.exog - mean) * scale, dtype=np.float32)
    rng, scores = np.random.default_rng(units.seed), np.zeros(len(x))
    half = rng.permutation(units.cluster.max() + 1)[units.cluster] % 2 == 0
    for inside in (half, ~half) if 0 < half.mean() < 1 else ():
        rows = rng.permutation(np.flatnonzero(inside))[:SEARCHING]
        tree = DecisionTreeRegressor(
            max_leaf_nodes=LEAVES, min_samples_leaf=max(len(rows) // 30, 5), random_state=0
        ).fit(x[rows], on_grid(errors[rows]), on_grid(units.weight[rows]))
        found = tree.predict(x[~inside]).reshape(-1, errors.shape[1])
        scores[~inside] = units.weight[~inside] * np.sum(found * errors[~inside], axis=1)
    by_cluster = np.bincount(units.cluster, scores / np.sqrt(units.count))
    return float(scores.sum() / (np.linalg.norm(by_cluster) or 1.0))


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
