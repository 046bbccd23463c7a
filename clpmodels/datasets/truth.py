"""The true values and population bounds of the simulated Jobs First panel."""

from functools import lru_cache

import numpy as np
import pandas as pd

from clpmodels._typing import Floats
from clpmodels.datasets import population
from clpmodels.designs import kline_tartari
from clpmodels.lp import solve_batch
from clpmodels.problem.design import problem_of

_GRID = np.linspace(0, 1, 1001)
_CHUNKS, _CHUNK_SIZE = 20, 100_000


def jobs_first_truth(*, signal: float = 1.0) -> pd.DataFrame:
    """The true values and the sharp bounds in the population of `simulate_jobs_first`.

    Parameters
    ----------
    signal : float
        As in `simulate_jobs_first`.

    Returns
    -------
    DataFrame
        A row for each target of ``designs.kline_tartari()``, as a share of its AFDC state (π).
        The columns are ``true``; ``lower`` and ``upper``, the sharp bounds with covariates;
        and ``pooled_lower`` and ``pooled_upper``, those without.

    Notes
    -----
    The covariates act only through the mixing probability p. Its distribution comes from a
    seeded draw of two million people, which leaves standard errors below 0.001.

    Examples
    --------
    >>> jobs_first_truth().loc[["0n->1r", "2n->1r", "1n->1r"]].round(2)
            true  lower  upper  pooled_lower  pooled_upper
    0n->1r  0.58   0.37   0.89          0.06           1.0
    2n->1r  0.51   0.32   0.91          0.05           1.0
    1n->1r  0.51   0.35   0.85          0.15           1.0
    """
    mass = _distribution(population.check_signal(signal))
    design = kline_tartari()
    beta = np.zeros((len(_GRID), len(design.types)))
    beta[:, [design.types.index(kind) for kind in population.TYPES]] = population.type_shares(_GRID)
    b = beta @ design.A.T
    pooled = mass @ b

    rows = {}
    for name, objective in problem_of(design).objectives(None).items():
        q = objective.upper
        lower, upper = (
            sign * solve_batch(design.A, sign * q, np.vstack([b, pooled])).value for sign in (-1, 1)
        )
        joint = [mass @ beta @ q, mass @ lower[:-1], mass @ upper[:-1], lower[-1], upper[-1]]
        assert objective.denominator is not None  # each is a share of the AFDC arm
        rows[name] = np.array(joint) / (objective.denominator @ pooled)
    columns = ["true", "lower", "upper", "pooled_lower", "pooled_upper"]
    # Bounds of 0 and 1 are exact, and should not differ from them by rounding or by sign.
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).round(12) + 0.0


@lru_cache(maxsize=16)
def _distribution(signal: float) -> Floats:
    """The mass of p at each point of the grid.

    A draw is split between its two neighbours. The programs are piecewise linear in p, so that
    is exact except in a cell that holds a kink.
    """
    rng = np.random.default_rng(0)
    mass = np.zeros(len(_GRID))
    for _ in range(_CHUNKS):
        p = population.mixing_probability(population.draw_covariates(_CHUNK_SIZE, rng), signal)
        position = p * (len(_GRID) - 1)
        left = np.minimum(position.astype(np.intp), len(_GRID) - 2)
        mass += np.bincount(left, left + 1 - position, len(_GRID))
        mass += np.bincount(left + 1, position - left, len(_GRID))
    return mass / mass.sum()
