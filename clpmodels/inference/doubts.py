"""Warnings for intervals that may fall short: a long tail, or a best rule that is unsure."""

from collections.abc import Iterator

import numpy as np

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.crossfit.signals import own_arm
from clpmodels.estimate.bounds import Estimates
from clpmodels.estimate.instability import CLEAR_TIE
from clpmodels.estimate.solver import Solver
from clpmodels.words import percent, some

#: A standard error is in doubt if this many observations carry over this share of its variance.
FEW, MOST = 5, 0.5
#: Among fewer observations they may do so with no long tail.
_SMALLEST = 100


def doubts(solver: Solver, estimates: Estimates) -> Iterator[str]:
    yield from _long_tails(solver.fit, estimates)
    yield from _unsure_rules(solver, estimates)


def _unsure_rules(solver: Solver, estimates: Estimates) -> Iterator[str]:
    """A point that is defined as a bound is estimated by the value of a rule that was learnt.

    That falls short of the best rule's by about a standard error if many rows are near a tie.
    """
    fit, unsure = solver.fit, []
    for i, (name, objective) in enumerate(estimates.objectives.items()):
        if objective.side and not (fit.pooled or fit.in_cells or objective.varying):
            q = objective.oriented(objective.side)[1]
            se = fit.data.weights.se(estimates.influence[:, 2 * i])
            if solver.bounded(q) and solver.family(q).inflation(se) > CLEAR_TIE:
                unsure.append(repr(name))
    if unsure:
        yield (
            f"The sample does not show clearly which arm is best for whom, so the estimate of "
            f"{some(unsure)} is the value of a rule that may be well short of the best. The limit "
            "on the best rule's side may then be too near. Report the other limit alone."
        )


def _long_tails(fit: Fit, estimates: Estimates) -> Iterator[str]:
    """A sentence that names the targets whose variance a few extreme outcomes carry."""
    if not _is_numeric(fit):
        return
    found = {}
    for i, (name, objective) in enumerate(estimates.objectives.items()):
        if objective.quantile is None and objective.limits != (0.0, 1.0):
            bounds = [j for j in (0, 1) if _is_noisy(estimates, i, j)]
            found[name] = max(
                (_carried(fit, estimates.influence[:, 2 * i + j]) for j in bounds), default=0
            )
    if named := [f"{name!r} ({percent(part)})" for name, part in found.items() if part > MOST]:
        yield (
            f"{FEW} observations carry most of the variance of {some(named)}. With so long a tail "
            "the interval may cover less often than it says. Check the largest outcomes, "
            "and consider a logarithm, a cap or a share as the outcome."
        )


def _is_numeric(fit: Fit) -> bool:
    """Rare states have few observations too, but the score limit allows for those."""
    outcome = fit.structure.outcome
    return outcome.by_distribution or not outcome.categorical


def _is_noisy(estimates: Estimates, target: int, side: int) -> bool:
    """Whether a bound's error matters beside the other bound's."""
    return bool(estimates.se[target, side] > 0.1 * estimates.se[target].max())


def _carried(fit: Fit, influence: Floats) -> float:
    """The share of the variance that is due to the `FEW` largest observations.

    It is the less of two, with weights and without: the limits already allow for heavy weights.
    """
    data = fit.data
    if data.people[np.abs(influence) > 1e-9 * np.abs(influence).max()].sum() < _SMALLEST:
        return 0.0
    scales = data.weights.share / data.people, own_arm(fit.propensity, data.arm)
    return min(_largest_part((scale * influence) ** 2, data.people) for scale in scales)


def _largest_part(squares: Floats, people: Floats) -> float:
    """Each row stands for some `people` with the same square."""
    top = np.argsort(-squares)[:FEW]
    counted = np.diff(np.minimum(np.cumsum(people[top]), FEW), prepend=0)
    return float(squares[top] @ counted / (squares @ people))
