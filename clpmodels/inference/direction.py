"""The guard for a direction of selection that the data chose."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.estimate.ends import Estimates, estimate
from clpmodels.estimate.interface import Solver
from clpmodels.estimate.registry import solver_for
from clpmodels.inference.moments import slack
from clpmodels.inference.sampling import Sampling
from clpmodels.problem.directed import directed, narrowed
from clpmodels.problem.selection import Selection, gaps

#: From alpha to (T, 2) intervals.
Intervals = Callable[[float], Floats]


def in_doubt(fit: Fit) -> list[int]:
    """The arms whose direction came from rates that noise could have reversed."""
    selection = fit.structure.selection
    if selection is None or selection.both is None:
        return []
    sampling, c = Sampling(fit), slack(fit.data.weights.people.sum())
    against = (gaps(fit.structure) * np.negative(selection.signs)).T
    return [
        z
        for z, cells in enumerate(against, 1)
        if cells @ fit.shares + sampling.error_of_sum(cells).margin(c) > 0
    ]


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
    selection = fit.structure.selection
    assert selection is not None and selection.both is not None
    signs = (-sign if z in arms else sign for z, sign in enumerate(selection.signs, 1))
    structure, keep = directed(selection.both, Selection("stated", tuple(signs)))
    mirror = solver_for(
        replace(fit if fit.pooled else fit.pool(adjusted=True), structure=structure)
    )
    objectives = {name: narrowed(objective, structure, keep) for name, objective in wider.items()}
    other = intervals(mirror, Sampling(mirror.fit), estimate(mirror, objectives))
    shared = [name in wider for name in estimates.objectives]

    def united(alpha: float) -> Floats:
        limits, outward = own(alpha).copy(), np.array([-1.0, 1.0])
        limits[shared] = outward * np.maximum(outward * limits[shared], outward * other(alpha))
        return limits + 0.0

    return united
