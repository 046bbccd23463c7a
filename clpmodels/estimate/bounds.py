"""Lower and upper bounds, with their influence values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.fit import Fit
from clpmodels.estimate import quantiles
from clpmodels.estimate.instability import spread
from clpmodels.estimate.solver import Solver
from clpmodels.parallel.progress import track
from clpmodels.problem import quantile, sharp
from clpmodels.problem.objective import Objective
from clpmodels.problem.target import SIDES, Side
from clpmodels.sample.weights import Weights

#: Influence values below this multiple of the target's natural size are rounding error.
TOLERANCE = 1e-11
#: The slope of a cross-fitted σ is taken over about this many standard errors of its root.
_SLOPE_SPAN = 3.0


#: The `basis` of a bound that one pooled vertex gives.
POOLED = -1


@dataclass(frozen=True, eq=False)
class Estimate:
    """One bound.

    Attributes
    ----------
    reason
        Why the data do not give it, if they do not.
    scale
        Its standard error over that of its influence values.
    splits
        The number of splits whose spread is in `scale`.
    basis
        In a fit that selects, the position of the learner that chose its duals, or `POOLED`.
    """

    value: float
    influence: Floats
    reason: str | None = None
    scale: float = 1.0
    splits: int = 1
    basis: int | None = None


@dataclass(frozen=True, eq=False)
class Estimates:
    """The two bounds on T targets.

    Attributes
    ----------
    values : (T, 2)
        Lower and upper bounds, not held to any range.
    influence : (n, 2 T)
        Centred. Zero for a bound that the data do not give.
    notes
        Why the data do not give those bounds.
    scale, basis : (T, 2) or None
        As in `Estimate`, for a fit that selects.
    """

    objectives: dict[str, Objective]
    values: Floats
    influence: Floats
    weights: Weights
    notes: tuple[str, ...]
    scale: Floats | None = None
    basis: Ints | None = None

    @cached_property
    def covariance(self) -> Floats:
        plain = self.weights.covariance(self.influence)
        return plain if self.scale is None else plain * np.outer(self.scale, self.scale)

    @property
    def bounds(self) -> Floats:
        """`values`, kept within each target's logical range."""
        return self.held(self.values)

    @property
    def se(self) -> Floats:
        return np.sqrt(np.diag(self.covariance)).reshape(-1, 2)

    @property
    def crossing(self) -> Floats:
        """How far each target's lower bound lies above its upper one, or zero."""
        lower, upper = self.bounds.T
        return np.subtract(lower, upper, out=np.zeros(len(lower)), where=lower > upper)

    def only(self, name: str) -> "Estimates":
        """The estimates of one target."""
        i = list(self.objectives).index(name)
        values, influence = self.values[i : i + 1], self.influence[:, 2 * i : 2 * i + 2]
        scale = None if self.scale is None else self.scale[i : i + 1]
        basis = None if self.basis is None else self.basis[i : i + 1]
        one = {name: self.objectives[name]}
        return Estimates(one, values, influence, self.weights, (), scale, basis)

    def at(self, i: int) -> Estimate:
        """The bound at a position among the 2 T."""
        found = Estimate(float(self.values.flat[i]), self.influence[:, i])
        if self.scale is None or self.basis is None:
            return found
        return replace(found, scale=float(self.scale.flat[i]), basis=int(self.basis.flat[i]))

    def held(self, table: Floats) -> Floats:
        """A (T, 2) table, kept within each target's logical range."""
        limits = np.array([objective.limits for objective in self.objectives.values()])
        return np.clip(table, limits[:, :1], limits[:, 1:]) + 0.0


def estimate(
    solver: Solver,
    objectives: dict[str, Objective],
    progress: bool | None = False,
    find: Callable[[Solver, Objective, Side], Estimate] | None = None,
) -> Estimates:
    """Both bounds on every target, each from `find` or else from the solver's own duals."""
    objectives = {name: o.centred(solver.sigma) for name, o in objectives.items()}
    values, scale = np.ones((2, len(objectives), 2))
    basis = np.zeros(values.shape, dtype=np.intp)
    influence = np.zeros((solver.fit.n, values.size), order="F")
    notes = []
    asked = list(product(objectives, SIDES))
    bounds = ((find or own_bound)(solver, objectives[name], side) for name, side in asked)
    for i, found in enumerate(track(bounds, len(asked), "Bounds", progress)):
        values.flat[i], scale.flat[i], basis.flat[i] = found.value, found.scale, found.basis or 0
        if found.influence.any():  # zeros that are never written take no memory
            influence[:, i] = found.influence
        if found.reason:
            notes.append(sharp.unidentified_note(*asked[i], found.value, found.reason))
    more = (scale, basis) if solver.fit.selects else (None, None)
    weights = solver.fit.data.weights
    return Estimates(objectives, values + 0.0, influence, weights, tuple(notes), *more)


def own_bound(solver: Solver, objective: Objective, side: Side) -> Estimate:
    """One bound, from the solver's own duals."""
    solver = solver.serving(objective)
    fit, nothing = solver.fit, np.zeros(solver.fit.n)
    if objective.quantile is not None:
        if quantile.nobody(fit.structure, fit.raw_shares):
            return Estimate(objective.limits[side == "upper"], nothing, sharp.NO_DENOMINATOR)
        treated, control = quantiles.of_bound(solver, objective.quantile, side)
        return Estimate(treated.value - control.value, treated.influence - control.influence)
    sign, q, (low, high) = objective.oriented(side)
    mean = fit.data.weights.mean
    if objective.per is not None and np.all(np.isfinite(q)):
        found = _by_root(solver, q, objective.per, low, high)
        size = sharp.unit(*sharp.sized(fit.structure, fit.shares, q, objective.per))
    elif not solver.bounded(q) or np.isnan(terms := solver.family(q).by_split()).any():
        return Estimate(sign * np.inf, nothing, sharp.UNBOUNDED)
    elif is_empty(fit, objective.denominator):
        return Estimate(sign * high, nothing, sharp.NO_DENOMINATOR)
    else:
        per = objective.denominator
        denominator = fit.signals.ones if per is None else fit.signals @ per
        mass = 1.0 if per is None else float(mean(denominator))
        value = float(mean(values := terms.mean(axis=0))) / mass
        influence = (values - value * denominator) / mass
        if fit.selects and per is not None and len(terms) > 1:
            terms = terms - value * np.array([s.signals @ per for s in fit.splits])
        found = Estimate(value, influence, None, spread(fit, terms), len(terms))
        size = float(np.abs(q).max()) * fit.scale / mass or 1.0
    return tidied(found, sign, size)


def tidied(found: Estimate, sign: float, size: float) -> Estimate:
    """An upper bound times `sign`, less the rounding error on a target of this natural size."""
    if np.abs(found.influence).max() <= TOLERANCE * (size + abs(found.value)):
        found = replace(found, influence=np.zeros(len(found.influence)), scale=1.0)
    # In very small units a true value is no larger than the rounding error on an ordinary one.
    unit = 1.0 if size > 1e-3 else size
    value = unit * float(sharp.tidy(np.asarray(found.value / unit)))
    return replace(found, value=sign * value, influence=sign * found.influence)


def is_empty(fit: Fit, denominator: Floats | None) -> bool:
    """Whether an identified denominator is nil, or is prediction error with nobody behind it."""
    if denominator is None:
        return False
    least = sharp.EMPTY * np.abs(denominator).max() * fit.scale
    unseen = not fit.pooled and abs(denominator @ fit.raw_shares) <= least
    return bool(unseen or denominator @ fit.shares <= least)


def _by_root(solver: Solver, q: Floats, r: Floats, low: float, high: float) -> Estimate:
    """The upper bound on a ratio whose denominator is not identified."""
    fit, nothing = solver.fit, np.zeros(solver.fit.n)

    def sigma(t: float) -> float:
        shifted = q - t * r
        bounded = solver.bounded(shifted)
        return float(fit.data.weights.mean(solver.values(shifted))) if bounded else np.inf

    top, bottom = sharp.sized(fit.structure, fit.shares, q, r)
    size, whole = sharp.unit(top, bottom), bottom.max()
    t = sharp.root(sigma, top, bottom, low, high)
    if reason := sharp.why_unbounded(fit.structure, t, (low, high), r, whole, solver.sigma):
        return Estimate(high, nothing, reason)
    # σ may kink at its root, so everything is read just below it. Its slope is the denominator
    # at the optimum; a wide step averages over the small jumps of cross-fitted duals.
    below = t if t == high else t - 1e-9 * size
    terms = solver.family(q - below * r).by_split()
    values = terms.mean(axis=0)
    centre = float(fit.data.weights.mean(values))
    # The data set the step. The coefficients cannot, as the largest may be of a type nobody is.
    most = solver.sigma(r)
    noise = fit.data.weights.se(values) / (most if 0 < most < np.inf else whole)
    step = max(noise * (1e-3 if fit.pooled and q.ndim == 1 else _SLOPE_SPAN), 1e-8 * size)
    mass = (sigma(below - step) - centre) / step
    if mass < 1e-9 * whole:
        return Estimate(high, nothing, sharp.VANISHING)
    return Estimate(t, (values - centre) / mass, None, spread(fit, terms), len(terms))
