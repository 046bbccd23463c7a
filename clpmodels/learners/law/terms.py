"""The terms of the adaptive regression: covariates, curves in them, and their products."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.learners.training import TIED, Training

#: Covariates with many values are held to this many standard deviations.
REACH = 4.0
#: The most covariates that are tried for curves and products. The strongest are.
MOST_BENT = 30
#: The strongest covariates, whose products with each other need less evidence.
PARENTS = 4
#: Terms in a covariate's curve: its square, and four powers of its rank.
CURVE = 5
#: At most this many units place the ranks and make the curves orthogonal.
SAMPLE = 2000
_RANKS = np.linspace(0, 1, 13)


@dataclass(frozen=True)
class Bends:
    """Chosen terms beyond the linear ones: (c,) covariates with a curve, and (d, 2) products."""

    curved: Ints
    pairs: Ints

    def __len__(self) -> int:
        return CURVE * len(self.curved) + len(self.pairs)


STRAIGHT = Bends(np.empty(0, dtype=np.intp), np.empty((0, 2), dtype=np.intp))


class Terms:
    """Maps covariates to terms. One serves every regression on a training set."""

    def __init__(self, units: Training) -> None:
        mean, scale = units.scaling()
        self._varying = np.flatnonzero(scale)
        self._mean, self._scale = mean[self._varying], scale[self._varying]
        x = (units.exog[:, self._varying] - self._mean) * self._scale
        self._many = ((x > x.min(axis=0) + TIED) & (x < x.max(axis=0) - TIED)).any(axis=0)
        self._reach = np.where(self._many, REACH, np.inf)
        #: The (m, p) standardised covariates of the training units.
        self.x = np.clip(x, -self._reach, self._reach, out=x)

    def standardised(self, exog: Floats) -> Floats:
        x = (exog[:, self._varying] - self._mean) * self._scale
        return np.clip(x, -self._reach, self._reach, out=x)

    def bent(self, x: Floats, bends: Bends) -> Floats:
        """The (n, terms) curves and products at standardised covariates."""
        first, second = (np.clip(x[:, side], -REACH, REACH) for side in bends.pairs.T)
        curves = self._curves(x, bends.curved).transpose(1, 0, 2)
        terms = [curves.reshape(len(x), CURVE * len(bends.curved)), first * second]
        for one, other, side in zip((first, second), (second, first), bends.pairs.T, strict=True):
            many = self._many[side]
            terms.append(_step(one[:, many]) * other[:, many])
        return np.hstack(terms)

    def promising(self, x: Floats, scores: Floats, strength: Floats) -> Bends:
        """The terms that are correlated with the rows' scores beyond what chance would give."""
        tried = np.argsort(-strength, kind="stable")[:MOST_BENT]
        many, squares = tried[self._many[tried]], scores**2
        curves = self._curves(x, many)
        t = np.abs(scores @ curves) / np.sqrt(squares @ curves**2 + 1e-9 * squares.sum())
        curved = many[t.max(axis=1, initial=0) > _threshold(t.size)]
        z = np.clip(x[:, tried], -REACH, REACH)
        t = np.abs((z.T * scores) @ z) / np.sqrt((z.T**2 * squares) @ z**2 + 1e-9 * squares.sum())
        needed = np.full(t.shape, _threshold(t.size // 2))
        needed[:PARENTS, :PARENTS] = _threshold(PARENTS**2)
        return Bends(curved, tried[np.argwhere(np.triu(t > needed, 1))])

    @cached_property
    def _knots(self) -> list[tuple[Floats, Floats]]:
        """For each covariate, values and their ranks in [-1, 1]."""
        ordered = np.sort(self._sample, axis=0)
        quantiles = ordered[np.round(_RANKS * (len(ordered) - 1)).astype(int)].T
        gaps = quantiles[:, :, None] - quantiles[:, None]
        ranks = np.mean(np.sign(gaps) * (np.abs(gaps) > TIED), axis=2)
        return list(zip(quantiles, ranks, strict=True))

    @property
    def _sample(self) -> Floats:
        return self.x[:: 1 + len(self.x) // SAMPLE]

    @cached_property
    def _rotation(self) -> Floats:
        """Makes each curve's terms orthogonal to each other and to a line, or zero if repeats."""
        many = np.flatnonzero(self._many)
        raw = self._powers(self._sample, many)
        gram = raw.mT @ raw / raw.shape[1] + 1e-4 * np.eye(CURVE + 2)
        rotation = np.zeros((len(self._many), CURVE + 2, CURVE))
        rotation[many] = np.linalg.inv(np.linalg.cholesky(gram)).mT[..., 2:]
        return rotation

    def _curves(self, x: Floats, columns: Ints) -> Floats:
        if not len(columns):
            return np.empty((0, len(x), CURVE))
        return self._powers(x, columns) @ self._rotation[columns]

    def _powers(self, x: Floats, columns: Ints) -> Floats:
        raw = np.ones((CURVE + 2, len(columns), len(x)))
        raw[1] = x[:, columns].T
        raw[2] = raw[1] ** 2
        for i, column in enumerate(columns):
            raw[3, i] = np.interp(raw[1, i], *self._knots[column])
        for power in range(4, CURVE + 2):
            raw[power] = raw[power - 1] * raw[3]
        return np.ascontiguousarray(raw.transpose(1, 2, 0))


def _step(x: Floats) -> Floats:
    """What a soft step adds to a line, so that a product may level off in one of its factors."""
    return 2 * (np.clip(2.5 * x, -1, 1) - 0.78 * x)


def _threshold(tests: int) -> float:
    """About one of twenty searches through so many useless terms finds one beyond this."""
    return float(np.sqrt(2 * np.log(max(tests, 1)) + 3.5))
