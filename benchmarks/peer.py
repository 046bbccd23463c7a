"""The same three problems, posed to `dualbounds` with its default models."""

import contextlib
import io
import warnings
from functools import partial

import numpy as np
from dualbounds.generic import DualBounds
from dualbounds.iv import DualIVBounds
from dualbounds.lee import LeeDualBounds

from benchmarks import processes
from benchmarks.processes import Draw, Process
from clpmodels._typing import Floats

#: Each has twenty covariates.
PROBLEMS: dict[str, Process] = {
    "share harmed": partial(processes.sparse, p=20),
    "Lee": processes.selection,
    "Balke-Pearl": processes.instrument,
}


def dualbounds(draw: Draw) -> tuple[Floats, Floats]:
    """Its bounds and its 95% interval. The rows are in random order, as its folds need."""
    data = draw.data
    common = {
        "covariates": data[draw.covariates].to_numpy(),
        "propensities": np.full(len(data), 0.5),
    }
    y, z = data["y"].fillna(0).to_numpy(), data["z"].to_numpy()
    if "instrument" in draw.roles:
        model = DualIVBounds(
            f=lambda w0, w1, y0, y1, x: y1 - y0,
            outcome=y,
            instrument=z,
            exposure=data["d"].to_numpy(),
            suppress_iv_warning=True,
            **common,
        )
    elif "selection" in draw.roles:
        model = LeeDualBounds(selections=data["s"].to_numpy(), outcome=y, treatment=z, **common)
    else:
        model = DualBounds(f=lambda y0, y1, x: y0 > y1, outcome=y, treatment=z, **common)
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        model.fit(verbose=False)
    return np.asarray(model.estimates, dtype=float), np.asarray(model.cis, dtype=float)
