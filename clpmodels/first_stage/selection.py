"""Choosing among first stages inside a training set, by the held-out bound."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from clpmodels._typing import Floats
from clpmodels.first_stage.base import Learner, Training

INNER_FOLDS = 3


@dataclass(frozen=True)
class Trial:
    """One candidate's predictions.

    Attributes
    ----------
    new : (n, K)
        For the units that were asked for.
    held_out : (m, K) or None
        For the units of ``train.split(INNER_FOLDS)``, each from a fit that left it out.
    """

    new: Floats
    held_out: Floats | None = None


@dataclass(frozen=True)
class Choice:
    """Predictions for the signals and for choosing duals, and each candidate's part in `guide`."""

    predicted: Floats
    guide: Floats
    weights: dict[str, float]


#: From a training set and covariates to named trials.
Candidate = Callable[[Training, Floats], dict[str, Trial]]
#: From the held-out predictions to each training unit's term in the total width of the bounds.
Width = Callable[[Floats], Floats]
#: Makes that function for a training set, given the predictions to use in its signals.
Judge = Callable[[Training, Floats], Width]
Rule = Callable[[dict[str, Trial], Training, Judge], Choice]


@dataclass(frozen=True)
class Stage:
    """A first stage: candidates that can run side by side, and the rule that combines them."""

    label: str
    candidates: tuple[Candidate, ...]
    rule: Rule | None = None


def alone(name: str, learner: Learner, train: Training, exog: Floats) -> dict[str, Trial]:
    """A learner that has no rivals."""
    return {name: Trial(learner(train)(exog))}


def validated(name: str, learner: Learner, train: Training, exog: Floats) -> dict[str, Trial]:
    """A learner with its held-out predictions."""
    units, fold = train.split(INNER_FOLDS)
    held_out = np.empty(units.response.shape)
    for label in np.unique(fold):
        rest = units.take(fold != label)
        complete = len(np.unique(rest.arm)) == train.n_arms
        held_out[fold == label] = (
            learner(rest)(units.exog[fold == label]) if complete else train.shares()
        )
    return {name: Trial(learner(train)(exog), held_out)}


def squared_error(units: Training, predicted: Floats) -> float:
    """The weighted squared error in the cells of each unit's own arm."""
    errors = (units.response - predicted) * units.own_cells()
    return float(units.weight @ np.sum(errors**2, axis=1))


def best_bound(trials: dict[str, Trial], train: Training, judge: Judge) -> Choice:
    """The candidate with the narrowest held-out bounds chooses the duals; the first wins ties.

    The signals use the candidate that predicts best, as their variance is all that is at stake.
    """
    units, _ = train.split(INNER_FOLDS)
    held_out = {name: t.held_out for name, t in trials.items() if t.held_out is not None}
    closest = min(held_out, key=lambda name: squared_error(units, held_out[name]))
    width = judge(units, held_out[closest])
    share = units.weight / units.weight.sum()
    narrowest = min(held_out, key=lambda name: round(share @ width(held_out[name]), 10))
    return Choice(trials[closest].new, trials[narrowest].new, {narrowest: 1.0})
