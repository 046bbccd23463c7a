"""Limits and tests from several moment inequalities at once.

Estimates come with *loadings*: rows L such that L L' is their covariance.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.loadings import DRAWS, normal_draws
from clpmodels.inference.effective import Error
from clpmodels.sample.weights import factor

#: A standard error below this multiple of the largest one is rounding error.
NEGLIGIBLE = 1e-7
#: So is a mean below this multiple of the terms that it sums.
_ROUNDING = 1e-9
_FEW_FACTORS = 32
#: The most bounds without noise that are searched for an empty cell.
_MOST_UNSEEN = 4


def slack(n: float) -> float:
    """How many standard errors from binding an inequality may be, and still count as binding."""
    return max(2.0, float(np.sqrt(np.log(n))))


def _directions(loadings: Floats) -> Floats:
    """The distinct unit vectors among the loadings that are not nil."""
    se = np.linalg.norm(loadings, axis=1)
    noisy = se > NEGLIGIBLE * se.max(initial=0.0)
    directions = loadings[noisy] / se[noisy, None]
    return directions[~np.tril(directions @ directions.T > 1 - _ROUNDING, -1).any(axis=1)]


def _largest_t(directions: Floats) -> Floats:
    if directions.shape[1] > _FEW_FACTORS:  # fewer factors give the same correlations
        directions = factor(directions @ directions.T)
    draws = normal_draws(directions.shape[1])
    blocks = np.array_split(draws, 1 + len(directions) // 16)
    return np.concatenate([(directions @ block.T).max(axis=0) for block in blocks])


def binding(
    values: Floats, loadings: Floats, reach: float, error: Callable[[int], Error]
) -> tuple[Ints, Floats]:
    """Of (m,) upper bounds, those within `reach` standard errors of the least.

    With them come their directions: the distinct unit vectors among their loadings.
    """
    # Rounding must not choose among equal bounds, so the first of them stands for the least.
    rounding = _ROUNDING * np.linalg.norm(loadings, axis=1).max()
    best = int(np.argmax(values <= values.min() + rounding))
    apart = np.linalg.norm(loadings - loadings[best], axis=1)
    near = np.flatnonzero(values - values[best] <= reach * apart + rounding)
    directions = _directions(loadings[near])
    se = np.linalg.norm(loadings[near], axis=1)
    still = near[se <= (nil := NEGLIGIBLE * se.max())]
    if len(near) > 1 and (unseen := sum(error(i).tilt > nil for i in still[:_MOST_UNSEEN])):
        # A bound that rests on an empty cell shows no noise, but has noise of its own.
        directions = block_diag(directions, np.eye(unseen))
    return near, directions


def max_t(directions: Floats, c: float) -> float:
    """The quantile of the largest t statistic, at the level where one alone has c."""
    if len(directions) <= 1:
        return c
    largest = _quantile(directions.tobytes(), len(directions), float(ndtr(c)))
    return float(np.clip(largest, c, -ndtri(ndtr(-c) / len(directions))))


@lru_cache(maxsize=8)
def _quantile(directions: bytes, count: int, level: float) -> float:
    """The choice of a candidate and its limit ask for the same one."""
    return float(np.quantile(_largest_t(np.frombuffer(directions).reshape(count, -1)), level))


def contenders(
    values: Floats, loadings: Floats, c: float, reach: float, error: Callable[[int], Error]
) -> tuple[Ints, float]:
    """Of (m,) upper bounds, those that may be the least, and their max-t critical value."""
    near, directions = binding(values, loadings, reach, error)
    return near, max_t(directions, c)


def fieller(loadings: Floats, mass: Floats, c: float) -> Floats:
    """How far above (m,) ratios the test of numerator − t × denominator begins to reject.

    `mass` is the loading of the logarithm of their common denominator. If it is zero, the answer
    is c standard errors.
    """
    variance, cross = np.sum(loadings**2, axis=1), loadings @ mass
    curvature = 1 - c**2 * (mass @ mass)
    if curvature <= 0:
        return np.full(len(loadings), np.inf)
    return (c * np.sqrt(c**2 * cross**2 + curvature * variance) - c**2 * cross) / curvature


def least(floors: Floats, exact: Callable[[int], float]) -> tuple[float, int]:
    """The least `exact(i)` and its i, given floors under them that spare most of the calls."""
    order = np.argsort(floors, kind="stable").tolist()
    best = (exact(order[0]), order[0])
    for i in order[1:]:
        if floors[i] >= best[0] or math.isclose(floors[i], best[0], rel_tol=1e-12):
            break
        best = min(best, (exact(i), i))
    return best


def violation_test(
    values: Floats, loadings: Floats, sizes: Floats, error: Callable[[int], Error], n: float
) -> tuple[float, float, int]:
    """The largest t against "all (m,) means are at least zero", its p-value, and whose it is.

    Each mean is told from rounding error by its own size, so that units do not matter.
    """
    se = np.linalg.norm(loadings, axis=1)
    noisy, broken = se > _ROUNDING * sizes / np.sqrt(n), values < -_ROUNDING * sizes
    if not (noisy | broken).any():
        return 0.0, 1.0, int(np.argmin(values))
    t = np.divide(-values, se, out=np.where(broken, np.inf, -np.inf), where=noisy)
    lowest, worst = least(-t, lambda i: -error(i).statistic(-values[i]) if broken[i] else -t[i])
    statistic = -float(lowest)
    near = noisy & (t >= min(-slack(n), statistic))
    directions = _directions(loadings[near] / se[near, None])
    alone = float(ndtr(-statistic))
    if len(directions) <= 1:
        return statistic, alone, worst
    simulated = np.mean(_largest_t(directions) >= statistic)
    # Far in the tail the draws run out, and the union bound is accurate.
    union = min(alone * len(directions), 1.0)
    pvalue = union if union < 20 / DRAWS else float(np.clip(simulated, alone, union))
    return statistic, pvalue, worst
