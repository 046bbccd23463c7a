"""The laws as candidates, with held-out predictions that cost no further fit."""

import numpy as np

from clpmodels._typing import Floats
from clpmodels.learners import forest
from clpmodels.learners.law.model import Law
from clpmodels.learners.law.ridge import AdaptiveRidge
from clpmodels.learners.law.trees import summaries
from clpmodels.learners.ranges import held, predict_within
from clpmodels.learners.selection import INNER_FOLDS, Trial
from clpmodels.learners.training import Training

TREES = 20
#: With fewer units a small forest is too noisy to add anything to the adaptive law.
FOREST_UNITS = 2000


def values(train: Training) -> int:
    """How many values, or ranges of values, an ordered outcome has. Without an order, none."""
    if train.order is None:
        return 0
    return len(np.unique(train.order.value[~np.isnan(train.order.value)]))


def adaptive(train: Training, exog: Floats) -> dict[str, Trial]:
    """The law whose chances, mean and spread come from the adaptive ridge regression."""
    if train.order is None:
        return {}
    law = Law(AdaptiveRidge, train)
    return {"law": Trial(predict_within(lambda _: law, train, exog), law.held_out())}


def quantile_forest(train: Training, exog: Floats) -> dict[str, Trial]:
    """A small quantile forest. Each unit is held out of half the trees."""
    if train.order is None or len(train.arm) < FOREST_UNITS:
        return {}
    units, _ = train.split(INNER_FOLDS)
    most = int(np.clip(len(units.arm) // 5, 800, 10_000))
    predict, out_of_bag = forest.grow(units, TREES, most, summaries(units))
    new = predict_within(lambda _: predict, units, exog)
    return {"quantile forest": Trial(new, held(units, out_of_bag))}
