"""Confidence intervals for the targets of a fit, by the name of the method."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from scipy.special import ndtri

from clpmodels._typing import Floats
from clpmodels.estimate.ends import Estimates, estimate
from clpmodels.estimate.interface import Solver
from clpmodels.estimate.registry import solver_for
from clpmodels.exceptions import CLPError, listing
from clpmodels.inference import bootstrap, fallback, stoye
from clpmodels.inference.direction import Intervals, either_direction
from clpmodels.inference.guards import End
from clpmodels.inference.quantiles import QuantileEnd
from clpmodels.inference.sampling import Sampling
from clpmodels.problem.target import SIDES

#: The methods that are asked for to match a formula in print, and so get no guard.
TEXTBOOK = {"stoye": stoye.stoye, "imbens-manski": stoye.imbens_manski}
METHODS = ("auto", *TEXTBOOK, "set", "bootstrap", "uniform", "moment-inequality")
#: Pairs of a row and a target whose pooled influence values are held at once.
_ENTRIES = 2**20


def check_alpha(alpha: float) -> None:
    if not (isinstance(alpha, float | np.floating) and 0 < alpha <= 0.5):
        raise CLPError(f"alpha={alpha!r} is not in (0, 0.5]. For a 95% interval use alpha=0.05.")


def conf_int(
    solver: Solver, estimates: Estimates, alpha: float, method: str, draws: int = 0, seed: int = 0
) -> Floats:
    """The (T, 2) intervals, within the targets' logical ranges."""
    check_alpha(alpha)
    if method not in METHODS:
        raise CLPError(f"method={method!r} is unknown. Choose from {listing(METHODS)}.")
    if method == "auto" and solver.fit.fallback:
        return _with_fallback(solver, estimates, alpha)
    if method in TEXTBOOK:
        plain = [stoye.Ends.of(estimates, i) for i in range(len(estimates.values))]
        return estimates.held(np.array([TEXTBOOK[method](pair, alpha) for pair in plain]))
    sampling = Sampling(solver.fit)
    if method in ("auto", "moment-inequality"):
        return _guarded_intervals(solver, sampling, estimates, method != "auto")(alpha)
    return either_direction(partial(_of_sets, method, draws, seed), solver, sampling, estimates)(
        alpha
    )


def band(solver: Solver, estimates: Estimates, alpha: float, seed: int) -> Floats:
    """(T, 2) guarded limits that cover all the identified intervals at once.

    An end can only fail on its inner side, so the largest t statistic is one-sided.
    """
    se, outward = estimates.se.ravel(), np.tile([-1.0, 1.0], len(estimates.values))
    changes = bootstrap.deviations(estimates.weights, outward * estimates.influence, 2000, seed)
    largest = (changes[:, se > 0] / se[se > 0]).max(axis=1, initial=0.0)
    c = float(max(np.quantile(largest, 1 - alpha), -ndtri(alpha / 2)))
    ends = _ends(solver, Sampling(solver.fit), estimates)
    limits = [end.limit(c, solver.fit.pooled) for end in ends]
    return estimates.held(np.reshape(limits, (-1, 2)))


def _ends(solver: Solver, sampling: Sampling, estimates: Estimates) -> list[End | QuantileEnd]:
    asked = enumerate(product(estimates.objectives.values(), SIDES))
    return [
        (End if objective.quantile is None else QuantileEnd)(
            solver,
            sampling,
            objective,
            side,
            float(estimates.values.flat[i]),
            estimates.influence[:, i],
        )
        for i, (objective, side) in asked
    ]


def _guarded_intervals(
    solver: Solver, sampling: Sampling, estimates: Estimates, rivals: bool = False
) -> Intervals:
    """From alpha to the (T, 2) guarded intervals."""
    return either_direction(partial(_of_values, rivals), solver, sampling, estimates)


def _of_sets(
    method: str, draws: int, seed: int, solver: Solver, sampling: Sampling, estimates: Estimates
) -> Intervals:
    """Intervals that cover whole identified sets."""
    ends = _ends(solver, sampling, estimates)

    def intervals(alpha: float) -> Floats:
        critical = _critical_values(estimates, alpha, method, draws, seed)
        margins = [end.error.margin(c) for end, c in zip(ends, critical, strict=True)]
        return estimates.held(estimates.values + np.reshape(margins, (-1, 2)) * [-1, 1])

    return intervals


def _of_values(rivals: bool, solver: Solver, sampling: Sampling, estimates: Estimates) -> Intervals:
    """Intervals that cover each target's value."""
    ends, rivals = _ends(solver, sampling, estimates), rivals or solver.fit.pooled
    plain = [stoye.Ends.of(estimates, i) for i in range(len(estimates.values))]
    pairs = list(zip(plain, ends[::2], ends[1::2], strict=True))
    return lambda alpha: estimates.held(np.array([_guarded(*p, alpha, rivals) for p in pairs]))


def _with_fallback(solver: Solver, estimates: Estimates, alpha: float) -> Floats:
    """The best of the classical, the adjusted pooled and the fit's own intervals."""
    fit = solver.fit
    pooled = [fit.pool()] if fit.needs_adjusting else [fit.pool(), fit.pool(adjusted=True)]
    solvers = [*map(solver_for, pooled), solver]
    samplings, intervals = [Sampling(each.fit) for each in solvers], []
    names, step = list(estimates.objectives), 1 + _ENTRIES // len(fit.unit)
    for start in range(0, len(names), step):
        some = {name: estimates.objectives[name] for name in names[start : start + step]}
        entrants = [*(estimate(each, some) for each in solvers[:-1]), estimates]
        for name in some:
            found = [entrant.only(name) for entrant in entrants]
            guarded = map(_guarded_intervals, solvers, samplings, found)
            intervals.append(fallback.shortest(list(zip(found, guarded, strict=True)), alpha))
    return np.array(intervals)


def _critical_values(
    estimates: Estimates, alpha: float, method: str, draws: int, seed: int
) -> Floats:
    """A critical value for each end, by a method that covers whole identified intervals."""
    se = estimates.se.ravel()
    normal = np.full(len(se), -ndtri(alpha / 2))
    if method == "set":
        return normal
    changes = bootstrap.deviations(estimates.weights, estimates.influence, draws, seed)
    if method == "uniform":
        return np.full(len(se), bootstrap.uniform_critical(changes, se, alpha))
    margin = np.quantile(np.abs(changes), 1 - alpha / 2, axis=0)
    return np.divide(margin, se, out=normal, where=se > 0)


def _guarded(
    plain: stoye.Ends,
    lower: End | QuantileEnd,
    upper: End | QuantileEnd,
    alpha: float,
    rivals: bool,
) -> stoye.Interval:
    """Stoye's interval, with each limit guarded."""
    c, z = plain.critical(alpha), -float(ndtri(alpha / 2))
    raised = replace(
        plain,
        se_lower=plain.se_lower * lower.unstable_duals * lower.error.student(z) / z,
        se_upper=plain.se_upper * upper.unstable_duals * upper.error.student(z) / z,
    )
    return stoye.with_centre((lower.limit(c, rivals), upper.limit(c, rivals)), raised, alpha)
