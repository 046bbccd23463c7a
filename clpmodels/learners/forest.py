"""A random forest whose trees serve all arms and states at once."""

import numpy as np
from scipy import sparse
from sklearn.tree import DecisionTreeRegressor

from clpmodels._typing import Floats
from clpmodels.learners.training import Predictor, Training

TREES, MOST_UNITS = 100, 50_000
#: The share of the clusters that grows each tree, and the share of covariates tried at a split.
SAMPLED, TRIED = 0.5, 0.4
#: A leaf's shares are drawn toward the pooled ones with the weight of this many units.
PULL = 2.0


def forest(train: Training) -> Predictor:
    """Trees split on the departures from each arm's pooled shares, and leaves hold their means."""
    return grow(train, TREES, MOST_UNITS)[0]


def grow(
    train: Training, trees: int, most: int, summaries: Floats | None = None
) -> tuple[Predictor, Floats]:
    """The forest, and each unit's prediction from the trees that did not see its cluster.

    At most `most` units choose the splits of a tree. They split on the (K, s) `summaries` of the
    cells, or else on the cells themselves.
    """
    rng, shares = np.random.default_rng(train.seed), train.shares()
    mean, scale = train.scaling()

    def standardised(exog: Floats) -> Floats:  # trees work in single precision
        return np.ascontiguousarray((exog - mean) * scale, dtype=np.float32)

    x, own = standardised(train.exog), train.own_cells()
    residual, weight = (train.response - shares) * own, train.weight / train.weight.mean()
    arms = np.eye(train.n_arms)[train.arm]
    cluster = np.unique(train.cluster, return_inverse=True)[1]
    tried = int(np.clip(np.ceil(TRIED * x.shape[1]), 1, 40))
    splitting = residual if summaries is None else residual @ summaries
    # A tree stops splitting at a tiny variance, whatever the outcome's units.
    splitting = splitting / (splitting.std() or 1.0)
    grown, total, votes = [], np.zeros_like(residual), np.zeros((len(x), 1))
    for _ in range(trees):
        inside = (rng.permutation(cluster.max() + 1) < SAMPLED * (cluster.max() + 1))[cluster]
        rows = rng.permutation(np.flatnonzero(inside))[:most]
        tree = DecisionTreeRegressor(
            min_samples_leaf=int(np.clip(np.sqrt(len(rows)) / 2, 5, 100)),
            max_features=tried,
            random_state=rng.integers(2**31),
        ).fit(x[rows], splitting[rows], sample_weight=weight[rows], check_input=False)
        leaf = tree.apply(x, check_input=False)
        summing = sparse.csr_array((weight * inside, (leaf, np.arange(len(x)))))
        table = summing @ residual / (summing @ arms + PULL)[:, train.cell_arm]
        total += table[leaf] * ~inside[:, None]
        votes += ~inside[:, None]
        grown.append((tree, table))

    def predict(exog: Floats) -> Floats:
        new = standardised(exog)
        return (
            shares + sum(table[tree.apply(new, check_input=False)] for tree, table in grown) / trees
        )

    return predict, shares + total / np.maximum(votes, 1)
