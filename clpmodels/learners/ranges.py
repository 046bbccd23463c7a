"""No learner extrapolates: covariates and predictions are held to what its training set holds."""

import numpy as np

from clpmodels._typing import Floats
from clpmodels.learners.training import Learner, Training

#: Rows are predicted this many at a time, so that holding them copies no large matrix.
_BLOCK = 65_536


def predict_within(learner: Learner, train: Training, exog: Floats) -> Floats:
    """Fit, and predict at the nearest covariates that lie within the training ranges.

    Holding the covariates is not enough: a wild value in one arm widens the range for the others,
    and a row can be within every range and yet far from the data.
    """
    predict, low, high = learner(train), train.exog.min(axis=0), train.exog.max(axis=0)
    starts = range(0, max(len(exog), 1), _BLOCK)
    blocks = [predict(np.clip(exog[start : start + _BLOCK], low, high)) for start in starts]
    return held(train, np.concatenate(blocks))


def held(train: Training, predicted: Floats) -> Floats:
    """(n, K) predictions, with shares held to [0, 1] and numbers to the range in their arm."""
    low, high = np.zeros(len(train.cell_arm)), np.ones(len(train.cell_arm))
    if not train.categorical:
        for arm in np.unique(train.arm):
            cells = train.cells(arm)
            seen = train.response[train.arm == arm, cells]
            low[cells], high[cells] = seen.min(axis=0), seen.max(axis=0)
    # An infinite prediction is a broken learner, which the caller reports.
    return np.where(np.isinf(predicted), predicted, np.clip(predicted, low, high))
