"""The variance of an estimate that is a mean over repeated splits."""

import numpy as np

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit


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
