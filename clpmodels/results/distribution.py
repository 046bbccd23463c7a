"""Bounds on the distribution function of the individual effect, with a uniform band."""

from typing import Any

import numpy as np
import pandas as pd

from clpmodels.exceptions import CLPError
from clpmodels.inference import intervals
from clpmodels.inference.selection import estimate
from clpmodels.problem.effects import Effects
from clpmodels.problem.objective import resolve
from clpmodels.problem.shares import as_numbers
from clpmodels.record import Record
from clpmodels.report.phrases import WITH_LIMITS


def effect_distribution(record: Record, values: Any, alpha: float, arm: int | None) -> pd.DataFrame:
    intervals.check_alpha(alpha)
    structure = record.fit.structure
    effects = Effects(structure, arm)
    asked = effects.grid(record.fit.raw_shares) if values is None else as_numbers(values, "values")
    if asked.ndim > 1 or not asked.size:
        raise CLPError("values must be one or more numbers, in the outcome's units.")
    grid, position = np.unique(asked.ravel(), return_inverse=True)
    targets = {f"effect <= {value!r}": effects.at_most(value) for value in grid.tolist()}
    objectives = {name: resolve(name, target, structure, None) for name, target in targets.items()}
    estimates = estimate(record.solver, objectives, None)
    # Sorting brings any estimate of a rising function nearer to it, and leaves one that rises.
    lower, upper = np.sort(estimates.bounds, axis=0).T
    below, above = intervals.band(record.solver, estimates, alpha, record.description.seed).T
    below, above = np.maximum.accumulate(below), np.minimum.accumulate(above[::-1])[::-1]
    rows = np.column_stack([lower, upper, np.minimum(below, lower), np.maximum(above, upper)])
    table = pd.DataFrame(rows, pd.Index(grid, name="value"), WITH_LIMITS).iloc[position]
    table.attrs |= {"refuted": record.refuted, "always selected": effects.selected}
    return table
