"""Confidence intervals for the targets of a fit, by the name of the method."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from scipy.special import ndtri

from clpmodels._typing import Floats
from clpmodels.estimate.bounds import Estimates
from clpmodels.estimate.solver import Solver
from clpmodels.exceptions import CLPError, listing
from clpmodels.inference import bootstrap, stoye
from clpmodels.inference.candidates import Limit
from clpmodels.inference.direction import Intervals, either_direction
from clpmodels.inference.limits import Bound
from clpmodels.inference.quantiles import QuantileBound
from clpmodels.inference.sampling import Sampling
from clpmodels.inference.selection import winner
from clpmodels.problem.target import SIDES

#: The methods that are asked for to match a formula in print, and so get no correction.
TEXTBOOK = {"stoye": stoye.stoye, "imbens-manski": stoye.imbens_manski}
METHODS = ("auto", *TEXTBOOK, "set", "bootstrap", "uniform", "moment-inequality")
CLOSE, DIRECTION = "close bounds", "direction of selection"

#: From a fit's estimates to their 2 T limits.
_Method = Callable[[Solver, Sampling, Estimates], list[Limit]]


def check_alpha(alpha: float) -> None:
    if not (isinstance(alpha, float | np.floating) and 0 < alpha <= 0.5):
        raise CLPError(f"alpha={alpha!r} is not in (0, 0.5]. For a 95% interval use alpha=0.05.")


def conf_int(
    solver: Solver, estimates: Estimates, alpha: float, method: str, draws: int = 0, seed: int = 0
) -> Floats:
    """The (T, 2) intervals, within the targets' logical ranges."""
    return estimates.held(table(limits(solver, estimates, alpha, method, draws, seed)))


def table(found: list[Limit]) -> Floats:
    return np.reshape([limit.value for limit in found], (-1, 2))


def limits(
    solver: Solver, estimates: Estimates, alpha: float, method: str, draws: int = 0, seed: int = 0
) -> list[Limit]:
    """The limit beyond each of the 2 T bounds, not held to any range."""
    check_alpha(alpha)
    if method not in METHODS:
        raise CLPError(f"method={method!r} is unknown. Choose from {listing(METHODS)}.")
    if method in TEXTBOOK:
        plain = [stoye.Bounds.of(estimates, i) for i in range(len(estimates.values))]
        return [Limit(value) for pair in plain for value in TEXTBOOK[method](pair, alpha)]
    find: _Method = partial(_of_sets, alpha, method, draws, seed)
    if method in ("auto", "moment-inequality"):
        find = partial(_of_values, alpha, method != "auto" or solver.fit.fallback)
    sampling = Sampling(solver.fit)
    own = find(solver, sampling, estimates)

    def intervals(other: Solver, sampling: Sampling, found: Estimates) -> Intervals:
        return lambda _: found.held(table(own if other is solver else find(other, sampling, found)))

    united = either_direction(intervals, solver, sampling, estimates)(alpha).ravel()
    held = estimates.held(table(own)).ravel()
    return [
        limit if wide == narrow else limit.moved(float(wide), DIRECTION)
        for limit, wide, narrow in zip(own, united, held, strict=True)
    ]


def band(solver: Solver, estimates: Estimates, alpha: float, seed: int) -> Floats:
    """(T, 2) corrected limits that cover all the identified intervals at once.

    A bound can only fail on its inner side, so the largest t statistic is one-sided.
    """
    se, outward = _plain_errors(estimates), np.tile([-1.0, 1.0], len(estimates.values))
    changes = bootstrap.deviations(estimates.weights, outward * estimates.influence, 2000, seed)
    c = bootstrap.uniform_critical(changes, se, alpha, two_sided=False)
    bounds = _bounds(solver, Sampling(solver.fit), estimates)
    return estimates.held(table([bound.limit(c) for bound in bounds]))


def _bounds(
    solver: Solver, sampling: Sampling, estimates: Estimates
) -> list[Bound | QuantileBound]:
    bounds: list[Bound | QuantileBound] = []
    for i, (objective, side) in enumerate(product(estimates.objectives.values(), SIDES)):
        parts = solver, sampling, objective, side, estimates.at(i)
        if objective.quantile is not None:
            bounds.append(QuantileBound(*parts))
        else:
            chosen = estimates.basis is not None and objective.per is None
            bounds.append(Bound(*parts, winner(solver, objective, side) if chosen else None))
    return bounds


def _of_sets(
    alpha: float,
    method: str,
    draws: int,
    seed: int,
    solver: Solver,
    sampling: Sampling,
    estimates: Estimates,
) -> list[Limit]:
    """Limits that cover whole identified sets."""
    critical = _critical_values(estimates, alpha, method, draws, seed).tolist()
    pairs = zip(_bounds(solver, sampling, estimates), critical, strict=True)
    return [bound.limit(c, whole_set=True) for bound, c in pairs]


def _of_values(
    alpha: float, pooled: bool, solver: Solver, sampling: Sampling, estimates: Estimates
) -> list[Limit]:
    """Stoye's interval for each target's value, with each limit corrected."""
    bounds, z, found = _bounds(solver, sampling, estimates), -float(ndtri(alpha / 2)), []
    for i, pair in enumerate(zip(bounds[::2], bounds[1::2], strict=True)):
        plain = stoye.Bounds.of(estimates, i)
        lower, upper = (bound.limit(plain.critical(alpha), pooled) for bound in pair)
        # A point's limits are those of one estimate, and leave no gap for the union to close.
        if plain.rho < 1 - 1e-9 or not np.isclose(
            plain.lower, plain.upper, 0, 1e-9 * plain.se_lower
        ):
            below, above = (bound.allowance * bound.error.student(z) / z for bound in pair)
            raised = replace(
                plain, se_lower=plain.se_lower * below, se_upper=plain.se_upper * above
            )
            low, high = stoye.with_centre((lower.value, upper.value), raised, alpha)
            lower, upper = lower.moved(float(low), CLOSE), upper.moved(float(high), CLOSE)
        found += [lower, upper]
    return found


def _plain_errors(estimates: Estimates) -> Floats:
    """The 2 T standard errors of the influence values, which the bootstrap draws on."""
    return (estimates.se / (1.0 if estimates.scale is None else estimates.scale)).ravel()


def _critical_values(
    estimates: Estimates, alpha: float, method: str, draws: int, seed: int
) -> Floats:
    """A critical value for each bound, by a method that covers whole identified intervals."""
    se = _plain_errors(estimates)
    normal = np.full(len(se), -ndtri(alpha / 2))
    if method == "set":
        return normal
    changes = bootstrap.deviations(estimates.weights, estimates.influence, draws, seed)
    if method == "uniform":
        return np.full(len(se), bootstrap.uniform_critical(changes, se, alpha))
    margin = np.quantile(np.abs(changes), 1 - alpha / 2, axis=0)
    return np.divide(margin, se, out=normal, where=se > 0)
