"""How each confidence limit follows from its bound."""

import numpy as np
import pandas as pd

from clpmodels.estimate.bounds import POOLED, Estimates
from clpmodels.inference.candidates import Limit
from clpmodels.inference.intervals import table
from clpmodels.problem.target import SIDES

RANGE = "logical range"


def details(estimates: Estimates, limits: list[Limit], pooled: bool) -> pd.DataFrame:
    """The frame of `CLPResults.conf_int_details`. `pooled` says whether the whole fit is."""
    raw, bounds, se = table(limits), estimates.bounds, estimates.se
    held = estimates.held(raw)
    at_range = held == np.array([o.limits for o in estimates.objectives.values()])
    at_range = (held != raw) | (at_range & (np.isfinite(held) | np.isinf(bounds)))
    # A limit that is held to the range keeps the critical value that took it there.
    start = np.where(at_range, estimates.values, bounds)
    margin = np.subtract(raw, start, out=np.zeros_like(raw), where=se > 0) * [-1, 1]
    basis = np.full(raw.shape, pooled) if estimates.basis is None else estimates.basis == POOLED
    said = zip(limits, at_range.ravel(), strict=True)
    columns = {
        "bound": bounds.ravel(),
        "bse": se.ravel(),
        "critical": np.divide(margin, se, out=np.full_like(se, np.nan), where=se > 0).ravel(),
        "limit": held.ravel(),
        "basis": np.where(basis.ravel(), "pooled", "covariates").tolist(),
        "corrections": [", ".join((*each.corrections, *[RANGE] * int(at))) for each, at in said],
    }
    index = pd.MultiIndex.from_product(
        [list(estimates.objectives), SIDES], names=["target", "side"]
    )
    return pd.DataFrame(columns, index)
