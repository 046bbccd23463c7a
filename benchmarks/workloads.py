"""Timed work, in calls that the latest release knows too: python -m benchmarks.workloads NAME.

Each function prepares its data and returns the work. The command prints its processor seconds.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from time import process_time
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.panel import jobs_first_panel
from clpmodels import CLP, CLPResults, designs

Work = Callable[[], Any]


def jobs_first(data: pd.DataFrame, names: list[str], stage: str, spec: str = "sharp") -> CLPResults:
    formula = f"{'state' if spec == 'sharp' else 'granular_state'} ~ {' + '.join(names)}"
    design = designs.kline_tartari(spec)
    return CLP.from_formula(formula, data, treatment="D", design=design, groups="id").fit(stage)


def _jobs_first(spec: str, stage: str) -> Work:
    panel = jobs_first_panel(28)
    return lambda: str(jobs_first(*panel, stage, spec).summary())


def _trial() -> pd.DataFrame:
    """4,000 people at 80 sites, with a score, and the same as a wage that some do not have."""
    rng, n = np.random.default_rng(0), 4000
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x1", "x2", "x3"])
    data["d"], data["site"] = rng.integers(2, size=n), rng.integers(80, size=n)
    score = 0.4 * data.d + data.x1 + 0.5 * rng.normal(size=80)[data.site] + rng.normal(size=n)
    data["s"] = (rng.random(n) < 0.7 + 0.1 * data.d).astype(int)
    data["wage"] = score.where(data.s == 1)
    for values in 25, 100:
        data[f"y{values}"] = pd.qcut(score, values, labels=False)
    return data


def _ordinal() -> Work:
    formula, data = "y25 ~ x1 + x2 + x3 + C(site)", _trial()
    model = partial(CLP.from_formula, formula, data, treatment="d", design="frechet_hoeffding")
    return lambda: str(model().fit().summary())


def _interval() -> Work:
    model = CLP.from_formula("y100 ~ 1", _trial(), treatment="d", design="frechet_hoeffding")
    return model.fit().conf_int


def _curve(covariates: str, stage: str) -> Work:
    design, formula = designs.lee(bins=20), f"wage ~ {covariates}"
    model = CLP.from_formula(formula, _trial(), treatment="d", selection="s", design=design)
    return partial(model.fit(stage).sensitivity, "ate", [0.02])


#: Each one's label and its preparation.
WORKLOADS: dict[str, tuple[str, Callable[[], Work]]] = {
    "granular-lasso": ("Granular, 114 targets, `lasso`", partial(_jobs_first, "granular", "lasso")),
    "granular": ("Granular, 114 targets, default", partial(_jobs_first, "granular", "auto")),
    "sharp": ("Sharp, 12 targets, default", partial(_jobs_first, "sharp", "auto")),
    "ordinal": ("25 ordered values, 4,000 rows, 80 sites, default", _ordinal),
    "interval": ("`conf_int`, pooled, 100 values", _interval),
    "curve-pooled": (
        "Lee, 20 bins, a share of `sensitivity`, pooled",
        partial(_curve, "1", "none"),
    ),
    "curve": ("The same with `lasso`", partial(_curve, "x1 + x2 + x3", "lasso")),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    # A small fit first, so that the figure holds no import.
    CLP.from_formula(
        "s ~ x1", _trial()[:200], treatment="d", design="frechet_hoeffding"
    ).fit().summary()
    work = WORKLOADS[sys.argv[1]][1]()
    start = process_time()
    work()
    print(process_time() - start)
