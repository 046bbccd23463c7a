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
    slab = _SIZES * np.sort(noise)[len(noise) // 2]
    kept = slab / (slab + noise)
    # The evidence for the slab, over the larger of the two so that neither overflows.
    ratio = 0.5 * (np.log(noise / (slab + noise)) + kept * estimate**2 / noise)
    top = np.maximum(ratio, 0.0)
    for_slab = _SHARES * np.exp(ratio - top)
    total = for_slab + (1 - _SHARES) * np.exp(-top)
    evidence = np.log(total).sum(axis=2) + top.sum(axis=1)
    weight = np.exp(evidence - evidence.max()).ravel()
    factor = weight @ (for_slab / total * kept).reshape(len(weight), -1) / weight.sum()
    return noise * factor / (1 - factor + 1e-9)
