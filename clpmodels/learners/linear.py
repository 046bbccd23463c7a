"""Linear first stages: a weighted regression of each cell's response within the cell's arm.

Covariates are standardised within the arm, and the intercept is never penalised. Below, G is their
correlation matrix and c holds their correlations with the response.

All arms, cells and inner folds share one pass over the data, where scikit-learn's `LassoCV`
would start afresh for each cell.
"""

import numpy as np

from clpmodels._typing import Bools, Floats
from clpmodels.learners.solvers.active_set import JITTER, solve_lasso
from clpmodels.learners.solvers.gram import Moments, moments, reciprocal
from clpmodels.learners.training import Predictor, Training

INNER_FOLDS = 5
#: Eigenvalues of G below this share of the largest are rounding error on a collinear direction.
RANK_TOLERANCE = 1e-12
#: From no covariates to nearly least squares. Ties go to the earlier penalty.
RIDGE_PENALTIES = np.concatenate([[np.inf], np.geomspace(1e3, 1e-6, 37)])
#: Shares of the least penalty that selects nothing. Ties go to the earlier penalty.
LASSO_PENALTIES = np.geomspace(1.0, 1e-3, 30)
#: A cell's path ends once its held-out error has been clearly above its least value at this
#: many penalties in a row.
PATIENCE = 3
#: "Clearly" is by the cost of this many useless coefficients, each 1/n of the error.
CLEAR_RISE = 2.0


def ols(train: Training) -> Predictor:
    """Least squares: the solution of Gb = c, of least norm where columns are collinear."""
    data = moments(train)
    values, vectors = _spectrum(data.gram)
    coef = (data.cross @ vectors * reciprocal(values)) @ vectors.mT
    return data.predictor(coef[:, 0])


def ridge(train: Training) -> Predictor:
    """Ridge regression: b = (G + λI)⁻¹c, with each cell's λ chosen by cross-validation."""
    data = moments(train, INNER_FOLDS)
    values, vectors = _spectrum(data.gram)
    rotated = data.cross @ vectors * (values > 0)
    choice = _Choice(data)
    for penalty in RIDGE_PENALTIES:
        choice.offer((rotated / (values + penalty)) @ vectors.mT)
    return data.predictor(choice.coef)


def lasso(train: Training) -> Predictor:
    """The lasso: b minimises b'Gb/2 - c'b + λ|b|₁, with each cell's λ by cross-validation."""
    return _tuned_lasso(moments(train, INNER_FOLDS), refit=False)


def post_lasso(train: Training) -> Predictor:
    """Least squares on the columns that the lasso selects, at the λ that is best for the refit."""
    return _tuned_lasso(moments(train, INNER_FOLDS), refit=True)


class _Choice:
    """For each cell, the whole-arm coefficients of the best candidate so far."""

    def __init__(self, data: Moments) -> None:
        self._data = data
        self.coef = np.zeros_like(data.cross[:, 0])
        self.error = np.full(self.coef.shape[:2], np.inf)

    def offer(self, coef: Floats, cells: Bools | bool = True) -> Floats:
        """Consider (Z, F, S, p) coefficients for the given cells, and return their errors."""
        error = self._data.error(coef)
        better = (error < self.error) & cells
        self.coef[better], self.error[better] = coef[:, 0][better], error[better]
        return error


def _tuned_lasso(data: Moments, refit: bool) -> Predictor:
    """Follow the paths of all arms, samples and states together, each from its last solution."""
    arms, samples, states, p = shape = data.cross.shape
    choice = _Choice(data)
    if p == 0:
        return data.predictor(choice.coef)
    gram = (data.gram + JITTER * np.eye(p)).reshape(-1, p, p)
    cross = data.cross.reshape(-1, states, p).copy()
    largest = np.abs(data.cross[:, 0]).max(axis=-1)
    margin = 1 + CLEAR_RISE / np.maximum(data.units, 1)[:, None]
    rises = np.zeros((arms, states), dtype=int)
    live = largest > 0
    coef = previous = np.zeros_like(cross)
    choice.offer(coef.reshape(shape))
    # Columns that predict only jointly enter late, after a rise in the error. So no path ends while
    # least squares, which is its limit, does better than all of it so far.
    limit = data.error(np.linalg.solve(gram, cross.mT).mT.reshape(shape))
    for share in LASSO_PENALTIES:
        by_cell = np.where(live, share * largest, np.inf)[:, None, :, None]
        penalty = np.full(shape, by_cell).reshape(cross.shape)
        # The path is piecewise linear in λ, so extending it foresees most entries and exits.
        guess = coef + (coef - previous) * (LASSO_PENALTIES[1] / LASSO_PENALTIES[0])
        guess *= (guess * coef > 0) & np.isfinite(penalty)
        previous, coef = coef, solve_lasso(gram, cross, penalty, guess)
        # Least squares is the lasso with no penalty on its columns, and no others.
        candidate = solve_lasso(gram, cross, np.where(coef, 0.0, np.inf), coef) if refit else coef
        error = choice.offer(candidate.reshape(shape), live)
        rises = np.where(error > margin * choice.error, rises + 1, 0)
        live &= (rises < PATIENCE) | (limit < choice.error)
        if not live.any():
            break
    return data.predictor(choice.coef)


def _spectrum(gram: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues (..., 1, p), with those lost in rounding set to zero, and their eigenvectors."""
    values, vectors = np.linalg.eigh(gram)
    values[values <= RANK_TOLERANCE * values[..., -1:]] = 0.0
    return values[..., None, :], vectors
