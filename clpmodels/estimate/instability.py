"""The variance that a cross-fitted bound gains from duals which differ between training samples.

A fold's duals respond to the other folds' noise, which correlates the folds' estimates. Repeated
splits show that variance in their spread. With one split it is simulated: a few units' predictions
are perturbed, and the variance of the noise in ν'B across their duals is added.
"""

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.fit import Fit
from clpmodels.crossfit.loadings import Loadings, normal_draws

#: A prediction is perturbed by the first stage's own error, and by this many standard errors of the
#: pooled shares. It is wide because a tie does harm in the samples where it looks least like one.
TIE_REACH = 3.0
#: A smaller factor is within the simulation's own error, and the textbook interval stands.
_LEAST = 1.01
_DRAWS, _UNITS = 16, 128


class Probes:
    """`shares` holds the perturbed predictions of a few units, draw by draw."""

    def __init__(self, fit: Fit, reach: float = TIE_REACH) -> None:
        self._noise, b = _residual_loadings(fit), fit.splits[0].guide[fit.probe[:_UNITS]]
        size = _DRAWS * len(b)
        shifts = reach * normal_draws(self._noise.shape[1])[: 2 * size : 2] @ self._noise.T
        errors = fit.wobble[np.random.default_rng(0).integers(len(fit.wobble), size=size)]
        self.shares = np.tile(b, (_DRAWS, 1)) + errors + shifts

    def added(self, cells: Floats, index: Ints | None = None) -> float:
        """The variance, from duals' weights on the cells and which of them each probe takes."""
        points = cells @ self._noise
        points = points if index is None else points.take(index, axis=0)
        points = points.reshape(_DRAWS, len(points) // _DRAWS, -1)
        return float(points.var(axis=0, ddof=1).sum(axis=1).mean())


def inflation(added: float, se: float) -> float:
    """The factor on a standard error. Many ties also skew the estimate, so up to twice is added."""
    share = added / se**2
    factor = float(np.sqrt(1 + share * (1 + min(share, 1.0) ** 2)))
    return factor if factor > _LEAST else 1.0


def _residual_loadings(fit: Fit) -> Floats:
    """The loadings of the part of the signals that the covariates do not explain."""
    split, weights, units = fit.splits[0], fit.data.weights, fit.loadings.units
    residuals = split.predicted[fit.unit]
    np.subtract(split.signals, residuals, out=residuals)
    residual = Loadings(weights, residuals, np.zeros(len(units)), units)
    total = Loadings(weights, split.signals, fit.shares, units)
    # Wild predictions must not pass for noise in the pooled shares.
    return min(residual, total, key=lambda found: found.size).of_sums(np.eye(len(units)))
