"""Intervals for one target, from its two bounds and their covariance."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from clpmodels._typing import Floats
from clpmodels.estimate.bounds import Estimates

Interval = tuple[float, float]
#: The widths, in standard errors, over which Stoye's coverage is minimised.
_WIDTHS = np.arange(0.0, 10.0, 0.025)
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(48)


@dataclass(frozen=True)
class Bounds:
    """The estimated bounds, their standard errors and their correlation."""

    lower: float
    upper: float
    se_lower: float
    se_upper: float
    rho: float

    @classmethod
    def of(cls, estimates: Estimates, target: int) -> "Bounds":
        (lower, upper), (se_lower, se_upper) = estimates.values[target], estimates.se[target]
        product = se_lower * se_upper
        rho = estimates.covariance[2 * target, 2 * target + 1] / product if product > 0 else 0.0
        return cls(lower, upper, se_lower, se_upper, float(np.clip(rho, -1, 1)))

    def widened(self, c: float) -> Interval:
        return self.lower - c * self.se_lower, self.upper + c * self.se_upper

    def critical(self, alpha: float) -> float:
        """Stoye's critical value. A correlation is rounded up, which can only raise it."""
        return stoye_critical(alpha, min(np.ceil(self.rho * 1e5 - 1e-3) / 1e5, 1.0))


def imbens_manski(bounds: Bounds, alpha: float) -> Interval:
    """Covers the parameter."""
    largest = max(bounds.se_lower, bounds.se_upper)
    width = max(bounds.upper - bounds.lower, 0.0) / largest if largest > 0 else np.inf
    return bounds.widened(imbens_manski_critical(alpha, width))


def stoye(bounds: Bounds, alpha: float) -> Interval:
    """Covers the parameter, and is never empty."""
    return with_centre(bounds.widened(bounds.critical(alpha)), bounds, alpha)


def with_centre(interval: Interval, bounds: Bounds, alpha: float) -> Interval:
    """Unite an interval with Stoye's interval around the precision-weighted mean of the bounds."""
    total = bounds.se_lower + bounds.se_upper
    if total == 0 or np.isinf(bounds.lower) or np.isinf(bounds.upper):
        return min(interval), max(interval)
    centre = (bounds.se_upper * bounds.lower + bounds.se_lower * bounds.upper) / total
    se = bounds.se_lower * bounds.se_upper * np.sqrt(2 + 2 * bounds.rho) / total
    low, high = centre + ndtri(alpha / 2) * se, centre - ndtri(alpha / 2) * se
    if interval[0] > interval[1]:
        return low, high
    return min(interval[0], low), max(interval[1], high)


def imbens_manski_critical(alpha: float, width: float) -> float:
    """The c with Φ(c + width) − Φ(−c) = 1 − α, for a width in standard errors."""
    one_sided, two_sided = -ndtri(alpha), -ndtri(alpha / 2)
    return brentq(lambda c: ndtr(c + width) - ndtr(-c) - (1 - alpha), one_sided - 1, two_sided + 1)


@lru_cache(maxsize=4096)
def stoye_critical(alpha: float, rho: float) -> float:
    """The least c at which Stoye's interval covers a bound with probability 1 − α at every width.

    For standard normal Z₁ and Z₂ with correlation ρ, and a width Δ, the interval covers when
    Z₁ ≤ Δ + c and Z₂ ≥ −c, or when |Z₁ + Z₂ − Δ| ≤ z₁₋α/₂ √(2 + 2ρ).
    """
    one_sided, two_sided = float(-ndtri(alpha)), float(-ndtri(alpha / 2))
    if rho > 1 - 1e-9:
        return two_sided
    spread = np.sqrt(2 + 2 * max(rho, -1 + 1e-6))
    below, above = _WIDTHS / spread - two_sided, _WIDTHS / spread + two_sided

    def surplus(c: float) -> float:
        # Below the band only Z₂ ≥ −c can fail, and above it only Z₁ ≤ Δ + c.
        missed = _both_below(below, np.array(-c), spread / 2)
        missed += _both_below(-above, -_WIDTHS - c, spread / 2)
        return alpha - float(missed.max())

    if surplus(one_sided) >= -1e-9:
        return one_sided
    return two_sided if surplus(two_sided) <= 0 else brentq(surplus, one_sided, two_sided)


def _both_below(a: Floats, b: Floats, r: float) -> Floats:
    """The bivariate normal distribution function, by quadrature over the correlation's arc."""
    # SciPy's multivariate_normal agrees to 1e-15, but is much slower on these 400 widths.
    arc = np.arcsin(r)
    angle = (_NODES[:, None] + 1) * arc / 2
    density = np.exp(-(a**2 + b**2 - 2 * a * b * np.sin(angle)) / (2 * np.cos(angle) ** 2))
    return ndtr(a) * ndtr(b) + _NODE_WEIGHTS @ density * arc / (4 * np.pi)
