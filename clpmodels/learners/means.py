"""A learner of shares, applied to a numeric outcome."""

from dataclasses import replace

import numpy as np

from clpmodels._typing import Floats
from clpmodels.learners.training import Learner, Predictor, Training, on_grid

BINS = 8


def through_bins(learner: Learner, train: Training) -> Predictor:
    """Predict the outcome's bin, and return each arm's mean of the bins' mean outcomes."""
    y = train.response.sum(axis=1)
    ranked = on_grid(y, np.abs(y).max())
    cuts = np.unique(ranked)
    if len(cuts) > BINS:
        cuts = np.unique(np.quantile(ranked, np.arange(1, BINS + 1) / BINS, method="inverted_cdf"))
    cell_arm = np.repeat(np.arange(train.n_arms), len(cuts))
    cell = train.arm * len(cuts) + np.searchsorted(cuts, ranked)
    response = (cell[:, None] == np.arange(len(cell_arm))).astype(float)
    means = (train.weight * y) @ response / np.maximum(train.weight @ response, 1e-300)
    shares = learner(replace(train, response=response, cell_arm=cell_arm, categorical=True))

    def predict(exog: Floats) -> Floats:
        table = shares(exog).reshape(len(exog), train.n_arms, len(cuts))
        return np.sum(table * means.reshape(table.shape[1:]), axis=2) / table.sum(axis=2)

    return predict
