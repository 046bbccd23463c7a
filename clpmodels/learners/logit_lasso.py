"""The paper's first stage: one ℓ1 logit for each cell, with a plug-in penalty.

With scikit-learn's liblinear, which has no warm start for the next loadings, a whole fit takes
several times as long.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import expit, logit, ndtri

from clpmodels._typing import Floats, Ints
from clpmodels.learners.solvers.gram import LinearIndex, reciprocal
from clpmodels.learners.solvers.logit_newton import SparseLogit
from clpmodels.learners.training import Training

#: The penalty is this multiple of a bound on the largest score.
SLACK = 1.1
MOST_LOADING_UPDATES = 15
#: The loadings have settled when none changes by more than this share.
LOADING_TOLERANCE = 1e-2
#: Under separation the residuals, and with them the loadings, would shrink without end. They
#: stop at this share of their starting values.
LOADING_FLOOR = 1e-4
#: Optimality, as a share of the penalty, for fits that only update the loadings, and for the last.
ROUGH_TOLERANCE = 1e-2
FINAL_TOLERANCE = 1e-6
#: A state whose share is this close to 0 or 1 is predicted by that share.
EMPTY_TOLERANCE = 1e-12


@dataclass(frozen=True)
class LogitLasso:
    """Fitted logits. `penalty` (p, K) is λψ/n, the price of each slope in the user's units."""

    index: LinearIndex
    penalty: Floats

    def __call__(self, exog: Floats) -> Floats:
        index = self.index(exog)
        return expit(index, out=index)


def logit_lasso(train: Training) -> LogitLasso:
    """For each of the k cells, minimise the arm's mean logistic loss + (λ/n) Σⱼ ψⱼ|γⱼ|.

    Here λ = 1.1 √n Φ⁻¹(1 - α/(2pk)) and α = 0.1/log n, for n independent clusters and p covariates
    that vary. The intercept is free. The loading ψⱼ is the root mean square of the cluster scores,
    so that λψⱼ/n is 1.1 Φ⁻¹(·) times the clustered standard error of the mean score
    Σᵢ wᵢ (yᵢ - ŷᵢ) xᵢⱼ, with x centred and w summing to one in the arm. The loadings start from
    residuals of one half that never cancel within a cluster, and follow the fit until they settle.

    The predictions of an arm's states need not sum to one.
    """
    centre, scale = train.scaling()
    n_cells = len(train.cell_arm)
    level = _penalty_level(train, int(np.count_nonzero(scale)))
    intercept = np.full(n_cells, -np.inf)
    slope, penalty = np.zeros((2, len(centre), n_cells))
    for arm in np.unique(train.arm):
        scores = _Scores(train, np.flatnonzero(train.arm == arm))
        for cell in np.flatnonzero(train.cell_arm == arm):
            y = train.response[scores.units, cell]
            mean = np.clip(y @ scores.share, 0.0, 1.0)
            intercept[cell] = logit(mean)
            if min(mean, 1 - mean) > EMPTY_TOLERANCE and scores.scale.any():
                model, price = _fit_cell(scores, y, level)
                slope[:, cell] = model.coef * scores.scale
                penalty[:, cell] = price * reciprocal(scores.scale)
                intercept[cell] = model.intercept + (centre - scores.mean) @ slope[:, cell]
    return LogitLasso(LinearIndex(intercept, centre, slope), penalty)


def _penalty_level(train: Training, p: int) -> float:
    """λ/√n. With fewer than three clusters, log n is taken as one."""
    people = np.zeros(train.cluster.max() + 1)
    people[train.cluster] = train.count
    alpha = 0.1 / max(np.log(people.sum()), 1.0)
    return -SLACK * float(ndtri(alpha / (2 * max(p, 1) * len(train.cell_arm))))


class _Scores:
    """One arm's (p, n) standardised covariates `x`, and the standard errors of their mean scores.

    `start` has those errors if every residual were one half, with the covariate's sign.
    """

    def __init__(self, train: Training, units: Ints) -> None:
        arm = train.take(units)
        self.units, self.share = units, arm.weight / arm.weight.sum()
        self.mean, self.scale = arm.scaling()
        self.x = arm.exog.astype(float, copy=False).T
        self.x -= self.mean[:, None]
        self.x *= self.scale[:, None]
        self._several, self._weight = arm.count > 1, self.share / np.sqrt(arm.count)
        codes, self._cluster = np.unique(arm.cluster, return_inverse=True)
        self._squares = self.x**2 if len(codes) == len(units) else None
        self.start = self._errors(self._weight / 2, signed=False)

    def update(self, y: Floats, fitted: Floats) -> Floats:
        """The (p,) standard errors at the (n,) fitted probabilities."""
        residual = y - fitted
        if self._several.any():
            # Independent people in one unit each have an outcome of 0 or 1, not the unit's mean.
            within = (y * (1 - y)).clip(min=0.0)
            residual = np.where(self._several, np.sqrt(residual**2 + within), residual)
        return self._errors(residual * self._weight)

    def _errors(self, residual: Floats, signed: bool = True) -> Floats:
        if self._squares is not None:  # each cluster is one unit
            return np.sqrt(self._squares @ residual**2)
        summing = sparse.csc_array((residual, self._cluster, np.arange(len(residual) + 1)))
        return np.linalg.norm(summing @ (self.x if signed else np.abs(self.x)).T, axis=0)


def _fit_cell(scores: _Scores, y: Floats, level: float) -> tuple[SparseLogit, Floats]:
    """Alternate fits and loadings: the last fit, and its (p,) penalties."""
    model = SparseLogit(scores.x, y, scores.share)
    # A column of zeros stays out at any positive penalty.
    penalty = start = np.where(scores.start > 0, level * scores.start, 1.0)
    for _ in range(MOST_LOADING_UPDATES):
        model.solve(penalty, ROUGH_TOLERANCE)
        old = penalty
        penalty = np.maximum(level * scores.update(y, model.fitted), LOADING_FLOOR * start)
        if (np.abs(penalty - old) <= LOADING_TOLERANCE * old).all():
            break
    model.solve(penalty, FINAL_TOLERANCE)
    return model, penalty
