"""The ends of bounds, with their influence values."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.estimate import quantiles
from clpmodels.estimate.interface import Solver
from clpmodels.estimate.mixing import serving
from clpmodels.parallel.progress import track
from clpmodels.problem import quantile, ratio, sharp
from clpmodels.problem.objective import Objective
from clpmodels.problem.target import SIDES, Side
from clpmodels.sample.weights import Weights

#: Influence values below this multiple of the target's natural size are rounding error.
DUST = 1e-11
#: The slope of a cross-fitted σ is taken over about this many standard errors of its root.
_SLOPE_SPAN = 3.0


@dataclass(frozen=True, eq=False)
class Estimates:
    """The two ends of T targets.

    Attributes
    ----------
    values : (T, 2)
        Lower and upper ends, not held to any range.
    influence : (n, 2 T)
        Centred. Zero for an end that the data do not bound.
    notes
        Why the data do not bound those ends.
    """

    objectives: dict[str, Objective]
    values: Floats
    influence: Floats
    weights: Weights
    notes: tuple[str, ...]

    @cached_property
    def covariance(self) -> Floats:
        return self.weights.covariance(self.influence)

    @property
    def bounds(self) -> Floats:
        """`values`, kept within each target's logical range."""
        return self.held(self.values)

    @property
    def se(self) -> Floats:
        return np.sqrt(np.diag(self.covariance)).reshape(-1, 2)

    @property
    def crossing(self) -> Floats:
        """How far each target's lower end lies above its upper one, or zero."""
        lower, upper = self.bounds.T
        return np.subtract(lower, upper, out=np.zeros(len(lower)), where=lower > upper)

    def only(self, name: str) -> "Estimates":
        """The estimates of one target."""
        i = list(self.objectives).index(name)
        values, influence = self.values[i : i + 1], self.influence[:, 2 * i : 2 * i + 2]
        return Estimates({name: self.objectives[name]}, values, influence, self.weights, ())

    def held(self, table: Floats) -> Floats:
        """A (T, 2) table, kept within each target's logical range."""
        limits = np.array([objective.limits for objective in self.objectives.values()])
        return np.clip(table, limits[:, :1], limits[:, 1:]) + 0.0


def estimate(
    solver: Solver, objectives: dict[str, Objective], progress: bool | None = False
) -> Estimates:
    """Both ends of every target."""
    objectives = {name: o.centred(solver.sigma) for name, o in objectives.items()}
    values = np.empty((len(objectives), 2))
    influence = np.zeros((len(solver.fit.unit), values.size), order="F")
    notes = []
    asked = list(product(objectives, SIDES))
    plain = (o for o in objectives.values() if o.per is None and o.arms == 1 and not o.quantile)
    solver.expect(o.oriented(s)[1] for o in plain for s in SIDES)
    found = (end(solver, objectives[name], side) for name, side in asked)
    for i, (value, column, reason) in enumerate(track(found, len(asked), "Bounds", progress)):
        values.flat[i] = value
        if column.any():  # zeros that are never written take no memory
            influence[:, i] = column
        if reason:
            notes.append(sharp.unidentified_note(*asked[i], value, reason))
    return Estimates(objectives, values + 0.0, influence, solver.fit.data.weights, tuple(notes))


def end(solver: Solver, objective: Objective, side: Side) -> tuple[float, Floats, str | None]:
    """One end: its value, its influence values, and the reason if the data do not bound it."""
    solver = serving(solver, objective)
    fit, nothing = solver.fit, np.zeros(len(solver.fit.unit))
    if objective.quantile is not None:
        if quantile.nobody(fit.structure, fit.raw_shares):
            return objective.limits[side == "upper"], nothing, sharp.NO_SOURCE
        treated, control = quantiles.bounds(solver, objective.quantile, side)
        return treated.value - control.value, treated.influence - control.influence, None
    sign, q, (low, high) = objective.oriented(side)
    mean = fit.data.weights.mean
    if objective.per is not None and np.all(np.isfinite(q)):
        value, influence, reason = _by_root(solver, q, objective.per, low, high)
        size = ratio.unit(q, objective.per)
    elif not solver.bounded(q) or np.isnan(values := solver.values(q)).any():
        return sign * np.inf, nothing, sharp.UNBOUNDED
    else:
        source = 1.0 if objective.source is None else fit.summed(objective.source)
        mass = 1.0 if objective.source is None else float(mean(np.asarray(source)))
        if is_empty(fit, objective.source):
            return sign * high, nothing, sharp.NO_SOURCE
        value, reason = float(mean(values)) / mass, None
        influence = (values - value * source) / mass
        size = float(np.abs(q).max()) * fit.scale / mass or 1.0
    if np.abs(influence).max() <= DUST * (size + abs(value)):
        influence = nothing
    # In very small units a true value is no larger than the dust on an ordinary one.
    unit = 1.0 if size > 1e-3 else size
    value = unit * float(sharp.tidy(np.asarray(value / unit)))
    return sign * value, sign * influence, reason


def is_empty(fit: Fit, source: Floats | None) -> bool:
    """Whether an identified denominator is nil, or is prediction error with nobody behind it."""
    if source is None:
        return False
    least = sharp.EMPTY * np.abs(source).max() * fit.scale
    unseen = not fit.pooled and abs(source @ fit.raw_shares) <= least
    return bool(unseen or source @ fit.shares <= least)


def _by_root(
    solver: Solver, q: Floats, r: Floats, low: float, high: float
) -> tuple[float, Floats, str | None]:
    """The upper end of a ratio whose denominator is not identified."""
    fit, nothing = solver.fit, np.zeros(len(solver.fit.unit))

    def sigma(t: float) -> float:
        shifted = q - t * r
        bounded = solver.bounded(shifted)
        return float(fit.data.weights.mean(solver.values(shifted))) if bounded else ratio.FAR

    t = ratio.root(sigma, q, r, low, high)
    if t == high and solver.sigma(-r) > -sharp.EMPTY * r.max():
        return t, nothing, sharp.VANISHING
    if np.isinf(t):
        return high, nothing, sharp.UNBOUNDED
    if t == low and solver.sigma(r) < sharp.EMPTY * r.max():
        return high, nothing, sharp.NO_SOURCE
    # σ may kink at its root, so everything is read just below it. Its slope is the denominator
    # at the optimum; a wide step averages over the small jumps of cross-fitted duals.
    size = ratio.unit(q, r)
    below = t if t == high else t - 1e-9 * size
    values = solver.values(q - below * r)
    centre = float(fit.data.weights.mean(values))
    # The data set the step. The coefficients cannot, as the largest may be of a type nobody is.
    most = solver.sigma(r)
    noise = fit.data.weights.se(values) / (most if 0 < most < np.inf else r.max())
    step = max(noise * (1e-3 if fit.pooled and q.ndim == 1 else _SLOPE_SPAN), 1e-8 * size)
    mass = (sigma(below - step) - centre) / step
    if mass < 1e-9 * r.max():
        return high, nothing, sharp.VANISHING
    return t, (values - centre) / mass, None
