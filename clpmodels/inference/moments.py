"""Limits and tests from several moment inequalities at once.

Estimates come with *loadings*: rows L such that L L' is their covariance.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from clpmodels._typing import Floats

DRAWS = 20_000
#: A standard error below this multiple of the largest one is rounding error.
NEGLIGIBLE = 1e-7


def slack(n: float) -> float:
    """How many standard errors from binding an inequality may be, and still count as binding."""
    return max(2.0, float(np.sqrt(np.log(n))))


@lru_cache(maxsize=8)
def normal_draws(dimension: int) -> Floats:
    """Fixed standard normal draws in opposite pairs, so that limits do not vary between calls."""
    half = np.random.default_rng(0).standard_normal((DRAWS // 2, 1, dimension))
    return np.hstack([half, -half]).reshape(DRAWS, dimension)


def _directions(loadings: Floats) -> Floats:
    """The distinct unit vectors among the loadings that are not nil."""
    se = np.linalg.norm(loadings, axis=1)
    noisy = se > NEGLIGIBLE * se.max(initial=0.0)
    return np.unique((loadings[noisy] / se[noisy, None]).round(6) + 0.0, axis=0)


def _largest_t(directions: Floats) -> Floats:
    draws = normal_draws(directions.shape[1])
    blocks = np.array_split(draws, 1 + len(directions) // 16)
    return np.concatenate([(directions @ block.T).max(axis=0) for block in blocks])


def upper_limit(values: Floats, loadings: Floats, mass: Floats, c: float, n: float) -> float:
    """An upper confidence limit from (m,) estimates that each bound the parameter from above.

    The best limit is taken, with a max-t critical value over the estimates that nearly bind.

    Parameters
    ----------
    mass : (r,)
        For ratios, the loading of the logarithm of their common denominator, else zeros. Each
        limit inverts the test of numerator − t × denominator, as Fieller's does.
    c : float
        The critical value if one estimate alone binds.
    """
    best = np.argmin(values)
    apart = np.linalg.norm(loadings - loadings[best], axis=1)
    near = values - values[best] <= slack(n) * apart
    values, loadings = values[near], loadings[near]
    directions = _directions(loadings)
    if len(directions) > 1:
        bonferroni = -ndtri(ndtr(-c) / len(directions))
        c = float(np.clip(np.quantile(_largest_t(directions), ndtr(c)), c, bonferroni))
    variance, cross = np.sum(loadings**2, axis=1), loadings @ mass
    curvature = 1 - c**2 * (mass @ mass)
    if curvature <= 0:
        return np.inf
    reach = (c * np.sqrt(c**2 * cross**2 + curvature * variance) - c**2 * cross) / curvature
    return float(np.min(values + reach))


def violation_test(values: Floats, loadings: Floats, n: float) -> tuple[float, float]:
    """The largest t statistic against "all (m,) means are at least zero", and its p-value."""
    se = np.linalg.norm(loadings, axis=1)
    noisy = se > max(NEGLIGIBLE * se.max(initial=0.0), 1e-14)
    if np.any(values[~noisy] < -1e-9):
        return np.inf, 0.0
    if not noisy.any():
        return 0.0, 1.0
    t = -values[noisy] / se[noisy]
    statistic = float(t.max())
    directions = _directions(loadings[noisy][t >= min(-slack(n), statistic)])
    alone = float(ndtr(-statistic))
    if len(directions) == 1:
        return statistic, alone
    simulated = np.mean(_largest_t(directions) >= statistic)
    # Far in the tail the draws run out, and the union bound is accurate.
    union = min(alone * len(directions), 1.0)
    return statistic, union if union < 20 / DRAWS else float(np.clip(simulated, alone, union))
