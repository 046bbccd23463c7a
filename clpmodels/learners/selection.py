"""Choosing among first stages inside a training set, by the held-out bound."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from clpmodels._typing import Floats
from clpmodels.learners.ranges import predict_within
from clpmodels.learners.training import Learner, Training
from clpmodels.sample.weights import Weights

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

    @property
    def validation(self) -> Floats:
        assert self.held_out is not None, "only a validated candidate can be compared"
        return self.held_out


@dataclass(frozen=True)
class Choice:
    """Predictions for the signals and for choosing duals, and each candidate's part in `guide`.

    The ends whose q is in `anchored` take the (K,) `anchor` as every unit's guide.
    """

    predicted: Floats
    guide: Floats
    weights: dict[str, float]
    anchor: Floats | None = None
    anchored: Sequence[Floats] = ()


@dataclass(frozen=True, eq=False)
class Scores:
    """Held-out upper bounds on E ends by G guides: the means of (E, G, m) `terms`.

    `ends` holds the q of each.
    """

    ends: list[Floats]
    terms: Floats
    weights: Weights

    def limits(self, c: float) -> Floats:
        """The (E, G) bounds, with c standard errors added."""
        return self.terms @ self.weights.share + c * self._errors(self.terms)

    def apart(self, one: int, other: int) -> Floats:
        """The (E,) standard errors of the differences between two guides' bounds."""
        return self._errors(self.terms[:, one] - self.terms[:, other])

    def first_near_best(self, c: float, guides: Sequence[int]) -> int:
        """The first of some guides whose limits sum to within a standard error of the least sum."""
        limits, total = self.limits(c).sum(axis=0).round(10), self.terms.sum(axis=0)
        best = min(guides, key=limits.__getitem__)
        near = limits - limits[best] <= self._errors(total - total[best])
        return next(guide for guide in guides if near[guide])

    def _errors(self, terms: Floats) -> Floats:
        flat = terms.reshape(-1, terms.shape[-1]).T
        scores = self.weights.scores(flat - self.weights.mean(flat))
        return np.linalg.norm(scores, axis=0).reshape(terms.shape[:-1])


#: From a training set and covariates to named trials.
Candidate = Callable[[Training, Floats], dict[str, Trial]]
#: From training units, the (m, K) predictions in their signals, and (m, K) or (K,) guides.
Judge = Callable[[Training, Floats, Sequence[Floats]], Scores]
Rule = Callable[[dict[str, Trial], Training, Judge], Choice]


@dataclass(frozen=True)
class Stage:
    """A first stage: candidates that can run side by side, and the rule that combines them.

    Attributes
    ----------
    most_units
        It trains on a random subset of a larger training set.
    safe
        Whether a small sample is split several times, and intervals fall back on the pooled ones.
    """

    label: str
    candidates: tuple[Candidate, ...]
    rule: Rule | None = None
    most_units: int | None = None
    safe: bool = False


def alone(name: str, learner: Learner, train: Training, exog: Floats) -> dict[str, Trial]:
    """A learner that has no rivals."""
    return {name: Trial(predict_within(learner, train, exog))}


def validated(name: str, learner: Learner, train: Training, exog: Floats) -> dict[str, Trial]:
    """A learner with its held-out predictions."""
    return {name: Trial(predict_within(learner, train, exog), held_out(learner, train))}


def held_out(learner: Learner, train: Training) -> Floats:
    """Predictions for the units of ``train.split(INNER_FOLDS)``, each from the other folds."""
    units, fold = train.split(INNER_FOLDS)
    predicted = np.tile(train.shares(), (len(fold), 1))
    for label in np.unique(fold):
        rest = units.take(fold != label)
        if len(np.unique(rest.arm)) == train.n_arms:
            predicted[fold == label] = predict_within(learner, rest, units.exog[fold == label])
    return predicted


def stacking_weights(units: Training, trials: dict[str, Trial], most: float) -> Floats:
    """Weights on the trials' departures from the pooled shares, by held-out least squares.

    None is negative, and they sum to at most `most`. What they lack of one shrinks the
    predictions toward the pooled shares.
    """
    shares, own, root = units.shares(), units.own_cells(), np.sqrt(units.weight)[:, None]
    root = root * own
    departures = np.array([((t.validation - shares) * root).ravel() for t in trials.values()])
    gram, cross = departures @ departures.T, departures @ ((units.response - shares) * root).ravel()
    if not gram.any():
        return np.zeros(len(trials))
    upper = np.linalg.cholesky(gram + 1e-9 * gram.trace() * np.eye(len(gram))).T
    weights = nnls(upper, np.linalg.solve(upper.T, cross))[0]
    return weights * min(1.0, most / max(weights.sum(), 1e-300))


def _squared_error(units: Training, predicted: Floats) -> float:
    errors = (units.response - predicted) * units.own_cells()
    return float(units.weight @ np.sum(errors**2, axis=1))


def best_bound(trials: dict[str, Trial], train: Training, judge: Judge) -> Choice:
    """The candidate with the narrowest held-out bounds chooses the duals; the first wins ties.

    The signals use the candidate that predicts best, as their variance is all that is at stake.
    """
    units, _ = train.split(INNER_FOLDS)
    guesses = {name: trial.validation for name, trial in trials.items()}
    closest = min(guesses, key=lambda name: _squared_error(units, guesses[name]))
    widths = judge(units, guesses[closest], list(guesses.values())).limits(0.0).sum(axis=0)
    narrowest = list(guesses)[int(widths.round(10).argmin())]
    return Choice(trials[closest].new, trials[narrowest].new, {narrowest: 1.0})
