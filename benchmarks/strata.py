"""Coverage under stratified assignment, and the false alarms of the warnings about assignment.

Usage: python -m benchmarks.strata [coverage] [alarms] [--scale 0.2] [--only pairs]
"""

import argparse
import re
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtr
from sklearn.dummy import DummyRegressor

from benchmarks.common import arguments, chosen, header, row, simulate, with_error
from clpmodels import CLP
from clpmodels._typing import Floats, Ints


@dataclass(frozen=True)
class Case:
    """Strata of `sizes` units, of `members` rows each, that treat fixed `shares` of them.

    Many small strata are drawn anew in each sample. A few sites stay as they are.
    """

    sizes: list[int]
    shares: list[float]
    members: int = 1
    weighted: bool = False
    effect: float = 0.3

    @property
    def redrawn(self) -> bool:
        return max(self.sizes) <= 4


CASES = {
    "pairs": Case([2] * 100, [0.5]),
    "pairs, no effect": Case([2] * 100, [0.5], effect=0.0),
    "triplets": Case([3] * 80, [1 / 3, 2 / 3]),
    "weighted pairs": Case([2] * 100, [0.5], weighted=True),
    "pairs of clusters": Case([2] * 30, [0.5], members=8),
    "two sites": Case([500, 500], [0.15, 0.85]),
    "unequal sites": Case([6, 8, 12, 20, 20, 30, 40, 60, 80, 120, 200, 400], [0.25, 0.5, 0.75]),
    "40 sites of 20": Case([20] * 40, [0.15, 0.5, 0.85]),
    "clusters in sites": Case([16] * 4, [0.25, 0.75], members=8, weighted=True),
}


def draw(case: Case, rng: np.random.Generator) -> tuple[pd.DataFrame, float]:
    """A sample in which nobody is harmed, and the average effect, which is the share helped."""
    count = len(case.sizes)
    shares = np.resize(case.shares, count)
    arm = np.concatenate(
        [rng.permutation(n) < round(n * p) for n, p in zip(case.sizes, shares, strict=True)]
    )
    unit = np.repeat(np.arange(len(arm)), case.members)
    site = np.repeat(np.arange(count), case.sizes)[unit]
    level = (rng.normal(size=count) if case.redrawn else 1.5 * (shares - 0.5) / 0.35)[site]
    x, noise = rng.normal(size=(2, len(unit)))
    noise = 0.8 * noise + 0.6 * rng.normal(size=len(arm))[unit]
    # People with high outcomes weigh more, which shifts x by a half in the weighted population.
    weight = np.exp(0.5 * x) if case.weighted else np.ones(len(x))
    y = level + x + case.effect * arm[unit] + noise > 0
    centre, spread = (0.0, np.sqrt(3)) if case.redrawn else (level, np.sqrt(2))
    centre = centre + 0.5 * case.weighted
    effect = np.mean(ndtr((centre + case.effect) / spread) - ndtr(centre / spread))
    columns = {"y": 1 * y, "z": 1 * arm[unit], "x": x, "site": site, "unit": unit, "w": weight}
    return pd.DataFrame(columns), float(effect)


def covers(case: Case, rng: np.random.Generator) -> Floats:
    """For the pooled fit and two formulas, whether the effect and the share helped are covered."""
    data, effect = draw(case, rng)
    roles = {"groups": "unit" if case.members > 1 else None, "weights": "w", "strata": "site"}
    fits = [
        CLP.from_formula(formula, data, treatment="z", design="frechet_hoeffding", **roles).fit(
            "ols", targets=["ate", "helped"], random_state=rng
        )
        for formula in ("y ~ x", "y ~ x + C(site)")
    ]
    limits = (res.conf_int().to_numpy().T for res in (fits[0].pooled, *fits))
    found = [(low - 1e-9 <= effect) & (effect <= high) for low, high in limits]
    return np.array(found).T.ravel()


def coverage(args: argparse.Namespace) -> None:
    fits = ("pooled", "~ x", "~ x + site")
    columns = [f"{target}, {fit}" for target in ("ate", "helped") for fit in fits]
    header("Coverage of the default 95% interval, in per cent", "Case", *columns)
    for name, case in chosen(CASES, args).items():
        found = simulate(partial(covers, case), name, 1000, args)
        row(name, *(with_error(100 * column, 1) for column in found.T))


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
    parts = {"coverage": coverage, "alarms": alarms}
    options = arguments(__doc__, list(parts))
    for part in options.parts:
        parts[part](options)
