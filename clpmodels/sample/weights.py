"""Weighted means, and the cluster sums behind their variances."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from clpmodels._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class Weights:
    """How n rows were sampled.

    Attributes
    ----------
    weight : (n,)
        The row's total weight: its sampling weight times its number of people.
    count : (n,)
        The number of independent people that the row stands for. One, within clusters.
    cluster : (n,) or None
        Codes 0 to G - 1. None makes every row its own cluster.
    """

    weight: Floats
    count: Floats
    cluster: Ints | None

    @cached_property
    def share(self) -> Floats:
        return self.weight / self.weight.sum()

    @property
    def codes(self) -> Ints:
        return np.arange(len(self.weight)) if self.cluster is None else self.cluster

    @cached_property
    def people(self) -> Floats:
        """The number of independent draws behind each row of `scores`."""
        return self.count if self.cluster is None else np.ones(self.cluster.max() + 1)

    @cached_property
    def _summing(self) -> sparse.csr_array:
        entries = self.share / np.sqrt(self.count)
        return sparse.csr_array((entries, (self.codes, np.arange(len(entries)))))

    def mean(self, values: Floats) -> Floats:
        return self.share @ values

    def scores(self, influence: Floats) -> Floats:
        """Sums by cluster, S, of centred (n, m) values: S'S is the covariance of their means."""
        return self._summing @ influence

    def se(self, values: Floats) -> float:
        """The standard error of the mean of (n,) values."""
        return float(np.linalg.norm(self.scores(values - self.mean(values))))

    def effective(self, scale: Floats) -> float:
        """The effective number of clusters in a mean whose weights are multiplied by `scale`."""
        return float(self.mean(scale) ** 2 / np.sum(self.scores(scale) ** 2))

    def take(self, rows: Ints) -> "Weights":
        cluster = self.cluster
        if cluster is not None:
            cluster = np.unique(cluster[rows], return_inverse=True)[1]
        return Weights(self.weight[rows], self.count[rows], cluster)


def factor(covariance: Floats) -> Floats:
    """L, with as few columns as the rank allows, such that L L' is the covariance."""
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > 1e-13 * max(variances[-1], 1e-200)
    # Rounding decides the sign of an eigenvector. Simulated critical values must not turn on it.
    signs = np.where(np.cos(np.arange(len(axes)) ** 2) @ axes < 0, -1.0, 1.0)
    return (axes * signs)[:, kept] * np.sqrt(variances[kept])
