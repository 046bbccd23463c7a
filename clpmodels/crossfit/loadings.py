"""Loadings: rows L, one for each estimate, such that L L' is the estimates' covariance."""

from functools import lru_cache

import numpy as np

from clpmodels._typing import Floats
from clpmodels.sample.weights import Weights, factor

DRAWS = 20_000
#: A column that varies by less than this share of its size is measured against that size.
_STEADY = 1e-6


@lru_cache(maxsize=32)
def normal_draws(dimension: int) -> Floats:
    """Fixed standard normal draws in opposite pairs, so that limits do not vary between calls."""
    half = np.random.default_rng(0).standard_normal((DRAWS // 2, 1, dimension))
    return np.hstack([half, -half]).reshape(DRAWS, dimension)


def units_of(values: np.ndarray) -> Floats:
    """A positive unit for each column of (n, K) values: its range, so one for an indicator."""
    low, high = values.min(axis=0).astype(float), values.max(axis=0).astype(float)
    units = np.maximum(high - low, _STEADY * np.maximum(high, -low))
    return np.where(units > 0, units, 1.0)


class Loadings:
    """The r factors behind the means of K signals, which `centre` centres.

    Each signal is taken in its own unit, so that a large one cannot make the others look like
    rounding error.

    Attributes
    ----------
    signals : (K, r)
    """

    def __init__(self, weights: Weights, values: Floats, centre: Floats, units: Floats) -> None:
        self._weights, self._values, self._centre, self.units = weights, values, centre, units
        self._standard = factor(weights.covariance(values, centre, units))
        self.signals = units[:, None] * self._standard

    @property
    def size(self) -> float:
        """The signals' total variance, each in its own unit."""
        return float(np.sum(self._standard**2))

    def of(self, influence: Floats) -> Floats:
        """The loading of any mean on the r factors, and on one more of its own."""
        scores, common = self._weights.scores(influence), self._common(influence)
        return np.append(common, np.sqrt(max(float(scores @ scores - common @ common), 0.0)))

    def of_several(self, influence: Floats) -> Floats:
        """`of` for (n, m) influence values. Their own factors come after the one of `of`."""
        scores, common = self._weights.scores(influence), self._common(influence)
        own = factor(scores.T @ scores - common @ common.T)
        return np.column_stack([common, np.zeros(len(common)), own])

    def of_each(self, influences: list[Floats]) -> Floats:
        """A row for each of one or more means."""
        if len(influences) == 1:
            return self.of(influences[0])[None]
        return self.of_several(np.column_stack(influences))

    def _common(self, influence: Floats) -> Floats:
        cross = self._weights.cross(self._values, self._centre, influence).T / self.units
        return cross @ self._standard / np.sum(self._standard**2, axis=0)

    def of_sums(self, weights: Floats) -> Floats:
        """`of` for the mean signal times each row of (m, K) weights."""
        return np.column_stack([weights @ self.signals, np.zeros(len(weights))])
