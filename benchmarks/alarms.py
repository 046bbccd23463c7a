"""False alarms of the warnings about assignment: python -m benchmarks.alarms."""

import argparse
import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
from sklearn.dummy import DummyRegressor

from benchmarks.common import arguments, chosen, header, row, simulate, with_error
from clpmodels import CLP
from clpmodels._typing import Ints


def alarmed(kind: str, rng: np.random.Generator) -> bool:
    """Whether a true experiment is doubted."""
    n = 600
    unit: Ints = np.arange(n)
    if kind == "clusters":
        unit = np.sort(rng.choice(30, n, p=rng.dirichlet(np.ones(30))))
    chance = 0.08 if kind == "rare arm" else 0.5
    z = rng.integers(3, size=n) if kind == "three arms" else 1 * (rng.random(n) < chance)[unit]
    data = pd.DataFrame({"z": z, "y": rng.integers(2, size=n), "f": rng.integers(60, size=n)})
    data["a"], data["b"] = rng.lognormal(0, 2, n)[unit], rng.normal(size=n)
    data["c"] = 1 * (rng.random(n) < 0.02)
    with warnings.catch_warnings(record=True, action="always") as seen:
        model = CLP.from_formula(
            "y ~ a + b + c + C(f)",
            data,
            treatment="z",
            design="robins",
            groups=unit if kind == "clusters" else None,
            weights=rng.lognormal(size=n) if kind == "weights" else None,
            propensity=chance if kind == "known" else None,
        )
        model.fit(DummyRegressor(), folds=2, targets=list(model.design.targets)[:1]).by(data.b > 0)
    return any(re.search("predicts? the arm|blocks|known prop", str(w.message)) for w in seen)


def alarms(args: argparse.Namespace) -> None:
    header("False alarms about assignment, in per cent", "Experiment", "Alarms")
    kinds = dict.fromkeys(["plain", "rare arm", "three arms", "clusters", "weights", "known"])
    for kind in chosen(kinds, args):
        row(kind, with_error(100 * simulate(partial(alarmed, kind), kind, 1000, args), 1))


if __name__ == "__main__":
    alarms(arguments(__doc__, ["alarms"]))
