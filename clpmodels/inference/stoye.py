"""Intervals for one target, from its two ends and their covariance."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from clpmodels.estimate.ends import Estimates
from clpmodels.inference import critical

Interval = tuple[float, float]


@dataclass(frozen=True)
class Ends:
    """The estimated ends, their standard errors and their correlation."""

    lower: float
    upper: float
    se_lower: float
    se_upper: float
    rho: float

    @classmethod
    def of(cls, estimates: Estimates, target: int) -> "Ends":
        (lower, upper), (se_lower, se_upper) = estimates.values[target], estimates.se[target]
        product = se_lower * se_upper
        rho = estimates.covariance[2 * target, 2 * target + 1] / product if product > 0 else 0.0
        return cls(lower, upper, se_lower, se_upper, float(np.clip(rho, -1, 1)))

    def widened(self, c: float) -> Interval:
        return self.lower - c * self.se_lower, self.upper + c * self.se_upper

    def critical(self, alpha: float) -> float:
        """Stoye's critical value. A correlation is rounded up, which can only raise it."""
        return critical.stoye(alpha, min(np.ceil(self.rho * 1e5 - 1e-3) / 1e5, 1.0))


def imbens_manski(ends: Ends, alpha: float) -> Interval:
    """Covers the parameter."""
    largest = max(ends.se_lower, ends.se_upper)
    width = max(ends.upper - ends.lower, 0.0) / largest if largest > 0 else np.inf
    return ends.widened(critical.imbens_manski(alpha, width))


def stoye(ends: Ends, alpha: float) -> Interval:
    """Covers the parameter, and is never empty."""
    return with_centre(ends.widened(ends.critical(alpha)), ends, alpha)


def with_centre(interval: Interval, ends: Ends, alpha: float) -> Interval:
    """Unite an interval with Stoye's interval around the precision-weighted mean of the ends."""
    total = ends.se_lower + ends.se_upper
    if total == 0 or np.isinf(ends.lower) or np.isinf(ends.upper):
        return min(interval), max(interval)
    centre = (ends.se_upper * ends.lower + ends.se_lower * ends.upper) / total
    se = ends.se_lower * ends.se_upper * np.sqrt(2 + 2 * ends.rho) / total
    low, high = centre + ndtri(alpha / 2) * se, centre - ndtri(alpha / 2) * se
    if interval[0] > interval[1]:
        return low, high
    return min(interval[0], low), max(interval[1], high)
