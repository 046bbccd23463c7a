"""Bounds on the distribution function of the individual effect, with a uniform band."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from clpmodels.exceptions import CLPError
from clpmodels.inference import intervals
from clpmodels.inference.direction import either_direction
from clpmodels.inference.sampling import Sampling
from clpmodels.inference.selection import estimate
from clpmodels.problem.design import problem_of
from clpmodels.problem.effects import Effects
from clpmodels.problem.shares import as_numbers
from clpmodels.record import Record
from clpmodels.report.phrases import WITH_LIMITS


def effect_distribution(record: Record, values: Any, alpha: float, arm: int | None) -> pd.DataFrame:
    intervals.check_alpha(alpha)
    effects = Effects(record.fit.structure, arm)
    solver, seed = record.solver, record.description.seed
    asked = effects.grid(record.fit.raw_shares) if values is None else as_numbers(values, "values")
    if asked.ndim > 1 or not asked.size:
        raise CLPError("values must be one or more numbers, in the outcome's units.")
    grid, position = np.unique(asked.ravel(), return_inverse=True)
    targets = {f"effect <= {value!r}": effects.at_most(value) for value in grid.tolist()}
    problem = problem_of(record.design)
    if not (selection := problem.structure.selection) or selection.both is None:
        problem = replace(problem, unrestricted=None)  # only the other direction needs those types
    estimates = estimate(solver, problem.objectives(targets), None)
    # Sorting brings any estimate of a rising function nearer to it, and leaves one that rises.
    lower, upper = np.sort(estimates.bounds, axis=0).T
    below, above = either_direction(
        lambda own, _, found: partial(intervals.band, own, found, seed=seed),
        solver,
        Sampling(record.fit),
        estimates,
    )(alpha).T
    below, above = np.maximum.accumulate(below), np.minimum.accumulate(above[::-1])[::-1]
    rows = np.column_stack([lower, upper, np.minimum(below, lower), np.maximum(above, upper)])
    table = pd.DataFrame(rows, pd.Index(grid, name="value"), WITH_LIMITS).iloc[position]
    table.attrs |= {"refuted": record.refuted, "always selected": effects.selected}
    return table
