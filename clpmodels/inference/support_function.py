"""The support function of an identified set, with a uniform band."""

from collections.abc import Callable
from functools import cache

import numpy as np

from clpmodels._typing import Floats
from clpmodels.estimate.bounds import TOLERANCE, Estimate, is_empty
from clpmodels.estimate.solver import Solver
from clpmodels.exceptions import CLPError
from clpmodels.inference import bootstrap
from clpmodels.inference.effective import Error
from clpmodels.inference.limits import Bound
from clpmodels.inference.sampling import Sampling
from clpmodels.problem.objective import Objective

#: The relative step by which a target's weight is changed, to find its value at the optimum.
_STEP = 0.01
DRAWS = 2000


def support_function(
    solver: Solver, directions: Floats, basis: dict[str, Objective] | None, alpha: float, seed: int
) -> Floats:
    """For each direction: σ̂, its standard error, and the two limits of the band.

    A direction weights the targets of `basis`, or the types if there is none.
    """
    fit, weights, sampling = solver.fit, solver.fit.data.weights, Sampling(solver.fit)
    masses = {name: _mass(solver, name, objective) for name, objective in (basis or {}).items()}

    def sigma(q: Floats) -> float:
        return float(weights.mean(solver.values(q)))

    values, influence = np.full(len(directions), np.inf), np.zeros((fit.n, len(directions)))
    errors = [[Error(0.0)] * 2] * len(directions)
    bounds = {}
    for i, direction in enumerate(directions):
        q, parts = direction, []
        if basis is not None:
            for u, (name, objective) in zip(direction, basis.items(), strict=True):
                if u != 0:
                    part = u * (objective.upper if u > 0 else objective.lower) / masses[name]
                    parts.append((part, objective.denominator, masses[name]))
            q = sum((part for part, _, _ in parts), np.zeros(len(fit.structure.types)))
        if not solver.bounded(q) or np.isnan(rows := solver.values(q)).any():
            continue
        values[i] = weights.mean(rows)
        influence[:, i] = rows - values[i] * fit.signals.ones
        for part, denominator, mass in parts:
            if denominator is not None:  # the denominator is estimated too
                term = (sigma(q + _STEP * part) - sigma(q - _STEP * part)) / (2 * _STEP)
                influence[:, i] -= term * (fit.signals @ denominator / mass - fit.signals.ones)
        if np.abs(influence[:, i]).max() <= TOLERANCE * (
            np.abs(q).max() * fit.scale + abs(values[i])
        ):
            influence[:, i] = 0.0
        cells = cache(solver.family(q).cells)
        errors[i] = [_error(sampling, influence[:, i], cells, way) for way in (-1, 1)]
        if all(denominator is None for _, denominator, _ in parts) if fit.pooled else fit.in_cells:
            bounds[i] = Bound.on_sum(solver, sampling, q, Estimate(values[i], influence[:, i]))
    se = np.linalg.norm(weights.scores(influence), axis=0)
    c = bootstrap.uniform_critical(bootstrap.deviations(weights, influence, DRAWS, seed), se, alpha)
    below, above = np.array([[error.margin(c) for error in pair] for pair in errors]).T
    for i, bound in bounds.items():  # where vertices tie, the least of them is too low
        above[i] = max(above[i], bound.limit(c, whole_set=True).value - values[i])
    return np.column_stack([values, se, values - below, values + above])


def _error(sampling: Sampling, influence: Floats, cells: Callable[[], Floats], way: int) -> Error:
    return sampling.error(way * influence, lambda: way * cells())


def _mass(solver: Solver, name: str, objective: Objective) -> float:
    objective.require_fixed(name, "support_function")
    mass = objective.mass(solver.fit.shares)
    if (
        objective.per is not None
        or objective.side is not None
        or is_empty(solver.fit, objective.denominator)
    ):
        raise CLPError(
            f"Target {name!r} is not linear in the types' shares: its denominator is unidentified "
            "or zero, or it is defined as a bound. Use rescale('beta'), or another target."
        )
    return mass
