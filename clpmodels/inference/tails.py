"""The warning for an outcome whose tail is too long for the normal approximation."""

from collections.abc import Iterator

import numpy as np

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.estimate.ends import Estimates
from clpmodels.words import percent, some

#: A standard error is in doubt if this many observations carry over this share of its variance.
FEW, MOST = 5, 0.5
#: In a smaller sample they may do so with no long tail.
_SMALLEST = 100


def doubts(fit: Fit, estimates: Estimates) -> Iterator[str]:
    """A sentence that names the targets whose variance a few extreme outcomes carry."""
    if fit.data.people.sum() < _SMALLEST or not _is_numeric(fit):
        return
    found = {}
    for i, (name, objective) in enumerate(estimates.objectives.items()):
        if objective.quantile is None and objective.limits != (0.0, 1.0):
            ends = [j for j in (0, 1) if _is_noisy(estimates, i, j)]
            found[name] = max(
                (_carried(fit, estimates.influence[:, 2 * i + j]) for j in ends), default=0
            )
    if named := [f"{name!r} ({percent(part)})" for name, part in found.items() if part > MOST]:
        yield (
            f"{FEW} observations carry most of the variance of {some(named)}. With so long a tail "
            "the interval may cover less often than it says. Check the largest outcomes and "
            "weights, and consider a logarithm, a cap or a share as the outcome."
        )


def _is_numeric(fit: Fit) -> bool:
    """Rare states have few observations too, but the score limit allows for those."""
    outcome = fit.structure.outcome
    return outcome.by_law or not outcome.categorical


def _is_noisy(estimates: Estimates, target: int, side: int) -> bool:
    """Whether an end's error matters beside the other end's."""
    return bool(estimates.se[target, side] > 0.1 * estimates.se[target].max())


def _carried(fit: Fit, influence: Floats) -> float:
    """The share of the variance that is due to the `FEW` largest observations."""
    people = fit.data.people
    each = (fit.data.weights.share * influence / people) ** 2
    top = np.argsort(-each)[:FEW] if len(each) <= FEW else np.argpartition(-each, FEW)[:FEW]
    top = top[np.argsort(-each[top])]
    counted = np.diff(np.minimum(np.cumsum(people[top]), FEW), prepend=0)
    return float(each[top] @ counted / (each @ people))
