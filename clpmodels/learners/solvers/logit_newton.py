"""Several ℓ1 logits on one covariate matrix, by proximal Newton steps on small working sets."""

import numpy as np

from clpmodels._typing import Bools, Floats
from clpmodels.learners.solvers.active_set import JITTER, solve_lasso

MOST_NEWTON_STEPS = 200
MOST_HALVINGS = 40
#: Columns that may join a working set in one step, beyond as many as it already holds.
NEW_COLUMNS = 10
#: A step must achieve this share of the decrease that its first-order model promises.
SUFFICIENT_DECREASE = 1e-4
#: Changes in the objective below this size cannot be told from rounding.
OBJECTIVE_ROUNDING = 1e-14
#: The least curvature of a unit's loss, which keeps steps finite where a fit is saturated.
CURVATURE_FLOOR = 1e-12
#: Beyond this index a probability is 0 or 1 to any purpose, and the exponential would underflow.
LARGEST_INDEX = 200.0


def solve_logit(
    exog: Floats,
    response: Floats,
    share: Floats,
    penalty: Floats,
    intercept: Floats,
    coef: Floats,
    tolerance: float,
) -> tuple[Floats, Floats, Floats]:
    """Minimise Σᵢ shareᵢ (log(1 + exp tᵢ) - yᵢ tᵢ) + Σⱼ penaltyⱼ |bⱼ|, where t = a + Xb.

    Each step solves the lasso of the loss's quadratic model, on the non-zero coefficients and the
    columns that most want to enter, and is halved until the objective falls.

    Parameters
    ----------
    exog : (n, p)
        Standardised covariates.
    response : (S, n)
        One row of outcomes in [0, 1] for each logit.
    share : (n,)
    penalty : (S, p)
        Positive.
    intercept, coef : (S,) and (S, p)
        Where to start.
    tolerance : float
        How far an optimality condition may fail, as a share of its penalty.

    Returns
    -------
    intercept, coef, fitted : (S,), (S, p) and (S, n)
    """
    intercept, coef = intercept.copy(), coef.copy()
    index = coef @ exog.T + intercept[:, None]
    loss, fitted = _evaluate(index, response, share)
    live = np.arange(len(coef))
    for _ in range(MOST_NEWTON_STEPS):
        residual = (response[live] - fitted[live]) * share
        pull, drift = residual @ exog, residual.sum(axis=1)
        now, price = coef[live], penalty[live]
        ratio = pull / price
        failure = np.where(now == 0, np.abs(ratio) - 1, np.abs(ratio - np.sign(now)))
        unsolved = np.maximum(failure.max(axis=1), np.abs(drift) / price.max(axis=1)) > tolerance
        if not unsolved.any():
            break
        live, pull, drift, now, price, failure = (
            array[unsolved] for array in (live, pull, drift, now, price, failure)
        )
        curvature = np.maximum(fitted[live] * (1 - fitted[live]), CURVATURE_FLOOR) * share
        working = _working_sets(now, failure)
        lift, step = _newton_step(exog, curvature, pull, drift, now, price, working)
        move = step @ exog.T + lift[:, None]
        promise = (pull * step - price * (np.abs(now + step) - np.abs(now))).sum(axis=1)
        promise += drift * lift

        trying = np.arange(len(live))
        for length in 0.5 ** np.arange(MOST_HALVINGS):
            rows = live[trying]
            trial, trial_index = (
                coef[rows] + length * step[trying],
                index[rows] + length * move[trying],
            )
            trial_loss, trial_fitted = _evaluate(trial_index, response[rows], share)
            cost = (penalty[rows] * (np.abs(trial) - np.abs(coef[rows]))).sum(axis=1)
            needed = SUFFICIENT_DECREASE * length * promise[trying] - OBJECTIVE_ROUNDING
            good = loss[rows] - trial_loss - cost >= needed
            rows = rows[good]
            intercept[rows] += length * lift[trying[good]]
            coef[rows], index[rows] = trial[good], trial_index[good]
            loss[rows], fitted[rows] = trial_loss[good], trial_fitted[good]
            trying = trying[~good]
            if not len(trying):
                break
        live = np.delete(live, trying)  # No step helps these: they are optimal up to rounding.
    return intercept, coef, fitted


def _evaluate(index: Floats, response: Floats, share: Floats) -> tuple[Floats, Floats]:
    """The (S,) mean losses and the (S, n) probabilities, from one exponential."""
    odds = np.exp(-np.minimum(np.abs(index), LARGEST_INDEX))
    positive = index > 0
    loss = np.log1p(odds) + (positive - response) * index
    return loss @ share, np.maximum(odds, positive) / (1 + odds)


def _working_sets(coef: Floats, failure: Floats) -> Bools:
    """The non-zero coefficients, and the zeros that fail their optimality condition by most."""
    active = coef != 0
    rank = np.argsort(np.argsort(np.where(active, np.inf, -failure), axis=1, kind="stable"), axis=1)
    return active | ((failure > 0) & (rank < NEW_COLUMNS + active.sum(axis=1, keepdims=True)))


def _newton_step(
    exog: Floats,
    curvature: Floats,
    pull: Floats,
    drift: Floats,
    coef: Floats,
    penalty: Floats,
    working: Bools,
) -> tuple[Floats, Floats]:
    """The changes in the intercepts and slopes that minimise the penalised quadratic model.

    `pull` and `drift` are the negative gradients of the loss in the slopes and in the intercept.
    Centring the columns, with the curvatures as weights, takes the intercept out of the problem.
    """
    mass = curvature.sum(axis=1)
    width = max(int(working.sum(axis=1).max()), 1)
    columns = np.argsort(~working, axis=1, kind="stable")[:, :width]
    picked = np.arange(len(coef))[:, None], columns
    hessian, mean = np.zeros((len(coef), width, width)), np.zeros((len(coef), width))
    for row, size in enumerate(working.sum(axis=1)):
        block = exog.T[columns[row, :size]]
        mean[row, :size] = block @ curvature[row] / mass[row]
        block -= mean[row, :size, None]
        block *= np.sqrt(curvature[row])
        hessian[row, :size, :size] = block @ block.T

    # The lasso's tolerances assume unit curvature, and penalties of order one.
    root = np.sqrt(np.where(working[picked], np.diagonal(hessian, axis1=1, axis2=2), 1.0))
    hessian = hessian / (root[:, :, None] * root[:, None, :]) + JITTER * np.eye(width)
    unit = np.where(working[picked], penalty[picked] / root, 0.0).max(axis=1, keepdims=True)
    unit[unit == 0] = 1.0
    start = (coef[picked] * root / unit)[:, None]
    cross = start @ hessian + ((pull[picked] - drift[:, None] * mean) / (root * unit))[:, None]
    price = np.where(working[picked], penalty[picked] / (root * unit), np.inf)[:, None]
    step = np.zeros_like(coef)
    step[picked] = solve_lasso(hessian, cross, price, start)[:, 0] * unit / root - coef[picked]
    return drift / mass - (mean * step[picked]).sum(axis=1), step
