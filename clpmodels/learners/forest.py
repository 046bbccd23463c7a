"""A random forest whose trees serve all arms and states at once.

The trees are scikit-learn's. Its own forest takes 1.3 times as long at Jobs First size, and can
neither hold out whole clusters nor fill a leaf arm by arm.
"""

import numpy as np
from scipy import sparse
from sklearn import config_context
from sklearn.tree import DecisionTreeRegressor

from clpmodels._typing import Floats
from clpmodels.learners.training import Predictor, Training, on_grid

TREES, MOST_UNITS = 100, 50_000
#: The share of the covariates that is tried at a split.
TRIED = 0.4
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
    cluster = np.unique(train.cluster, return_inverse=True)[1]
    tried = int(np.clip(np.ceil(TRIED * x.shape[1]), 1, 40))
    splitting: Floats = residual if summaries is None else residual @ summaries
    # A tree stops splitting at a tiny variance, whatever the outcome's units.
    splitting = on_grid(splitting / (splitting.std() or 1.0))
    # Trees come in pairs that share out the clusters, so each unit is held out of exactly half.
    halves = [(rng.permutation(cluster.max() + 1) % 2 == 0)[cluster] for _ in range(trees // 2)]
    inside = np.array([side for half in halves for side in (half, ~half) if side.any()])
    grown, state = [], np.random.RandomState(rng.integers(2**31))
    # Checking weights takes a quarter of a small tree's time, and mild ones matter in leaves alone.
    uneven = weight.std() > 0.5
    with config_context(skip_parameter_validation=True):
        for half in inside:
            rows = rng.permutation(np.flatnonzero(half))[:most]
            least = int(np.clip(np.sqrt(len(rows)) / 2, 5, 100))
            tree = DecisionTreeRegressor(
                min_samples_leaf=least, max_features=tried, random_state=state
            )
            weights = on_grid(weight[rows]) if uneven else None
            grown.append(tree.fit(x[rows], splitting[rows], weights, check_input=False).tree_)
    starts = np.cumsum([0, *(tree.node_count for tree in grown)])

    def leaves(x: Floats, counted: Floats) -> sparse.csr_array:
        """For each row, the (n, trees) `counted` at its leaves among those of all the trees."""
        leaf = np.array([tree.apply(x) for tree in grown]).T + starts[:-1]
        entries = counted.ravel(), leaf.ravel(), np.arange(0, leaf.size + 1, len(grown))
        return sparse.csr_array(entries, shape=(len(x), starts[-1]))

    seen = leaves(x, inside.T * 1.0)
    sizes = seen.T @ (np.eye(train.n_arms)[train.arm] * weight[:, None])
    table = seen.T @ (residual * weight[:, None]) / (sizes + PULL)[:, train.cell_arm]
    seen.data = 1 - seen.data

    def predict(exog: Floats) -> Floats:
        equal = np.full((len(exog), len(grown)), 1 / len(grown))
        return shares + leaves(standardised(exog), equal) @ table

    return predict, shares + seen @ table / len(halves)
