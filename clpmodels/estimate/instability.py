"""The variance that a cross-fitted bound gains from duals which differ between training samples.

A fold's duals respond to the other folds' noise, which correlates the folds' estimates. Repeated
splits show that variance in their spread. With one split it is simulated: a few units' predictions
are perturbed, and the variance of the noise in ν'B across their duals is added.
"""

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.fit import Fit
from clpmodels.crossfit.loadings import Loadings, normal_draws
from clpmodels.crossfit.plan import REPEATS
from clpmodels.sample.blocks import Blocked, Index

#: Where two independent vertices tie, a single split's variance is up to half again the usual one.
#: This factor on the standard error serves where the spread of the duals cannot be measured.
AT_A_TIE = 1.5**0.5
#: A larger factor shows that many rows are near a tie.
CLEAR_TIE = 1.1
#: A prediction is perturbed by the first stage's own error, and by this many standard errors of the
#: pooled shares. It is wide because a tie does harm in the samples where it looks least like one.
TIE_REACH = 3.0
#: A smaller factor is within the simulation's own error, and the textbook interval stands.
_LEAST = 1.01
_DRAWS, UNITS = 16, 128


def spread(fit: Fit, terms: Floats) -> float:
    """The standard error of the mean of (splits, n) terms, over that of the rows' mean terms.

    With estimates θ_s and errors σ_s, the variance is the mean of σ_s² + (θ_s − θ̄)², as in
    Chernozhukov et al. (2018). A named first stage keeps the plain standard error.
    """
    if not fit.selects or len(terms) == 1:
        return 1.0
    weights = fit.data.weights
    means = weights.mean(terms.T)
    scores = weights.scores(terms.T - means)
    plain = np.linalg.norm(scores.mean(axis=1))
    if plain == 0:
        return 1.0
    return float(np.sqrt(np.sum((scores / plain) ** 2) / len(terms) + np.var(means / plain)))


def spread_suffices(fit: Fit, splits: int) -> bool:
    """Whether the spread of so many splits is in the standard error, and allows for ties."""
    return fit.selects and splits >= REPEATS


class Probes:
    """`shares` holds the perturbed predictions of a few units, draw by draw."""

    def __init__(self, fit: Fit, reach: float) -> None:
        self._noise = fit.cached("residual loadings", lambda: _residual_loadings(fit))
        b = fit.splits[0].plug_in[fit.probe[:UNITS]]
        size = _DRAWS * len(b)
        shifts = reach * normal_draws(self._noise.shape[1], 2 * size)[::2] @ self._noise.T
        errors = fit.jackknife[np.random.default_rng(0).integers(len(fit.jackknife), size=size)]
        self.shares = np.tile(b, (_DRAWS, 1)) + errors + shifts

    def added(self, cells: Floats, picks: Ints) -> float:
        """The variance, from duals' weights on the cells and which of them each probe takes."""
        return between((cells @ self._noise).take(picks, axis=0), _DRAWS)


def probes(fit: Fit, reach: float) -> Probes:
    return fit.cached(("probes", reach), lambda: Probes(fit, reach))


def between(loadings: Floats, draws: int) -> float:
    """The mean over some units of the variance between draws, from the loadings of their duals."""
    points = loadings.reshape(draws, len(loadings) // draws, -1)
    return float(points.var(axis=0, ddof=1).sum(axis=1).mean())


def inflation(added: float, se: float) -> float:
    """The factor on a standard error. Many ties also skew the estimate, so up to twice is added."""
    share = added / se**2
    factor = float(np.sqrt(1 + share * (1 + min(share, 1.0) ** 2)))
    return factor if factor > _LEAST else 1.0


def _residual_loadings(fit: Fit) -> Floats:
    """The loadings of the part of the signals that the covariates do not explain."""
    split, weights, units = fit.splits[0], fit.data.weights, fit.loadings.units
    signals, ones, total = split.signals.matrix, split.signals.ones, fit.loadings

    def residuals(rows: Index, columns: Index) -> Floats:
        return signals.take(rows, columns) - split.predicted[split.unit[rows]][:, columns]

    residual = Loadings(weights, Blocked(signals.shape, residuals), 0 * units, units, ones)
    if len(fit.splits) > 1:
        total = Loadings(weights, signals, fit.shares, units, ones)
    # Wild predictions must not pass for noise in the pooled shares.
    return min(residual, total, key=lambda found: found.size).of_sums(np.eye(len(units)))
