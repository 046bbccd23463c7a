"""Weighted second moments by arm and inner fold: all that a linear learner needs of the data."""

from dataclasses import dataclass

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.learners.training import Training

#: Rows handled at a time, so that no copy of the covariate matrix is made.
CHUNK_ROWS = 4096
#: A column whose standard deviation is below this share of its mean is constant up to rounding.
CONSTANT_TOLERANCE = 1e-12


@dataclass(frozen=True)
class LinearIndex:
    """The map from x to intercept + (x - centre) @ slope, with shapes (K,), (p,) and (p, K).

    Centring first keeps the precision of a covariate with a large offset.
    """

    intercept: Floats
    centre: Floats
    slope: Floats

    def __call__(self, exog: Floats) -> Floats:
        index = np.empty((len(exog), len(self.intercept)))
        for start in range(0, len(exog), CHUNK_ROWS):
            rows = slice(start, start + CHUNK_ROWS)
            index[rows] = (exog[rows] - self.centre) @ self.slope + self.intercept
        return index


@dataclass(frozen=True)
class Moments:
    """Moments of p covariates and S responses, standardised within each of Z arms.

    Each arm has F samples. The first is the whole arm, and each of the others leaves out one inner
    fold. An arm with fewer than S cells is padded with responses of zero, and a constant column
    is a column of zeros.

    Attributes
    ----------
    covariance : (Z, F, p + S, p + S)
        Within each sample, covariates first.
    held_out : (Z, F - 1, p + S, p + S)
        Products in the fold that is left out, about the means of the sample that leaves it out,
        with weights that sum to one over the arm.
    centre : (p,)
    mean, spread : (Z, p + S)
        In the user's units, with the covariates' means measured from `centre`.
    units : (Z,)
        The number of units in each arm.
    cell_arm : (K,)
    """

    covariance: Floats
    held_out: Floats
    centre: Floats
    mean: Floats
    spread: Floats
    units: Ints
    cell_arm: Ints

    @property
    def gram(self) -> Floats:
        """The (Z, F, p, p) covariances of the covariates."""
        p = len(self.centre)
        return self.covariance[..., :p, :p]

    @property
    def cross(self) -> Floats:
        """The (Z, F, S, p) covariances of the responses with the covariates."""
        p = len(self.centre)
        return self.covariance[..., p:, :p]

    def error(self, coef: Floats) -> Floats:
        """The (Z, S) cross-validated mean squared error of (Z, F, S, p) coefficients."""
        p, inner, held = len(self.centre), coef[:, 1:], self.held_out
        change = ((inner @ held[..., :p, :p] - 2 * held[..., p:, :p]) * inner).sum(axis=-1)
        return (np.diagonal(held, axis1=2, axis2=3)[..., p:] + change).sum(axis=1)

    def predictor(self, coef: Floats) -> LinearIndex:
        """Predictions in the user's units from (Z, S, p) standardised coefficients."""
        p, arm = len(self.centre), self.cell_arm
        state = np.arange(len(arm)) - np.searchsorted(arm, arm)
        slope = coef[arm, state] * self.spread[arm, p + state, None]
        slope *= reciprocal(self.spread[arm, :p])
        intercept = self.mean[arm, p + state] - (slope * self.mean[arm, :p]).sum(axis=1)
        return LinearIndex(intercept, self.centre, slope.T)


def moments(train: Training, folds: int = 0) -> Moments:
    """Read the data into `Moments`, with so many inner folds, or none."""
    train, fold = train.split(folds) if folds else (train, np.zeros_like(train.arm))
    p, arms = train.exog.shape[1], range(train.n_arms)
    width = p + int(np.bincount(train.cell_arm).max())
    origin = np.zeros((len(arms), width))
    sums = np.zeros((len(arms), max(folds, 1), width + 1, width + 1))
    for arm in arms:
        inside = train.arm == arm
        share = train.weight * inside
        share = share * reciprocal(share.sum())
        response = train.response[:, train.cells(arm)]
        end = p + response.shape[1]
        origin[arm, :end] = np.concatenate([share @ train.exog, share @ response])
        for label, total in enumerate(sums[arm]):
            units = np.flatnonzero(inside & (fold == label))
            for start in range(0, len(units), CHUNK_ROWS):
                rows = units[start : start + CHUNK_ROWS]
                block = np.zeros((len(rows), width + 1))
                block[:, :p] = train.exog[rows] - origin[arm, :p]
                block[:, p:end] = response[rows] - origin[arm, p:end]
                block[:, -1] = 1.0
                block *= np.sqrt(share[rows, None])
                total += block.T @ block

    # Adding up the other folds costs as little as taking one from the total, and cannot cancel.
    members = np.vstack([np.ones(sums.shape[1]), 1 - np.eye(folds, sums.shape[1])])
    samples = (members @ sums.reshape(*sums.shape[:2], -1)).reshape(len(arms), -1, *sums.shape[2:])
    samples *= reciprocal(samples[..., -1:, -1:])
    shift = samples[..., -1, :-1]
    covariance = samples[..., :-1, :-1] - _outer(shift, shift)
    held = sums[:, :folds]
    gap = held[..., -1, :-1] - held[..., -1, -1:] * shift[:, 1:]
    held_out = held[..., :-1, :-1] - _outer(gap, shift[:, 1:])
    held_out -= _outer(shift[:, 1:], held[..., -1, :-1])

    spread = np.sqrt(np.diagonal(covariance[:, 0], axis1=1, axis2=2).clip(min=0.0))
    spread[spread <= CONSTANT_TOLERANCE * np.abs(origin)] = 0.0
    scale = reciprocal(spread)
    scales = _outer(scale, scale)[:, None]
    covariance *= scales
    held_out *= scales
    sizes = np.bincount(train.arm, minlength=len(arms))
    centre = origin[sizes.argmax(), :p].copy()
    origin[:, :p] -= centre
    return Moments(
        covariance, held_out, centre, origin + shift[:, 0], spread, sizes, train.cell_arm
    )


def reciprocal(values: Floats) -> Floats:
    """One over each positive value, and zero for the others."""
    return np.divide(1.0, values, out=np.zeros_like(values, dtype=float), where=values > 0)


def _outer(left: Floats, right: Floats) -> Floats:
    return left[..., :, None] * right[..., None, :]
