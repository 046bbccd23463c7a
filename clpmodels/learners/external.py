"""Any scikit-learn classifier or regressor as a first stage."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context, get_config
from sklearn.base import clone, is_classifier
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from clpmodels._typing import Floats
from clpmodels.exceptions import CLPError, listing
from clpmodels.learners.training import Learner, Predictor, Training, by_arm

#: A learner with inner folds of its own, or neighbours, may refuse a state that is this rare.
RARE = 10


def learner_of(estimator: Any) -> tuple[Learner, bool]:
    """The estimator as a learner, and whether it is a classifier.

    Each arm gets one classifier of the state, or one regression for each cell.
    """
    if isinstance(estimator, type):
        raise CLPError(
            f"{estimator.__name__} is a class. Pass an instance: {estimator.__name__}()."
        )
    if hasattr(estimator, "predict_proba"):
        return partial(_configured, get_config(), partial(_classify, estimator)), True
    tagged = hasattr(estimator, "__sklearn_tags__")
    if not hasattr(estimator, "predict") or (tagged and is_classifier(estimator)):
        raise CLPError(
            f"{type(estimator).__name__} is neither a regressor nor a classifier with "
            "predict_proba. Use one that is, or wrap it in CalibratedClassifierCV."
        )
    return partial(_configured, get_config(), partial(_regress, estimator)), False


def _configured(config: dict[str, Any], fit: Learner, train: Training) -> Predictor:
    """Work under the caller's scikit-learn settings, which a worker does not inherit."""
    with config_context(**config):
        return config_context(**config)(by_arm(train, fit))


def _classify(estimator: Any, train: Training) -> Predictor:
    unit, state = np.nonzero(train.response)
    weight = train.weight[unit] * train.response[unit, state]
    shares, common = train.shares(), np.ones(len(train.cell_arm), dtype=bool)
    try:
        fitted = _fitted(estimator, train, train.exog[unit], state, weight)
    except CLPError:
        raise
    except ValueError:
        # Rare states keep their overall share, and the learner divides the rest.
        common = np.bincount(state) >= RARE
        if common.all():
            raise
        kept, fitted = common[state], None
        if common.sum() > 1:
            fitted = _fitted(estimator, train, train.exog[unit[kept]], state[kept], weight[kept])

    def predict(exog: Floats) -> Floats:
        predicted = np.tile(shares, (len(exog), 1))
        if fitted is not None:
            predicted[:, common] = 0.0
            chances = fitted("predict_proba", exog)
            predicted[:, fitted.model.classes_] = chances * shares[common].sum()
        return predicted

    return predict


def _regress(estimator: Any, train: Training) -> Predictor:
    # A few regressors, such as MultiTaskLasso, take all the columns at once or none.
    together = hasattr(estimator, "__sklearn_tags__")
    together = together and not get_tags(estimator).target_tags.single_output
    responses = [train.response] if together else list(train.response.T)
    fitted = [_fitted(estimator, train, train.exog, y, train.weight) for y in responses]
    return lambda exog: np.column_stack([model("predict", exog) for model in fitted])


@dataclass(frozen=True)
class _Fitted:
    """A fitted estimator, and the names of its columns if it takes a frame."""

    model: Any
    names: tuple[str, ...] = ()

    def __call__(self, method: str, exog: Floats) -> Floats:
        return getattr(self.model, method)(_table(exog, self.names))


def _table(exog: Floats, names: tuple[str, ...]) -> Any:
    return pd.DataFrame(exog, columns=list(names), copy=False) if names else exog


def _fitted(
    estimator: Any, train: Training, exog: Floats, y: np.ndarray, weight: Floats
) -> _Fitted:
    """A copy fitted to the array, or to a frame with named columns if it refuses the array.

    The array goes first, since a frame breaks steps that slice by position, and some libraries
    refuse the brackets in a formula's names.
    """
    try:
        return _Fitted(_weighted(estimator, exog, y, weight, train.seed))
    except Exception as unnamed:
        if not train.names:
            raise
        try:
            frame = _table(exog, train.names)
            return _Fitted(_weighted(estimator, frame, y, weight, train.seed), train.names)
        except Exception as named:
            absent = named.__cause__ or named  # its kind depends on scikit-learn's version
            if isinstance(absent, KeyError) or "of the dataframe" in str(named):
                raise CLPError(
                    f"{type(estimator).__name__} asks for a column that is not among the "
                    f"covariates ({absent}). Pick from {listing(train.names, 40)}."
                ) from named
            if isinstance(unnamed, ValueError) and not isinstance(named, ValueError):
                raise unnamed from named
            raise


def _weighted(estimator: Any, exog: Any, y: np.ndarray, weight: Floats, seed: int) -> Any:
    """A seeded copy, fitted with the weights, or to a weighted resample if it takes none."""
    model = clone(estimator)
    unseeded = [
        k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
    ]
    model.set_params(**dict.fromkeys(unseeded, seed))
    if np.ptp(weight) <= 1e-12 * weight.max():
        return model.fit(exog, y)
    prefix, last, scaled = "", model, weight / weight.mean()
    while isinstance(last, Pipeline):
        prefix, last = f"{prefix}{last.steps[-1][0]}__", last.steps[-1][1]
    if get_config()["enable_metadata_routing"]:
        # Where the user's requests do not settle who gets the weights, the rule below does.
        with suppress(UnsetMetadataPassedError, NotImplementedError):
            if get_routing_for_object(last).consumes("fit", ["sample_weight"]):
                return model.fit(exog, y, sample_weight=scaled)
    if has_fit_parameter(last, "sample_weight"):
        with config_context(enable_metadata_routing=False):
            return model.fit(exog, y, **{f"{prefix}sample_weight": scaled})
    rows = np.random.default_rng(seed).choice(len(y), len(y), p=weight / weight.sum())
    return model.fit(exog.take(rows, axis=0), y[rows])
