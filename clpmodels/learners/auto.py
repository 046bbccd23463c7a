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
#: Beyond this many values of an ordered outcome, a model of single cells adds nothing to its law.
MOST_VALUES = 8
#: With fewer units a small forest is too noisy to add anything to the law of a binary outcome.
FOREST_UNITS = 1000


def auto(outcome: Outcome) -> Stage:
    """The stage for a kind of outcome. A candidate that does not suit the cells gives no trial."""
    own: list[Candidate] = [_latent, _index_logit] if outcome.categorical else [_linear]
    return Stage("auto", (*own, law.adaptive, _forest), _average, MOST_UNITS, safe=True)


def index_logit(train: Training) -> IndexModel:
    """A multinomial logit of reduced rank: a few indices serve all arms and states."""
    rank = int(np.clip(np.count_nonzero(train.shares()) - train.n_arms, 1, RANK))
    return index_model(train, partial(ReducedRank, rank=rank), np.eye(rank))


def _latent(train: Training, exog: Floats) -> dict[str, Trial]:
    model = partial(latent.classes, count=2)
    return {"latent": _indices(model, train, exog)} if train.order is None else {}


def _index_logit(train: Training, exog: Floats) -> dict[str, Trial]:
    """With two cells in each arm, the law is already a logit."""
    binary = train.order is not None and len(train.cell_arm) <= 2 * train.n_arms
    if binary or law.values(train) > MOST_VALUES:
        return {}
    return {"index logit": _indices(index_logit, train, exog)}


def _indices(fit: Callable[[Training], IndexModel], train: Training, exog: Floats) -> Trial:
    units, fold = train.split(INNER_FOLDS)
    model = fit(units)
    return Trial(predict_within(lambda _: model, units, exog), model.held_out(fold))


def _linear(train: Training, exog: Floats) -> dict[str, Trial]:
    if law.values(train) > 2:
        return {}
    learners = {"lasso": linear.lasso, "ridge": linear.ridge}
    return {name: validated(name, fit, train, exog)[name] for name, fit in learners.items()}


def _forest(train: Training, exog: Floats) -> dict[str, Trial]:
    """A forest needs no inner folds: each unit is held out of half the trees."""
    if law.values(train) > 2:
        return {}  # the law brings its own
    units, _ = train.split(INNER_FOLDS)
    if train.order is not None and len(units.arm) < FOREST_UNITS:
        return {}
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
    # From the most cautious way to guide the duals to the boldest.
    ways = [rates.pooled, rates.inside] if rates.vary else [rates.inside]
    if law.values(train) > MOST_VALUES:
        ways.insert(0, rates.halfway)
    scores = judge(units, held_out, [rates.anchor, *(way(held_out) for way in ways)])
    limits = scores.limits(CRITICAL).round(10)
    best = scores.first_near_best(CRITICAL, range(1, 1 + len(ways)))
    saved, error = limits[:, 0] - limits[:, best], scores.apart(0, best).round(10)
    if saved.sum() <= 0 and not np.any(saved > CLEARLY * error):
        return Choice(
            new, np.tile(rates.anchor, (len(new), 1)), {"no covariates": 1.0}, rates.anchor
        )
    anchored = list(compress(scores.ends, saved < -DOUBT * error))
    total = max(weights.sum(), 1.0)
    used = dict(zip(trials, (weights / total).tolist(), strict=True))
    used["no covariates"] = float(1 - weights.sum() / total)
    return Choice(new, ways[best - 1](new), used, rates.anchor, anchored)
