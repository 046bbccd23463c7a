"""A flexible model of who is selected, beside any learner of the outcome."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from clpmodels._typing import Floats
from clpmodels.exceptions import CLPError
from clpmodels.learners.auto import auto, stacked
from clpmodels.learners.selection import Fitted, Stage
from clpmodels.learners.stacking import MOST_UNITS
from clpmodels.learners.training import Training
from clpmodels.outcomes.order import Order


def with_flexible_selection(stage: Stage, seen: Floats) -> Stage:
    """The stage, with the default's selection rates. The (K, arms) `seen` sums cells into those."""
    if stage.label == auto().label:
        return stage
    named = stage.learners.items()
    return replace(stage, learners={name: partial(_fit, fit, seen) for name, fit in named})


def _fit(learner: Callable[[Training], Fitted], seen: Floats, train: Training) -> Fitted:
    outcome, selection = learner(train), _selection(train, seen)
    # The tiny part is the outcome's distribution where the learner has nobody selected.
    tiny, cell_arm = 1e-9 * (train.shares() + 1e-9), train.cell_arm

    def predict(exog: Floats) -> Floats:
        rates = selection.predict(exog)[:, 2 * cell_arm + 1]
        mass = np.maximum(outcome.predict(exog), 0.0) + tiny
        given = mass / (mass @ seen)[:, cell_arm]
        return np.where(seen.any(axis=1), given * rates, 1 - rates)

    return Fitted(predict, outcome.weights)


def _selection(train: Training, seen: Floats) -> Fitted:
    """The default, fitted to selection as a binary outcome."""
    arms, selected = train.n_arms, (train.response @ seen).round(12)
    response = np.dstack([np.eye(arms)[train.arm] - selected, selected]).reshape(-1, 2 * arms)
    order = Order(np.zeros(2 * arms, dtype=np.intp), np.tile([0.0, 1.0], arms))
    cell_arm = np.repeat(np.arange(arms), 2)
    binary = replace(train, response=response, cell_arm=cell_arm, types=None, order=order)
    return stacked(binary.at_most(MOST_UNITS))


def of_respondents(stage: Stage, knots: tuple[float, ...]) -> Stage:
    """From a stage for means, one for the cells of the two `knots` and of the unselected.

    Its learners see the respondents alone. Who responds is predicted by the default, whose
    shrinkage keeps a rare kind of person from getting a chance near zero.
    """
    learners = {name: partial(_of_respondents, fit, knots) for name, fit in stage.learners.items()}
    return replace(stage, learners=learners, plug_in=None)


def _of_respondents(
    learner: Callable[[Training], Fitted], knots: tuple[float, ...], train: Training
) -> Fitted:
    low, high = train.response[:, 0::3], train.response[:, 1::3]
    arms, seen, span = np.arange(train.n_arms), (low + high).sum(axis=1), knots[1] - knots[0]
    plain, kept = replace(train, types=None, order=None), seen > 0
    if np.bincount(train.arm[kept], minlength=len(arms)).min() == 0:
        raise CLPError(
            "All the respondents of an arm lie in one fold, so nothing is left to train on. Use "
            "other folds=, or no covariates."
        )
    selection = _selection(train, np.kron(np.eye(len(arms)), [[1.0], [1.0], [0.0]]))
    outcomes = (knots[0] * low + knots[1] * high)[kept] / seen[kept, None]
    weight = (train.weight * seen)[kept]
    respondents = replace(plain.take(kept), response=outcomes, weight=weight / weight.mean())
    means = learner(replace(respondents, cell_arm=arms, categorical=False))

    def predict(exog: Floats) -> Floats:
        rate, upward = selection.predict(exog)[:, 1::2], (means.predict(exog) - knots[0]) / span
        return np.dstack([rate * (1 - upward), rate * upward, 1 - rate]).reshape(len(exog), -1)

    return Fitted(predict, means.weights)
