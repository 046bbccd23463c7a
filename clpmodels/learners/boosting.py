"""Gradient-boosted trees, by scikit-learn, with the number of trees chosen on held-out clusters."""

from dataclasses import replace

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from clpmodels._typing import Floats
from clpmodels.learners.training import Predictor, Training, by_arm, on_grid, pooled

SETTINGS = {"learning_rate": 0.1, "max_depth": 3, "max_bins": 32, "max_features": 0.5}
MOST_TREES, PATIENCE = 200, 10


def boosting(train: Training) -> Predictor:
    """One boosted regression for each cell."""
    size = np.ptp(train.exog, axis=0) + 1e-3 * np.abs(train.exog).max(axis=0)
    size = np.where(size > 0, size, 1.0)
    predict = by_arm(replace(train, exog=on_grid(train.exog, size)), _one_arm)
    return lambda exog: predict(on_grid(exog, size))


def _one_arm(train: Training) -> Predictor:
    units, fold = train.split(4)
    grow, check = units.take(fold != fold[0]), units.take(fold == fold[0])
    if len(grow.arm) < 2:
        return pooled(train)
    models = []
    for cell in range(len(train.cell_arm)):
        model = HistGradientBoostingRegressor(
            max_iter=MOST_TREES,
            early_stopping=True,
            n_iter_no_change=PATIENCE,
            tol=0.0,
            random_state=train.seed,
            **SETTINGS,
        ).fit(
            grow.exog,
            grow.response[:, cell],
            grow.weight,
            X_val=check.exog,
            y_val=check.response[:, cell],
            sample_weight_val=check.weight,
        )
        best = max(int(np.argmax(model.validation_score_)), 1)
        model.set_params(max_iter=best, early_stopping=False)
        models.append(model.fit(train.exog, train.response[:, cell], train.weight))

    def predict(exog: Floats) -> Floats:
        return np.column_stack([model.predict(exog) for model in models])

    return predict
