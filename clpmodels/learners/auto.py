"""The default first stage: an average of unlike learners, checked by the held-out bound."""

from functools import partial

import numpy as np

from clpmodels._typing import Floats
from clpmodels.learners import forest, latent, law, linear
from clpmodels.learners.ranges import held, predict_within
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
from clpmodels.learners.solvers.index_model import index_model
from clpmodels.learners.solvers.links import ReducedRank
from clpmodels.learners.training import Learner, Predictor, Training
from clpmodels.outcomes.kind import Outcome

RANK = 3
TREES = 20
#: The weights may sum to more than one, as penalised learners and forests shrink too far.
MOST_WEIGHT = 1.5
#: One learner replaces the average if its held-out bound is narrower by this many standard errors.
CLEARLY = 2.0
#: The most values of an ordered outcome at which a learner of single cells still adds to its law.
MOST_VALUES = {"index logit": 8}


def auto(outcome: Outcome) -> Stage:
    """The stage for a kind of outcome."""
    learners: dict[str, Learner] = {"lasso": linear.lasso}
    if outcome.categorical:
        learners |= {"latent": partial(latent.classes, count=2), "index logit": index_logit}
    else:
        learners["ridge"] = linear.ridge
    cellwise = [
        partial(_up_to, MOST_VALUES.get(name, 2), partial(validated, name, learner))
        for name, learner in learners.items()
    ]
    return Stage("auto", (*cellwise, law.adaptive, _small_forest), _average)


def _up_to(values: int, candidate: Candidate, train: Training, exog: Floats) -> dict[str, Trial]:
    """The candidate, unless the outcome is ordered and has more than so many values."""
    return candidate(train, exog) if law.values(train) <= values else {}


def index_logit(train: Training) -> Predictor:
    """A multinomial logit of reduced rank: a few indices serve all arms and states."""
    rank = int(np.clip(np.count_nonzero(train.shares()) - train.n_arms, 1, RANK))
    return index_model(train, partial(ReducedRank, rank=rank), np.eye(rank))


def _small_forest(train: Training, exog: Floats) -> dict[str, Trial]:
    """A forest needs no inner folds: each unit is held out of half the trees."""
    if law.values(train) > 2:
        return law.quantile_forest(train, exog)
    units, _ = train.split(INNER_FOLDS)
    predict, out_of_bag = forest.grow(units, TREES, int(np.clip(len(units.arm) // 5, 800, 10_000)))
    return {
        "forest": Trial(predict_within(lambda _: predict, units, exog), held(units, out_of_bag))
    }


def _average(trials: dict[str, Trial], train: Training, judge: Judge) -> Choice:
    """The signals use the least-squares average. So do the duals, unless the bound says otherwise.

    The held-out bound is a step function of the predictions, and too noisy to set weights by.
    """
    units, _ = train.split(INNER_FOLDS)
    shares, weights = train.shares(), stacking_weights(units, trials, MOST_WEIGHT)
    parts = list(zip(weights, trials.values(), strict=True))
    new = held(train, shares + sum(w * (trial.new - shares) for w, trial in parts))
    held_out = held(train, shares + sum(w * (trial.validation - shares) for w, trial in parts))
    width = judge(units, held_out)
    average = width(held_out)

    def advantage(guide: Floats) -> float:
        """The t statistic for `guide` giving narrower bounds than the average."""
        gain = units.weight * (average - width(guide)).round(10)
        sums = np.bincount(units.cluster, gain / np.sqrt(units.count))
        return float(gain.sum() / (np.linalg.norm(sums) or 1.0))

    if advantage(np.broadcast_to(shares, held_out.shape)) >= 0:
        return Choice(new, np.tile(shares, (len(new), 1)), {"no covariates": 1.0})
    advantages = {name: advantage(trial.validation) for name, trial in trials.items()}
    best = max(advantages, key=advantages.__getitem__)
    if advantages[best] > CLEARLY:
        return Choice(new, trials[best].new, {best: 1.0})
    total = max(weights.sum(), 1.0)
    used = dict(zip(trials, (weights / total).tolist(), strict=True))
    return Choice(new, new, used | {"no covariates": float(1 - weights.sum() / total)})
