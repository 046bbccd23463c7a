"""From the `first_stage` and `propensity` arguments to a `Stage`."""

from functools import partial
from typing import Any

from clpmodels.exceptions import CLPError, listing
from clpmodels.learners import external, linear
from clpmodels.learners.attrition import of_respondents
from clpmodels.learners.auto import auto
from clpmodels.learners.boosting import boosting
from clpmodels.learners.distribution import through_distribution
from clpmodels.learners.forest import forest, quantile_forest
from clpmodels.learners.latent import latent
from clpmodels.learners.logit import logit
from clpmodels.learners.logit_lasso import logit_lasso
from clpmodels.learners.means import through_bins
from clpmodels.learners.rates import inside
from clpmodels.learners.selection import Stage, alone
from clpmodels.learners.training import Learner, pooled
from clpmodels.outcomes.kind import Outcome
from clpmodels.outcomes.means import Means

#: Learners of any numbers, and learners of shares alone.
REGRESSIONS: dict[str, Learner] = {
    "none": pooled,
    "ols": linear.ols,
    "ridge": linear.ridge,
    "lasso": linear.lasso,
    "post-lasso": linear.post_lasso,
    "forest": forest,
    "boosting": boosting,
}
CLASSIFIERS: dict[str, Learner] = {
    "logit": logit,
    "logit-lasso": logit_lasso,
    "latent": latent,
}


def is_learner(spec: Any) -> bool:
    """Whether `spec` names or is a learner, or lists some, and does not hold predictions."""
    if isinstance(spec, list | tuple):
        return all(isinstance(item, str) or hasattr(item, "fit") for item in spec)
    return isinstance(spec, str) or hasattr(spec, "get_params")


def make_stage(spec: Any, outcome: Outcome) -> Stage:
    """The stage for a name, an estimator or a list, for a kind of outcome."""
    if outcome.nonresponse:
        return of_respondents(make_stage(spec, Means()), outcome.edges)
    if isinstance(spec, str) and spec == "auto":
        return auto()
    listed = spec if isinstance(spec, list | tuple) else [spec]
    if not listed:
        raise CLPError("first_stage= is an empty list. Name at least one learner.")
    learners: dict[str, Any] = {}
    for position, item in enumerate(listed):
        name, learner = _learner(item, outcome)
        learners[f"{name} [{position}]" if name in learners else name] = partial(alone, learner)
    label = name if len(learners) == 1 else f"best of {len(learners)}"
    return Stage(label, learners, inside if outcome.by_distribution else None)


def _learner(spec: Any, outcome: Outcome) -> tuple[str, Learner]:
    if isinstance(spec, str):
        if spec not in REGRESSIONS | CLASSIFIERS:
            raise CLPError(
                f"first_stage={spec!r} is unknown here. Use 'auto' alone, or choose from "
                f"{listing(REGRESSIONS | CLASSIFIERS)}."
            )
        name, learner, of_shares = spec, (REGRESSIONS | CLASSIFIERS)[spec], spec in CLASSIFIERS
    else:
        name = type(spec).__name__
        learner, of_shares = external.learner_of(spec)
    if of_shares and (outcome.by_distribution or not outcome.categorical):
        if not outcome.has_arms:
            raise CLPError(
                f"{name} predicts states, and signals have none. Use a regressor, 'auto', or one "
                f"of {listing(REGRESSIONS)}."
            )
        learner = partial(through_bins, learner)
    if not outcome.by_distribution or learner is pooled:
        return name, learner
    return name, quantile_forest if learner is forest else partial(through_distribution, learner)
