"""The upper bound on a ratio q'β / r'β, as the root t of σ(q − t r) = 0."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq

from clpmodels._typing import Floats
from clpmodels.problem.structure import Structure

#: σ counts as zero below this multiple of the coefficients' size. It is exactly zero over a
#: whole range of t when the denominator can vanish, and the root is where that range begins.
ZERO = 1e-12
#: A ratio beyond this multiple of its natural unit counts as unbounded.
FAR = 1e6


def sized(structure: Structure, b: Floats, q: Floats, r: Floats) -> tuple[Floats, Floats]:
    """The coefficients times the natural sizes of β, as `unit` and `root` take them.

    Where β holds means and not shares, σ has a unit that the coefficients alone do not show.
    """
    sizes = structure.outcome.sizes(b)
    return np.asarray(q) * sizes, np.asarray(r) * sizes


def unit(q: Floats, r: Floats) -> float:
    """The natural size of the ratio."""
    return float(np.abs(q).max() / r.max()) or 1.0


def root(
    sigma: Callable[[float], float],
    q: Floats,
    r: Floats,
    low: float,
    high: float,
    within: float = 0.0,
) -> float:
    """The least t in [low, high] with sigma(t) ≤ 0, for a falling `sigma`; `high` if none.

    It may be infinite. One that jumps takes many steps, so a caller may accept an error `within`.
    """
    size = unit(q, r)

    @cache
    def excess(t: float) -> float:
        reach = (size + abs(t)) * r.max()
        return min(sigma(t), FAR * reach) - ZERO * reach

    start = min(max(0.0, low), high)
    left, right, step = low, high, size
    while np.isinf(left):
        if step > FAR * size:
            return low
        left, step = (start - step if excess(start - step) > 0 else left), 4 * step
    if excess(left) <= 0:
        return left
    step = size
    while np.isinf(right):
        if step > FAR * size:
            return high
        right, step = (start + step if excess(start + step) <= 0 else right), 4 * step
    inner = max(left, right - 1e-7 * size)
    if excess(inner) > 0:
        return right
    return float(brentq(excess, left, inner, xtol=max(1e-11 * size, within), maxiter=200))
