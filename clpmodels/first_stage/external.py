"""Any scikit-learn classifier or regressor as a first stage."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from clpmodels._typing import Floats
from clpmodels.first_stage.base import Predictor, Training, by_arm

#: A learner with inner folds of its own, or neighbours, may refuse a state that is this rare.
RARE = 10


def is_regressor(estimator: Any) -> bool:
    """Whether the estimator predicts numbers, and not classes."""
    tagged = hasattr(estimator, "__sklearn_tags__")
    return hasattr(estimator, "predict") and not (tagged and is_classifier(estimator))


def classifier(estimator: Any, train: Training) -> Predictor:
    """One classifier of the state for each arm."""
    return by_arm(train, partial(_classify, estimator))


def regressor(estimator: Any, train: Training) -> Predictor:
    """One regression for each cell."""
    return by_arm(train, partial(_regress, estimator))


def _classify(estimator: Any, train: Training) -> Predictor:
    unit, state = np.nonzero(train.response)
    weight = train.weight[unit] * train.response[unit, state]
    shares, common = train.shares(), np.ones(len(train.cell_arm), dtype=bool)
    try:
        fitted = _fitted(estimator, train.exog[unit], state, weight, train.seed)
    except ValueError:
        # Rare states keep their overall share, and the learner divides the rest.
        common = np.bincount(state) >= RARE
        if common.all():
            raise
        kept, fitted = common[state], None
        if common.sum() > 1:
            fitted = _fitted(
                estimator, train.exog[unit[kept]], state[kept], weight[kept], train.seed
            )

    def predict(exog: Floats) -> Floats:
        predicted = np.tile(shares, (len(exog), 1))
        if fitted is not None:
            predicted[:, common] = 0.0
            predicted[:, fitted.classes_] = fitted.predict_proba(exog) * shares[common].sum()
        return predicted

    return predict


def _regress(estimator: Any, train: Training) -> Predictor:
    # A few regressors, such as MultiTaskLasso, take all the columns at once or none.
    together = hasattr(estimator, "__sklearn_tags__")
    together = together and not get_tags(estimator).target_tags.single_output
    responses = [train.response] if together else list(train.response.T)
    fitted = [_fitted(estimator, train.exog, y, train.weight, train.seed) for y in responses]
    return lambda exog: np.column_stack([model.predict(exog) for model in fitted])


def _fitted(estimator: Any, exog: Floats, y: np.ndarray, weight: Floats, seed: int) -> Any:
    """A seeded copy, fitted with the weights, or to a weighted resample if it takes none."""
    model = clone(estimator)
    unseeded = [
        k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
    ]
    model.set_params(**dict.fromkeys(unseeded, seed))
    if np.ptp(weight) <= 1e-12 * weight.max():
        return model.fit(exog, y)
    prefix, last = "", model
    while isinstance(last, Pipeline):
        prefix, last = f"{prefix}{last.steps[-1][0]}__", last.steps[-1][1]
    if has_fit_parameter(last, "sample_weight"):
        return model.fit(exog, y, **{f"{prefix}sample_weight": weight / weight.mean()})
    rows = np.random.default_rng(seed).choice(len(y), len(y), p=weight / weight.sum())
    return model.fit(exog[rows], y[rows])
