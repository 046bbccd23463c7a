"""Ridge penalties, one for each feature, that adapt to a sparse or a dense signal."""

import numpy as np

from clpmodels._typing import Floats

#: The shares of features that matter, and their variance in units of the sampling variance.
_SHARES = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.6, 0.99])[:, None, None]
_SIZES = np.geomspace(0.05, 1000, 13)[:, None]


def prior_variances(estimate: Floats, noise: Floats) -> Floats:
    """Variances of normal priors that shrink each estimate as a spike-and-slab prior would.

    Each coefficient is zero, or with probability π normal with variance s². The posterior mean
    is averaged over a grid of (π, s²), weighted by how well each explains all the estimates.

    Parameters
    ----------
    estimate, noise : (p,)
        Each coefficient's estimate without its own prior, and that estimate's variance.
    """
    slab = _SIZES * np.median(noise)
    kept = slab / (slab + noise)
    log_odds = 0.5 * (np.log1p(-kept) + kept * estimate**2 / noise) + np.log(
        _SHARES / (1 - _SHARES)
    )
    total = np.logaddexp(0.0, log_odds)
    evidence = np.sum(total + np.log1p(-_SHARES), axis=2)
    weight = np.exp(evidence - evidence.max())
    factor = np.tensordot(weight / weight.sum(), np.exp(log_odds - total) * kept, 2)
    return noise * factor / (1 - factor + 1e-9)
