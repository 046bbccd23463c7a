"""The default first stage: an average of unlike learners, checked by the held-out limits."""

from collections.abc import Callable
from functools import partial
from itertools import compress

import numpy as np

from clpmodels._typing import Floats
from clpmodels.learners import forest, latent, law, linear
from clpmodels.learners.ranges import held, predict_within
from clpmodels.learners.rates import Rates
from clpmodels.learners.selection import (
    INNER_FOLDS,
    Candidate,
    Choice,
    Judge,
    Stage,
    Trial,
    stacking_weights,
    validated,
)
from clpmodels.learners.solvers.index_model import IndexModel, index_model
from clpmodels.learners.solvers.links import ReducedRank
from clpmodels.learners.training import Training
from clpmodels.outcomes.kind import Outcome

RANK = 3
TREES = 20
#: Beyond this many units a random subset is used, as more would no longer move the duals.
MOST_UNITS = 50_000
#: The weights may sum to more than one, as penalised learners and forests shrink too far.
MOST_WEIGHT = 1.5
#: Guides are compared by their one-sided 95% limits.
CRITICAL = 1.645
#: Where covariates do not shorten the limits in sum, they are dropped unless one end gains this
#: many standard errors. Where they do, an end drops them if it loses the second number.
CLEARLY, DOUBT = 2.0, 1.5
#: The most values of an ordered outcome at which a learner of single cells still adds to its law.
MOST_VALUES = {"index logit": 8}


def auto(outcome: Outcome) -> Stage:
    """The stage for a kind of outcome."""
    cellwise: dict[str, Candidate] = {"lasso": _lasso}
    if outcome.categorical:
        models = {"latent": partial(latent.classes, count=2), "index logit": index_logit}
        cellwise |= {name: partial(_indices, name, model) for name, model in models.items()}
    else:
        cellwise["ridge"] = partial(validated, "ridge", linear.ridge)
    candidates = [partial(_up_to, MOST_VALUES.get(n, 2), each) for n, each in cellwise.items()]
    return Stage("auto", (*candidates, law.adaptive, _forest), _average, MOST_UNITS, safe=True)


def _up_to(values: int, candidate: Candidate, train: Training, exog: Floats) -> dict[str, Trial]:
    """The candidate, unless the outcome is ordered and has more than so many values."""
    return candidate(train, exog) if law.values(train) <= values else {}


def index_logit(train: Training) -> IndexModel:
    """A multinomial logit of reduced rank: a few indices serve all arms and states."""
    rank = int(np.clip(np.count_nonzero(train.shares()) - train.n_arms, 1, RANK))
    return index_model(train, partial(ReducedRank, rank=rank), np.eye(rank))


def _indices(
    name: str, fit: Callable[[Training], IndexModel], train: Training, exog: Floats
) -> dict[str, Trial]:
    units, fold = train.split(INNER_FOLDS)
    model = fit(units)
    return {name: Trial(predict_within(lambda _: model, units, exog), model.held_out(fold))}


def _lasso(train: Training, exog: Floats) -> dict[str, Trial]:
    """The fits that choose the lasso's penalty also give its held-out predictions."""
    units, fold = train.split(INNER_FOLDS)
    whole, *without = linear.quick_lasso(train, INNER_FOLDS)
    held_out = np.empty(units.response.shape)
    for label, predict in enumerate(without):
        held_out[fold == label] = predict(units.exog[fold == label])
    return {"lasso": Trial(predict_within(lambda _: whole, units, exog), held(units, held_out))}


def _forest(train: Training, exog: Floats) -> dict[str, Trial]:
    """A forest needs no inner folds: each unit is held out of half the trees."""
    if law.values(train) > 2:
        return law.quantile_forest(train, exog)
    units, _ = train.split(INNER_FOLDS)
    predict, out_of_bag = forest.grow(units, TREES, int(np.clip(len(units.arm) // 5, 800, 10_000)))
    return {
        "forest": Trial(predict_within(lambda _: predict, units, exog), held(units, out_of_bag))
    }


def _average(trials: dict[str, Trial], train: Training, judge: Judge) -> Choice:
    """The signals use the least-squares average. The held-out limits say if the duals do too.

    The held-out bound is a step function of the predictions, and too noisy to set weights by.
    """
    units, _ = train.split(INNER_FOLDS)
    shares, weights = train.shares(), stacking_weights(units, trials, MOST_WEIGHT)
    parts = list(zip(weights, trials.values(), strict=True))
    new = held(train, shares + sum(w * (trial.new - shares) for w, trial in parts))
    held_out = held(train, shares + sum(w * (trial.validation - shares) for w, trial in parts))
    rates = Rates(train)
    ways = [rates.pooled, rates.inside] if rates.vary else [rates.inside]
    scores = judge(units, held_out, [rates.anchor, *(way(held_out) for way in ways)])
    limits = scores.limits(CRITICAL).round(10)
    best = 1 + int(limits[:, 1:].sum(axis=0).argmin())
    saved, error = limits[:, 0] - limits[:, best], scores.apart(0, best).round(10)
    if saved.sum() <= 0 and not np.any(saved > CLEARLY * error):
        return Choice(new, np.tile(rates.anchor, (len(new), 1)), {"no covariates": 1.0}, rates.anchor)
    anchored = list(compress(scores.ends, saved < -DOUBT * error))
    total = max(weights.sum(), 1.0)
    used = dict(zip(trials, (weights / total).tolist(), strict=True))
    used["no covariates"] = float(1 - weights.sum() / total)
    return Choice(new, ways[best - 1](new), used, rates.anchor, anchored)
