"""Bounds at known shares, with no sampling error.

The upper bound on q'β is σ(q), and that on a ratio q'β / r'β is the root t of σ(q − t r) = 0.
Estimates find the same root, with their own σ.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.optimize import brentq

from clpmodels._typing import Floats
from clpmodels.problem import quantile
from clpmodels.problem.objective import Objective
from clpmodels.problem.structure import Structure
from clpmodels.problem.target import Range, Side

#: An identified denominator below this is nil.
EMPTY = 1e-12
#: σ counts as zero below this multiple of the coefficients' size. It is exactly zero over a
#: whole range of t when the denominator can vanish, and the root is where that range begins.
ZERO = 1e-12
#: A ratio beyond this multiple of its natural unit counts as unbounded.
FAR = 1e6

UNBOUNDED = "the design lets it grow without limit, or a coefficient or a bin's edge is infinite"
NO_DENOMINATOR = "its denominator is estimated at zero or less"
VANISHING = "its denominator can be zero"
NEGATIVE = "its denominator can be negative"


def unidentified_note(name: str, side: Side, value: float, reason: str) -> str:
    """The sentence that says why the data do not give a bound."""
    what = "infinite" if np.isinf(value) else "its logical limit"
    return f"The {side} bound of {name!r} is {what}: {reason}."


def sigma(structure: Structure, q: Floats, b: Floats) -> float:
    """σ(q) at the (K,) shares b."""
    if (own := structure.outcome.sigma(q, b)) is not None:
        return own
    if np.any(np.isinf(q)) or not (program := structure.system.program(q)).bounded:
        return np.inf
    rhs = structure.to_rows(b)
    return float(program.duals(rhs[None])[0] @ rhs)


def bound_at(
    structure: Structure, objective: Objective, side: Side, b: Floats
) -> tuple[float, str | None]:
    """The lower or the upper bound, and the reason if the shares do not give it."""
    at_shares = partial(sigma, structure, b=b)
    if objective.quantile is not None:
        if quantile.nobody(structure, b):
            return objective.limits[side == "upper"], NO_DENOMINATOR
        return quantile.bound_at(structure, objective.quantile, side, b, at_shares), None
    sign, q, (low, high) = objective.centred(at_shares).oriented(side)
    if np.any(np.isinf(q)):
        return sign * np.inf, UNBOUNDED
    if (r := objective.per) is not None:
        top, bottom = sized(structure, b, q, r)
        t = root(lambda t: at_shares(q - t * r), top, bottom, low, high)
        reason = why_unbounded(structure, t, (low, high), r, bottom.max(), at_shares)
        return sign * (high if reason else t), reason
    mass, denominator = objective.mass(b), objective.denominator
    if denominator is not None and mass < EMPTY * np.abs(denominator).max() * min(
        np.abs(b).max(), 1.0
    ):
        return sign * high, NO_DENOMINATOR
    value = at_shares(q) / mass
    return sign * value, UNBOUNDED if np.isinf(value) else None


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


def why_unbounded(
    structure: Structure,
    t: float,
    limits: Range,
    r: Floats,
    size: float,
    sigma: Callable[[Floats], float],
) -> str | None:
    """Why the `root` t is no upper bound that the data give, if it is not.

    The bound is then the top of the ratio's `limits`. `size` is that of the denominator r.
    """
    if structure.outcome.signed and sigma(-r) > EMPTY * size:
        return NEGATIVE
    if t == limits[0] and sigma(r) < EMPTY * size:
        return NO_DENOMINATOR
    if t == limits[1] and sigma(-r) > -EMPTY * size:
        return VANISHING
    return UNBOUNDED if np.isinf(t) else None


def tidy(values: Floats, size: float = 1.0) -> Floats:
    """Remove rounding error, so that a bound that is exactly 0 or 1 prints and compares as such.

    A target whose natural `size` is below one has as much less of it.
    """
    whole, tolerance = np.round(values), 1e-13 * np.fmin(size, 1.0)
    return (
        np.where((whole - tolerance <= values) & (values <= whole + tolerance), whole, values) + 0.0
    )
