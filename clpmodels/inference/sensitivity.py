"""A target's bounds as an assumption is weakened along a scale, and where a conclusion breaks down.

A `Scale` gives a solver at each of its points, from the fit's own first stage. A `Curve` asks those
solvers for bounds and intervals. To add a scale, write its `weaken`, and name it in `scale_of`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import brentq

from clpmodels._typing import Floats
from clpmodels.estimate.bounds import Estimates
from clpmodels.estimate.exclusion import DirectEffects
from clpmodels.estimate.penalised import Relaxation
from clpmodels.estimate.solver import Solver
from clpmodels.exceptions import CLPError, warn
from clpmodels.inference import intervals
from clpmodels.inference.selection import estimate
from clpmodels.problem import sharp
from clpmodels.problem.objective import Objective
from clpmodels.problem.problem import Problem
from clpmodels.problem.shares import as_numbers
from clpmodels.problem.target import SIDES

#: The solver at each point of a scale, the target in the terms of those solvers, and the least
#: point at which a pooled program has a solution.
Weakened = tuple[Callable[[float], Solver], Objective, float]


@dataclass(frozen=True)
class Scale:
    """A number that says how far an assumption is weakened.

    Attributes
    ----------
    name, default
        The name of a curve's index, and its points unless the user gives some.
    stops
        Where the search for a breakdown looks, from the least point to the greatest.
    rule
        The message for a point beyond them.
    weaken
        Takes the fit's solver, its problem, and a target's name and objective.
    starts_at_fit
        Whether the least point is the fit itself.
    """

    name: str
    default: tuple[float, ...]
    stops: tuple[float, ...]
    rule: str
    weaken: Callable[[Solver, Problem, str, Objective], Weakened]
    starts_at_fit: bool = False

    def grid(self, values: Any) -> Floats:
        grid = np.array(self.default) if values is None else as_numbers(values, self.name).ravel()
        if not len(grid) or grid.min() < self.stops[0] or grid.max() > self.stops[-1]:
            raise CLPError(self.rule)
        return grid


def _restate(solver: Solver, problem: Problem, name: str, objective: Objective) -> Weakened:
    """The first stage does not depend on the assumptions' parameter, so it serves at any."""

    def at(value: float) -> Solver:
        structure = replace(solver.fit.structure, outcome=problem.structure.outcome.at(value))
        return Solver(replace(solver.fit, structure=structure))

    return at, objective, 0.0


def _admit_types(solver: Solver, problem: Problem, name: str, objective: Objective) -> Weakened:
    objective.require_fixed(name, "sensitivity")
    if problem.structure.outcome.nonresponse:
        raise CLPError(
            f"The assumption of the {problem.structure.title} design has no scale along which to "
            "weaken it. Use kling_liebman() or lee(), whose sensitivity() does."
        )
    if selection := solver.fit.structure.selection:
        selection.require_direction("sensitivity")
    if (wider := problem.wider) is None:
        raise CLPError(
            "This design has no forbidden types to let in: it rules none out, or is not made "
            "of types, or has too many. Use a design with a restriction, such as a monotone "
            "preset, the sharp Kline-Tartari designs, or one from Design.from_types."
            + " To weaken the instrument's exclusion, give assumption='exclusion'."
            * (problem.structure.outcome.reads == ("treatment", "outcome"))
        )
    if objective.wider is None or not np.isfinite([objective.lower, objective.upper]).all():
        raise CLPError(
            f"Target {name!r} has no finite value for the forbidden types. State it as a "
            "function that is defined for every combination of states."
        )
    if objective.positional:
        warn(
            f"Target {name!r} was given as an array, so forbidden types count as zero in it. "
            "State it as a function of the type to give them a value."
        )
    objective = objective.wider.identified(wider)
    relaxed = Relaxation(solver, wider, objective)
    needed = -relaxed.opened.sigma(-relaxed.forbidden) if solver.fit.pooled else 0.0
    return relaxed.solver, objective, needed


def _admit_direct(solver: Solver, problem: Problem, name: str, objective: Objective) -> Weakened:
    structure = problem.structure
    if structure.outcome.reads != ("treatment", "outcome") or not structure.outcome.lists_types:
        raise CLPError(
            f"The {structure.title} design has no exclusion restriction that can be weakened. "
            "Leave out assumption=, or fit balke_pearl() by CLP.from_formula with instrument=."
        )
    if structure.senses:
        raise CLPError(
            "assumption='exclusion' cannot keep a restriction from restrict(). Fit the design "
            "without it. For a sign on everyone's effect, give balke_pearl mtr=."
        )
    if structure.unlimited or not np.isfinite([objective.lower, objective.upper]).all():
        raise CLPError(
            "With no limit on the outcome, a direct effect on the smallest share of people can be "
            "of any size. Give balke_pearl finite limits=, or leave them out for the sample's."
        )
    if objective.varying:
        raise CLPError(
            f"Target {name!r} varies with the data, so assumption='exclusion' cannot take it. Use "
            "a fixed target, within subgroups from by() if need be."
        )
    direct = DirectEffects(solver, objective)
    return direct.solver, direct.objective, 0.0


SHARES = Scale(
    "share",
    tuple(i / 100 for i in range(11)),
    (0.0, 1.0),
    "shares must lie between 0 and 1. For five per cent give 0.05.",
    _admit_types,
    starts_at_fit=True,
)
EXCLUSION = replace(SHARES, weaken=_admit_direct)
ODDS = Scale(
    "odds",
    (1.0, 1.1, 1.25, 1.5, 1.75, 2.0, 2.5, 3.0, 4.0, 5.0),
    (1.0, 2.0, 4.0, 10.0, 30.0, 100.0, 1e3, 1e4, 1e6),
    "The odds must lie between 1, for no confounding, and a million. Give the factor itself, and "
    "not its logarithm.",
    _restate,
)
DEVIATIONS = Scale(
    "k",
    (0.0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.5, 0.75, 1.0),
    (0.0, 1.0, 10.0, 1e3, 1e6),
    "k must lie between 0 and a million standard deviations.",
    _restate,
)


def scale_of(problem: Problem, assumption: Any = None) -> Scale:
    """The scale along which the named assumption is weakened, or else the design's main one."""
    if isinstance(assumption, str) and assumption == "exclusion":
        return EXCLUSION
    if assumption is not None:
        raise CLPError(
            f"assumption={assumption!r} is unknown. Use 'exclusion' for a direct effect of "
            "balke_pearl's instrument. Leave it out to weaken the design's other assumptions, "
            "such as monotone= and mtr=."
        )
    return {"odds": ODDS, "k": DEVIATIONS, None: SHARES}[problem.structure.outcome.parameter]


class Curve:
    """One target of a fit along a scale. `own` holds the fit's estimates of that target alone."""

    def __init__(self, scale: Scale, solver: Solver, own: Estimates, problem: Problem) -> None:
        ((name, objective),) = own.objectives.items()
        self.scale, self._fitted = scale, (solver, own)
        weakened = scale.weaken(solver, problem, name, objective)
        self._solver_at, self._objective, self._needed = weakened
        self._at = lru_cache(maxsize=1)(self._estimate)
        self._own_interval = cache(lambda alpha: intervals.conf_int(solver, own, alpha, "auto")[0])

    def bounds(self, point: float) -> Floats:
        """The lower and the upper bound at one point."""
        own = self._fitted[1].bounds[0]
        if self.scale.starts_at_fit and point == self.scale.stops[0]:
            return own
        found = self._at(point)[1].bounds[0]
        return _hull(found, own) if self._widens_fit(point) else found

    def interval(self, point: float, alpha: float) -> Floats:
        """The default confidence interval at one point."""
        if self.scale.starts_at_fit and point == self.scale.stops[0]:
            return self._own_interval(alpha)
        found = intervals.conf_int(*self._at(point), alpha, "auto")[0]
        return _hull(found, self._own_interval(alpha)) if self._widens_fit(point) else found

    def breakdown(self, value: float, alpha: float | None) -> float:
        """The least point at which `value` lies in the bounds, or with `alpha` in the interval.

        It is infinite if there is none.
        """
        interval_at = cache(self.bounds if alpha is None else partial(self.interval, alpha=alpha))
        stops = self.scale.stops
        known = np.abs([value, *interval_at(stops[0])])
        unit = known[np.isfinite(known)].max(initial=0.0) or 1.0

        def distance(point: float) -> float:
            if alpha is None and point > stops[0] and self._has_test(point, value):
                return self._shortfall(point, value)
            low, high = interval_at(point)
            return min(max((low - value) / unit, (value - high) / unit, -1.0) - 1e-12, 1e12)

        if distance(stops[0]) <= 0:
            return stops[0]
        for low, high in pairwise(stops):
            if distance(high) <= 0:
                return float(brentq(distance, low, high, xtol=1e-9 * (high - low)))
        return np.inf

    def _has_test(self, point: float, value: float) -> bool:
        """Whether the bounds are roots, and a test tells exactly if `value` is between them."""
        objective, (low, high) = self._objective, self._objective.limits
        root = objective.per is not None and objective.side is None and objective.arms == 1
        exact = self.scale.starts_at_fit and not self._widens_fit(point)
        return root and exact and low < value < high

    def _shortfall(self, point: float, value: float) -> float:
        """Negative if `value` is within the bounds: a ratio can pass t just if σ(q − t r) > 0."""
        solver, room = self._solver_at(point), []
        for side in SIDES:
            q = self._objective.linearised(side, value)[1]
            bound = solver.fit.data.weights.mean(solver.values(q)) if solver.bounded(q) else np.inf
            room.append(bound / (np.abs(q).max() or 1.0))
        return sharp.ZERO - float(min(*room, 1.0))

    def _estimate(self, point: float) -> tuple[Solver, Estimates]:
        solver = self._solver_at(point)
        return solver, estimate(solver, {"": self._objective})

    def _widens_fit(self, point: float) -> bool:
        """Weaker assumptions cannot narrow a bound: a cross-fitted estimate that does is noise.

        A pooled program is exact, unless it is smoothed or has no solution at this point. It can be
        narrower only if the shares refute the design.
        """
        fit = self._fitted[0].fit
        exact = fit.pooled and fit.smoothing is None and point >= self._needed - 1e-9
        return self.scale.starts_at_fit and not exact


def _hull(first: Floats, second: Floats) -> Floats:
    return np.array([min(first[0], second[0]), max(first[1], second[1])])
