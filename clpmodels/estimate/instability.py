"""The variance that a cross-fitted bound gains from duals which differ between training samples.

A fold's duals respond to the other folds' noise, which correlates the folds' estimates. The added
variance is about that of Δν'B, where Δν is the change in the duals from one training sample to
another. It is measured in two parts: row by row, with the first stage's own error, and for a
common shift, which finds ties in the pooled shares.
"""

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.fit import Fit
from clpmodels.crossfit.loadings import Loadings, normal_draws
from clpmodels.estimate.interface import MAX_INFLATION

#: A shift of all predictions by this many standard errors probes for a tie. It is wide because
#: the samples in which a tie does harm are those in which it looks least like one.
TIE_REACH = 3.0
_SHIFTS, _SHIFTED_UNITS = 32, 32


class Probes:
    """`shares` holds a few units' predictions: plain, with their own errors, and shifted."""

    def __init__(self, fit: Fit, reach: float = TIE_REACH) -> None:
        self._noise, self._count = _residual_loadings(fit), len(fit.probe)
        b = fit.splits[0].guide[fit.probe]
        shifts = reach * normal_draws(self._noise.shape[1])[:_SHIFTS] @ self._noise.T
        shifted = (b[:_SHIFTED_UNITS] + shifts[:, None]).reshape(-1, b.shape[1])
        self.shares = np.vstack([b, b + fit.wobble, shifted])

    def added(self, cells: Floats, index: Ints | None = None) -> float:
        """The variance, from duals' weights on the cells and which of them each probe takes."""
        n, points = self._count, cells @ self._noise
        points = points if index is None else points.take(index, axis=0)
        base, wobbled, moved = points[:n], points[n : 2 * n], points[2 * n :]
        common = (moved.reshape(_SHIFTS, -1, base.shape[1]) - base[:_SHIFTED_UNITS]).mean(axis=1)
        return float(np.sum((wobbled - base) ** 2) / n + np.sum(common**2) / _SHIFTS)


def inflation(added: float, se: float) -> float:
    return min(float(np.sqrt(1 + added / se**2)), MAX_INFLATION)


def _residual_loadings(fit: Fit) -> Floats:
    """The loadings of the part of the signals that the covariates do not explain."""
    split, weights, units = fit.splits[0], fit.data.weights, fit.loadings.units
    residuals = split.predicted[fit.unit]
    np.subtract(split.signals, residuals, out=residuals)
    residual = Loadings(weights, residuals, np.zeros(len(units)), units)
    total = Loadings(weights, split.signals, fit.shares, units)
    # Wild predictions must not pass for noise in the pooled shares.
    return min(residual, total, key=lambda found: found.size).of_sums(np.eye(len(units)))
