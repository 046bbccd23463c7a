"""The predicted gap between two arms' selection rates, and how far off it may be."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit, Split
from clpmodels.problem.selection import gaps, selected

#: A shrunken model varies little between samples, yet may miss a gap that is this many standard
#: errors of the overall one.
LEAST_ERROR = 2.0
#: The ranges of the prediction within which it is compared with the held-out rows.
_RANGES = 8
#: Predicted rates are held this far inside the unit interval.
_INSIDE = 1e-3


def errors_of(fit: Fit, arm: int) -> tuple[float, float]:
    """A predicted gap's sampling error, and its whole error, which a wrong model adds to."""
    gap = gaps(fit.structure)[:, arm - 1]
    overall = float(np.linalg.norm(gap @ fit.loadings.signals))
    sampling = max(float(np.sqrt(np.mean((fit.wobble @ gap) ** 2))), LEAST_ERROR * overall, 1e-9)
    misfit, spread = np.mean([_misfit(fit, split, gap) for split in fit.splits], axis=0)
    # Noise alone makes predictions miss, by the part of their variance that it accounts for.
    misfit -= sampling**4 / max(spread, sampling**2)
    return sampling, float(np.sqrt(sampling**2 + max(misfit, 0.0)))


def _misfit(fit: Fit, split: Split, gap: Floats) -> tuple[float, float]:
    """The mean square by which held-out gaps miss the predicted ones, beyond their own noise.

    With it comes the variance of the predicted ones.
    """
    # A model that finds nothing predicts one gap for all, and rounding error must not rank them.
    weights, predicted = fit.data.weights, (split.guide @ gap)[fit.unit].round(9)
    order = np.argsort(predicted)
    cuts = np.searchsorted(np.cumsum(weights.share[order]), np.arange(1, _RANGES) / _RANGES)
    code = np.unique(np.searchsorted(predicted[order[cuts]], predicted), return_inverse=True)[1]
    residual, mass = split.signals @ gap - predicted, np.bincount(code, weights.share)
    missed = np.bincount(code, weights.share * residual) / mass
    influence = (residual - missed[code])[:, None] * np.eye(len(mass))[code] / mass
    square = mass @ (missed**2 - np.sum(weights.scores(influence) ** 2, axis=0))
    return float(square), float(weights.mean((predicted - weights.mean(predicted)) ** 2))


@dataclass(frozen=True, eq=False)
class Gap:
    """One arm's selection rate less the control's, at U units.

    The true gap is taken to be normal around the predicted one, with the standard error `error`.
    """

    fit: Fit
    predicted: Floats
    arm: int
    error: float

    @property
    def rates(self) -> Floats:
        """The (U, arms) predicted rates."""
        return np.clip(self.predicted @ selected(self.fit.structure), _INSIDE, 1 - _INSIDE)

    @property
    def value(self) -> Floats:
        return self.rates[:, self.arm] - self.rates[:, 0]

    @property
    def chance(self) -> Floats:
        """The probability that it is positive."""
        return ndtr(self.value / self.error)

    def shares_given(self, sign: int) -> Floats:
        """The (U, K) predicted shares, moved to the mean of the gaps that have this sign."""
        t, rates, pair = sign * self.value / self.error, self.rates, [0, self.arm]
        size = self.error * (t + np.exp(-(t**2) / 2 - log_ndtr(t)) / np.sqrt(2 * np.pi))
        half = np.clip(size / 2, 0.0, 0.5 - _INSIDE)
        middle = np.clip(rates[:, pair].mean(axis=1), half + _INSIDE, 1 - half - _INSIDE)
        rates[:, pair] = middle[:, None] + sign * np.outer(half, [-1, 1])
        seen, arm = selected(self.fit.structure), self.fit.structure.cell_arm
        mass = np.maximum(self.predicted, 0.0) + 1e-6 * (self.fit.raw_shares + 1e-6)
        law = mass / (mass @ seen)[:, arm]
        return np.where(seen.any(axis=1), law * rates[:, arm], 1 - rates[:, arm])
