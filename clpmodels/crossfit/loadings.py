"""Loadings: rows L, one for each estimate, such that L L' is the estimates' covariance."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from clpmodels._typing import Floats
from clpmodels.sample.blocks import ENTRIES, Blocked, Index, side_by_side
from clpmodels.sample.weights import Weights, factor

DRAWS = 20_000


@lru_cache(maxsize=32)
def normal_draws(dimension: int, count: int = DRAWS) -> Floats:
    """Fixed standard normal draws in opposite pairs, so that limits do not vary between calls."""
    half = np.random.default_rng(0).standard_normal((count // 2, 1, dimension))
    return np.hstack([half, -half]).reshape(count, dimension)


class Loadings:
    """The r factors behind the means of K signals, which `centre` times `ones` centres.

    Each signal is taken in its own unit, so that a large one cannot make the others look like
    rounding error.

    Attributes
    ----------
    signals : (K, r)
    """

    def __init__(
        self, weights: Weights, values: Blocked, centre: Floats, units: Floats, ones: Floats
    ) -> None:
        def entries(rows: Index, columns: Index) -> Floats:
            centred = values.take(rows, columns) - ones[rows, None] * centre[columns]
            return centred / units[columns]

        self._weights, self._values, self.units = weights, Blocked(values.shape, entries), units
        small = len(weights.people) * len(units) <= ENTRIES
        self._kept = list(weights.score_blocks(self._values)) if small else None
        self._standard = factor(sum(s.T @ s for _, s in self._scores) + np.zeros(1))
        self.signals = units[:, None] * self._standard

    @property
    def size(self) -> float:
        """The signals' total variance, each in its own unit."""
        return float(np.sum(self._standard**2))

    def of(self, influence: Floats) -> Floats:
        """The loading of any mean on the r factors, and on one more of its own."""
        scores = self._weights.scores(influence)
        common = self._common(sum(scores[part] @ own for part, own in self._scores) + np.zeros(1))
        return np.append(common, np.sqrt(max(float(scores @ scores - common @ common), 0.0)))

    def of_several(self, influence: Blocked) -> Floats:
        """`of` for (n, m) influence values. Their own factors come after the one of `of`."""
        size = len(self.units)
        if self._kept is not None and influence.shape[0] * influence.shape[1] <= ENTRIES:
            scores = self._weights.scores(influence.take(slice(None)))
            cross: Floats = sum(scores[part].T @ own for part, own in self._kept) + np.zeros(1)
            covariance: Floats = scores.T @ scores
        else:
            both = self._weights.covariance(side_by_side([self._values, influence]))
            cross, covariance = both[size:, :size], both[size:, size:]
        common = self._common(cross)
        own = factor(covariance - common @ common.T, 1e-10 * np.trace(covariance))
        return np.column_stack([common, np.zeros(len(common)), own])

    def of_each(self, influences: list[Floats]) -> Floats:
        """A row for each of one or more means."""
        if len(influences) == 1:
            return self.of(influences[0])[None]
        return self.of_several(Blocked.of(np.column_stack(influences)))

    def of_sums(self, weights: Floats) -> Floats:
        """`of` for the mean signal times each row of (m, K) weights."""
        return np.column_stack([weights @ self.signals, np.zeros(len(weights))])

    @property
    def _scores(self) -> Iterable[tuple[slice, Floats]]:
        return self._kept or self._weights.score_blocks(self._values)

    def _common(self, cross: Floats) -> Floats:
        return cross @ self._standard / np.sum(self._standard**2, axis=0)
