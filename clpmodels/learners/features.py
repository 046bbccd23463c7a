"""Features for the index models: covariates with near copies merged, and their products."""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform

from clpmodels._typing import Floats, Ints
from clpmodels.learners.training import Training

#: Covariates whose correlations all exceed this, as lags of one series do, share a feature.
SAME = 0.85
#: Features are held to this many standard deviations, so that no outlier steers a product.
REACH = 5.0
#: The most main features, and the most deviations from them. The best predictors are kept.
MOST = 80

#: The groups of features. Each has a prior of its own.
CONSTANT, MAIN, DEVIATION, PRODUCT = range(4)


@dataclass(frozen=True)
class Basis:
    """A map from (n, p) covariates to (features, n): a constant, linear terms, then products.

    Attributes
    ----------
    linear : (terms, p)
        Applied to the centred covariates. The first `n_main` terms are the main features.
    pairs : (products, 2)
        Positions among the main features.
    """

    mean: Floats
    linear: Floats
    n_main: int
    pairs: Ints

    def __call__(self, exog: Floats) -> Floats:
        terms = np.clip(self.linear @ (exog - self.mean).T, -REACH, REACH)
        products = terms[self.pairs[:, 0]] * terms[self.pairs[:, 1]]
        return np.vstack([np.ones(len(exog)), terms, products])

    @property
    def groups(self) -> Ints:
        sizes = [1, self.n_main, len(self.linear) - self.n_main, len(self.pairs)]
        return np.repeat([CONSTANT, MAIN, DEVIATION, PRODUCT], sizes)


def standard_residuals(train: Training) -> Floats:
    """Each unit's (m, K) departure from its arm's shares, scaled as in a chi-squared test."""
    shares = train.shares()
    return (train.response - shares) * train.own_cells() / np.sqrt(shares + 1 / len(train.arm))


def linear_basis(train: Training) -> Basis:
    """One main feature for each set of near copies, and the copies' deviations from it."""
    mean, scale = train.scaling()
    varying = np.flatnonzero(scale)
    x = (train.exog[:, varying] - mean[varying]) * scale[varying]
    share = train.weight / train.weight.sum()
    correlation = x.T @ (x * share[:, None])
    family = np.ones(len(varying), dtype=np.intp)
    if len(varying) > 1:
        distance = squareform(np.maximum(1 - np.abs(correlation), 0), checks=False)
        family = fcluster(linkage(distance, "complete"), 1 - SAME, "distance")
    member = family == np.unique(family)[:, None]
    main = member * np.sign(correlation[member.argmax(axis=1)]) if len(varying) else member * 1.0
    main /= np.sqrt(np.sum(main @ correlation * main, axis=1))[:, None]
    loading = np.sum(main @ correlation * member, axis=0)
    deviation = np.eye(len(varying)) - (loading * member).T @ main
    variance = 1 - loading**2
    deviation = deviation[variance > 1e-8] / np.sqrt(variance[variance > 1e-8])[:, None]
    signal = x.T @ (standard_residuals(train) * share[:, None])
    main, deviation = (
        terms[np.sort(np.argsort(-np.sum((terms @ signal) ** 2, axis=1), kind="stable")[:MOST])]
        for terms in (main, deviation)
    )
    linear = np.zeros((len(main) + len(deviation), len(scale)))
    linear[:, varying] = np.vstack([main, deviation]) * scale[varying]
    return Basis(mean, linear, len(main), np.empty((0, 2), dtype=np.intp))
