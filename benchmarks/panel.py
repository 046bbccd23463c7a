"""A simulated panel of the size and shape of the Jobs First sample."""

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np
import pandas as pd

from clpmodels._typing import Floats
from clpmodels.datasets import jobs_first_covariates, simulate_jobs_first
from clpmodels.datasets.jobs_first import draw_outcomes
from clpmodels.datasets.population import mixing_probability

PEOPLE = 4_641
ROWS = 29_662
QUARTERS = 7
# The share of people who may miss quarters, and of rows whose state is drawn afresh.
INCOMPLETE = 0.2
REDRAWN = 0.35


def jobs_first_panel(n_covariates: int = 28) -> tuple[pd.DataFrame, list[str]]:
    """4,641 people in 29,662 rows, and the names of their covariates.

    Clusters have one to seven quarters, and states vary within them. Redrawn states come from
    the person's own b(x), so `jobs_first_shares` and `jobs_first_truth` still apply. Every call
    gives the same rows.

    Parameters
    ----------
    n_covariates : {28, 255}
        The simulation's own covariates, or those and 227 of their squares and products.
    """
    if n_covariates not in (28, 255):
        raise ValueError(f"n_covariates must be 28 or 255, not {n_covariates!r}.")
    rng = np.random.default_rng(0)
    data = simulate_jobs_first(PEOPLE, QUARTERS, random_state=rng)

    may_miss = (rng.random(PEOPLE) < INCOMPLETE)[data["id"] - 1] & (data["quarter"] > 1)
    missed = rng.choice(np.flatnonzero(may_miss), len(data) - ROWS, replace=False)
    data = data.drop(index=missed).reset_index(drop=True)

    names = jobs_first_covariates()
    x = {name: data[name].to_numpy(dtype=float) for name in names}
    arm, poverty_line = data["D"].to_numpy(), data["poverty_line"].to_numpy()
    redrawn = rng.random(ROWS) < REDRAWN
    for name, values in draw_outcomes(mixing_probability(x, 1.0), arm, poverty_line, rng).items():
        data.loc[redrawn, name] = values[redrawn]

    products = dict(islice(_products(x), n_covariates - len(names)))
    return pd.concat([data, pd.DataFrame(products, index=data.index)], axis=1), [*names, *products]


def _products(x: dict[str, Floats]) -> Iterator[tuple[str, Floats]]:
    """Squares and then pairwise products, less those that are constant or repeat a column."""
    seen = {values.tobytes() for values in x.values()}
    for a, b in [*zip(x, x, strict=True), *combinations(x, 2)]:
        values = x[a] * x[b]
        if np.ptp(values) > 0 and values.tobytes() not in seen:
            seen.add(values.tobytes())
            yield f"{a}_sq" if a == b else f"{a}_x_{b}", values
