"""Simulated and real problems, posed to `dualbounds` with its default models."""

import contextlib
import io
import warnings
from functools import partial

import numpy as np
import pandas as pd
from dualbounds.generic import DualBounds
from dualbounds.iv import DualIVBounds
from dualbounds.lee import LeeDualBounds
from dualbounds.varite import VarITEDualBounds

from benchmarks import processes
from benchmarks.processes import Draw, Process
from benchmarks.trials import Trial
from clpmodels._typing import Floats

#: Each has twenty covariates.
PROBLEMS: dict[str, Process] = {
    "share harmed": partial(processes.sparse, p=20),
    "Lee": processes.selection,
    "Balke-Pearl": processes.instrument,
}


_SHARES = {"harmed": lambda y0, y1, x: y0 > y1, "helped": lambda y0, y1, x: y1 > y0}


def dualbounds(draw: Draw) -> tuple[Floats, Floats]:
    """Its bounds and its 95% interval on a simulated sample."""
    return _fit(draw.data, draw.covariates, "harmed", 0.5)


def on_trial(trial: Trial) -> Floats:
    """Its 95% interval on a real trial, held to the target's range as ours is."""
    data = trial.data.sample(frac=1, random_state=0)
    if trial.monotone == "decreasing":  # it takes treatment to raise selection
        data = data.assign(z=1 - data["z"], y=-data["y"])
    interval = _fit(data, trial.covariates, trial.target, data["z"].mean())[1]
    if trial.target in _SHARES:
        return np.clip(interval, 0, 1)
    return np.maximum(interval, 0) if trial.target == "variance" else interval


def _fit(
    data: pd.DataFrame, covariates: list[str], target: str, propensity: float
) -> tuple[Floats, Floats]:
    """The rows must be in random order, as its folds are contiguous."""
    common = {
        "outcome": data["y"].fillna(0).to_numpy(),
        "covariates": data[covariates].to_numpy(),
        "propensities": np.full(len(data), propensity),
    }
    z = data["z"].to_numpy()
    if "d" in data:
        model = DualIVBounds(
            f=lambda w0, w1, y0, y1, x: y1 - y0,
            instrument=z,
            exposure=data["d"].to_numpy(),
            suppress_iv_warning=True,
            **common,
        )
    elif "s" in data:
        model = LeeDualBounds(selections=data["s"].to_numpy(), treatment=z, **common)
    elif target == "variance":
        model = VarITEDualBounds(treatment=z, **common)
    else:
        model = DualBounds(f=_SHARES[target], treatment=z, **common)
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        model.fit(verbose=False)
    return np.asarray(model.estimates, dtype=float), np.asarray(model.cis, dtype=float)
