"""Confidence intervals for the targets of a fit, by the name of the method."""

from dataclasses import replace

import numpy as np

from clpmodels._typing import Floats
from clpmodels.design import ratio
from clpmodels.design.objective import Objective
from clpmodels.design.target import SIDES, Side
from clpmodels.estimate.ends import Estimates
from clpmodels.estimate.solver import Solver
from clpmodels.exceptions import CLPError, listing
from clpmodels.inference import bootstrap, intervals, moments

_NORMAL = {
    "stoye": intervals.stoye,
    "imbens-manski": intervals.imbens_manski,
    "set": intervals.set_interval,
}
METHODS = ("auto", *_NORMAL, "bootstrap", "uniform", "moment-inequality")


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
    targets = range(len(estimates.values))
    if method in _NORMAL:
        table = np.array([_NORMAL[method](estimates.ends(i), alpha) for i in targets])
    elif method in ("bootstrap", "uniform"):
        changes = bootstrap.deviations(estimates.weights, estimates.influence, draws, seed)
        if method == "bootstrap":
            margin = np.quantile(np.abs(changes), 1 - alpha / 2, axis=0).reshape(-1, 2)
        else:
            margin = estimates.se * bootstrap.uniform_critical(changes, estimates.se.ravel(), alpha)
        table = estimates.values + margin * [-1, 1]
    else:
        rivals = method == "moment-inequality" or solver.fit.pooled
        table = np.array([_guarded(solver, estimates, i, alpha, rivals) for i in targets])
    return estimates.held(table)


def _guarded(
    solver: Solver, estimates: Estimates, target: int, alpha: float, rivals: bool
) -> intervals.Interval:
    """Stoye's interval, with each limit guarded against ties and a noisy denominator."""
    ends, objective = estimates.ends(target), list(estimates.objectives.values())[target]
    c = ends.critical(alpha)
    (lower, raised_lower), (upper, raised_upper) = (
        _limit(solver, objective, side, value, estimates.influence[:, 2 * target + j], c, rivals)
        for j, (side, value) in enumerate(zip(SIDES, estimates.values[target], strict=True))
    )
    ends = replace(
        ends, se_lower=ends.se_lower * raised_lower, se_upper=ends.se_upper * raised_upper
    )
    return intervals.with_centre((lower, upper), ends, alpha)


def _limit(
    solver: Solver,
    objective: Objective,
    side: Side,
    value: float,
    influence: Floats,
    c: float,
    rivals: bool,
) -> tuple[float, float]:
    """The confidence limit on one side, and the factor by which its standard error was raised."""
    fit, weights = solver.fit, solver.fit.data.weights
    sign, q, (_, high) = objective.oriented(side)
    source, r = objective.source, objective.per
    mass = objective.mass(fit.shares)
    if np.isinf(value) or mass <= 0 or (sign * value >= high and not influence.any()):
        return value, 1.0
    # A point that is defined as the other end has no rival on this side: they all lie beyond it.
    outward = 1.0 if side == "upper" else -1.0
    rivals = rivals and q.ndim == 1 and sign == outward
    in_sample = fit.pooled and q.ndim == 1
    n = weights.people.sum()

    def best(q: Floats, own: float, influence: Floats, raised: float) -> float:
        values, loadings = np.array([own]), raised * fit.loading(influence)[None]
        relative = np.zeros(loadings.shape[1])
        if source is not None:
            relative = fit.cell_loadings(source[None])[0] / mass
        if rivals:
            cells, constants = solver.rivals(q)
            others = (cells @ fit.shares + constants) / mass
            spread = fit.cell_loadings(cells) / mass - np.outer(others, relative)
            if in_sample:  # the fit's own dual is one of these, or an average of them
                values, loadings = others, spread
            else:
                values, loadings = np.append(values, others), np.vstack([loadings, spread])
        return moments.upper_limit(values, loadings, relative, c, n)

    if r is None:
        raised = 1.0 if in_sample else solver.inflation(q, mass * weights.se(influence))
        return outward * best(q, outward * value, outward * influence, raised), raised

    # With an unidentified denominator, the limit is the last t at which σ(q − t r) ≥ 0 stands.
    t = sign * value
    raised = 1.0 if in_sample else solver.inflation(q - t * r, weights.se(solver.values(q - t * r)))

    def excess(t: float) -> float:
        values = solver.values(q - t * r)
        centre = float(weights.mean(values))
        return best(q - t * r, centre, values - centre, raised)

    return sign * ratio.root(excess, q, r, t, high), raised
