"""A direction of selection that the data chose, and the other one, which may be the true one."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np

from clpmodels._typing import Bools, Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.estimate.bounds import Estimates, estimate
from clpmodels.estimate.solver import Solver
from clpmodels.exceptions import warn
from clpmodels.inference.moments import slack
from clpmodels.inference.sampling import Sampling
from clpmodels.problem.objective import Objectives, Resolved
from clpmodels.problem.problem import Problem
from clpmodels.problem.selection import Selection, directed, gaps, signs_at
from clpmodels.problem.structure import Structure
from clpmodels.problem.target import Target

#: From alpha to (T, 2) intervals.
Intervals = Callable[[float], Floats]


def following(problem: Problem, objectives: Objectives, b: Floats) -> tuple[Problem, Objectives]:
    """The same arguments, unless the data chose their direction and the shares b show the other.

    Covariates correct the selection rates for chance imbalance, which can reverse a small gap.
    """
    selection = problem.structure.selection
    if selection is None or (both := selection.both) is None:
        return problem, objectives
    wider = {name: o.wider for name, o in objectives.items() if o.wider}
    if signs_at(both, b) == selection.signs or len(wider) < len(objectives):
        return problem, objectives

    def widened(targets: Mapping[str, Target]) -> dict[str, Target]:
        return {
            name: Resolved(target.objective.wider, both.types)
            if isinstance(target, Resolved) and target.objective.wider
            else target
            for name, target in targets.items()
        }

    reopened = replace(
        problem,
        structure=replace(both, selection=Selection(selection.rule)),
        own=widened(problem.own),
        added=widened(problem.added),
        on_request=widened(problem.on_request),
    )
    return reopened.settled(wider, b)


def reversed_in(structure: Structure, arms: Collection[int]) -> tuple[Structure, Bools]:
    """The system with the other direction in some arms, and its types among those of both."""
    selection = structure.selection
    assert selection is not None and selection.both is not None
    signs = (-sign if z in arms else sign for z, sign in enumerate(selection.signs, 1))
    return directed(selection.both, Selection("stated", tuple(signs)))


def in_doubt(fit: Fit, clearly_against: bool = True) -> list[int]:
    """The arms whose direction came from rates that noise could have reversed.

    A subgroup keeps the whole sample's direction, and its own rates may go `clearly_against` it.
    """
    selection = fit.structure.selection
    if selection is None or selection.both is None:
        return []
    sampling, c = Sampling(fit), slack(fit.data.weights.people.sum())
    against = (gaps(fit.structure) * np.negative(selection.signs)).T
    found = []
    for z, cells in enumerate(against, 1):
        gap, margin = cells @ fit.shares, sampling.error_of_sum(cells).margin(c)
        if -margin < gap and (clearly_against or gap < margin):
            found.append(z)
    return found


def warn_of_direction(fit: Fit, method: str) -> None:
    """For a method whose limits rest on the direction that the data chose."""
    if in_doubt(fit):
        warn(
            "The direction of selection came from rates that do not show it clearly, and the "
            f"limits of {method} assume that it is right. State monotone= if you know it, or use "
            "by() and conf_int(), which cover under both directions."
        )


def either_direction(
    intervals: Callable[[Solver, Sampling, Estimates], Intervals],
    solver: Solver,
    sampling: Sampling,
    estimates: Estimates,
) -> Intervals:
    """A fit's intervals, united with those of the other direction where that may be the true one.

    The rates are then nearly equal at every x, so that for the other direction one program at the
    adjusted shares is as tight as a program for each row, and far steadier.
    """
    fit, own = solver.fit, intervals(solver, sampling, estimates)
    wider = {name: o.wider for name, o in estimates.objectives.items() if o.wider}
    if not (wider and (arms := in_doubt(fit))):
        return own
    structure, keep = reversed_in(fit.structure, arms)
    mirror = Solver(replace(fit if fit.pooled else fit.pool(adjusted=True), structure=structure))
    objectives = {name: objective.narrowed(structure, keep) for name, objective in wider.items()}
    other = intervals(mirror, Sampling(mirror.fit), estimate(mirror, objectives))
    shared = [name in wider for name in estimates.objectives]

    def united(alpha: float) -> Floats:
        limits, outward = own(alpha).copy(), np.array([-1.0, 1.0])
        limits[shared] = outward * np.maximum(outward * limits[shared], outward * other(alpha))
        return limits + 0.0

    return united
