"""A flexible model of who is selected, beside any learner of the outcome."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from clpmodels._typing import Floats
from clpmodels.learners.auto import auto
from clpmodels.learners.selection import Prediction, Stage
from clpmodels.learners.training import Training
from clpmodels.outcomes.order import Order


def with_flexible_selection(stage: Stage, seen: Floats) -> Stage:
    """The stage, with the default's selection rates. The (K, arms) `seen` sums cells into those."""
    if stage.label == auto().label:
        return stage
    named = stage.learners.items()
    return replace(stage, learners={name: partial(_predict, fit, seen) for name, fit in named})


def _predict(
    learner: Callable[[Training, Floats], Prediction], seen: Floats, train: Training, exog: Floats
) -> Prediction:
    found, rates = learner(train, exog), _rates(train, seen, exog)[:, train.cell_arm]
    # The tiny part is the outcome's distribution where the learner has nobody selected.
    mass = np.maximum(found.predicted, 0.0) + 1e-9 * (train.shares() + 1e-9)
    given = mass / (mass @ seen)[:, train.cell_arm]
    return replace(found, predicted=np.where(seen.any(axis=1), given * rates, 1 - rates))


def _rates(train: Training, seen: Floats, exog: Floats) -> Floats:
    """The (n, arms) rates, from the default fitted to selection as a binary outcome."""
    arms, selected = train.n_arms, (train.response @ seen).round(12)
    response = np.dstack([np.eye(arms)[train.arm] - selected, selected]).reshape(-1, 2 * arms)
    order = Order(np.zeros(2 * arms, dtype=np.intp), np.tile([0.0, 1.0], arms))
    cell_arm, flexible = np.repeat(np.arange(arms), 2), auto()
    binary = replace(train, response=response, cell_arm=cell_arm, types=None, order=order)
    binary = binary.at_most(flexible.most_units or len(train.arm))
    return flexible.learners[flexible.label](binary, exog).predicted[:, 1::2]
