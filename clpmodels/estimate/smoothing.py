"""Duals that average over nearly optimal vertices. An average of feasible duals is feasible."""

import numpy as np
from scipy.special import softmax

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.fit import Fit, Split
from clpmodels.crossfit.loadings import normal_draws
from clpmodels.crossfit.signals import own_arm
from clpmodels.lp import Program
from clpmodels.sample.weights import factor

#: Automatic smoothing spans this many standard errors of the pooled shares.
WIDTH = 1.0
#: Where vertices are too many to list, the vertex is averaged over this many perturbations.
PERTURBATIONS = 8
#: The logistic curve with this slope is closest to the normal distribution function.
_LOGISTIC = 1.7
_CHUNK = 8192


def fold_noise(fit: Fit, split: Split, block: Ints) -> Floats:
    """Loadings (k, r) of the sampling error in pooled shares, from no outcome of this fold."""
    structure, data = fit.structure, fit.data
    if structure.outcome.categorical:
        b = structure.normalised(np.clip(split.guide[block], 0, 1).mean(axis=0)[None])[0]
        inverse = 1 / own_arm(fit.propensity, data.arm)
        people = [
            data.weights.effective(inverse * (data.arm == z)) for z in range(structure.n_arms)
        ]
        same_arm = structure.cell_arm[:, None] == structure.cell_arm
        covariance = (np.diag(b) - np.outer(b, b)) * same_arm / np.array(people)[structure.cell_arm]
    else:
        others = split.fold[fit.unit] != split.fold[block[0]]
        spread = data.response[others] if others.any() else split.guide
        spread = (data.response if fit.pooled else spread).astype(float)
        covariance = np.atleast_2d(np.cov(spread.T, bias=True)) / data.weights.people.sum()
    return structure.to_rows(factor(covariance).T).T


def smoothed(program: Program, q: Floats, b: Floats, tau: float | None, noise: Floats) -> Floats:
    """Smoothed duals for the rows of b, at the temperature `tau` or else at the scale of `noise`.

    With a temperature, vertices are weighted by softmax(−τ ν'b). Without, a vertex's gap from
    the best one is first divided by that gap's own standard error.
    """
    vertices = program.vertices()
    if vertices is None:
        spread = WIDTH * noise if tau is None else np.eye(b.shape[1]) / (tau * (np.ptp(q) or 1.0))
        shifts = normal_draws(spread.shape[1])[:PERTURBATIONS] @ spread.T
        return sum((program.duals(b + shift) for shift in shifts), np.zeros_like(b)) / len(shifts)
    points = vertices @ noise
    duals = np.empty_like(b)
    for start in range(0, len(b), _CHUNK):
        values = b[start : start + _CHUNK] @ vertices.T
        gaps = values - values.min(axis=1, keepdims=True)
        if tau is None:
            best, where = np.unique(values.argmin(axis=1), return_inverse=True)
            apart = np.linalg.norm(points - points[best, None], axis=2)
            gaps *= _LOGISTIC / (WIDTH * apart[where] + 1e-12 * (np.abs(q).max() or 1.0))
        duals[start : start + _CHUNK] = softmax(-gaps * (tau or 1.0), axis=1) @ vertices
    return duals
