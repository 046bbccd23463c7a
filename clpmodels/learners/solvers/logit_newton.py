"""An ℓ1 logit, by proximal Newton steps on small working sets."""

import numpy as np
from scipy.special import logit

from clpmodels._typing import Floats, Ints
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


class SparseLogit:
    """Minimises Σᵢ shareᵢ (log(1 + exp tᵢ) - yᵢ tᵢ) + Σⱼ penaltyⱼ |bⱼ|, where t = a + Xb.

    Parameters
    ----------
    x : (p, n)
        Standardised covariates.
    y, share : (n,)
        Outcomes in [0, 1], and weights that sum to one.

    Attributes
    ----------
    intercept, coef, fitted
        The solution so far, from which `solve` starts, and its (n,) probabilities.
    """

    def __init__(self, x: Floats, y: Floats, share: Floats) -> None:
        self._x, self._y, self._share = x, y, share
        self.intercept, self.coef = logit(y @ share), np.zeros(len(x))
        index = np.full(len(y), self.intercept)
        self._move_to(index, *_evaluate(index, y, share))

    def solve(self, penalty: Floats, tolerance: float) -> None:
        """Step until no optimality condition fails by `tolerance` times its positive `penalty`."""
        for _ in range(MOST_NEWTON_STEPS):
            ratio, active = self._pull / penalty, self.coef != 0
            failure = np.where(active, np.abs(ratio - np.sign(self.coef)), np.abs(ratio) - 1)
            if max(failure.max(), abs(self._drift) / penalty.max()) <= tolerance:
                return
            # The zeros that fail their condition by most may join the non-zero coefficients.
            worst = np.argsort(np.where(active, np.inf, -failure), kind="stable")
            worst = worst[: NEW_COLUMNS + active.sum()]
            active[worst[failure[worst] > 0]] = True
            if not self._step(np.flatnonzero(active), penalty[active]):
                return  # it is optimal up to rounding

    def _step(self, working: Ints, price: Floats) -> bool:
        """A Newton step in some columns, halved until the objective falls. Whether it did."""
        x, coef, pull = self._x[working], self.coef[working], self._pull[working]
        curvature = np.maximum(self.fitted * (1 - self.fitted), CURVATURE_FLOOR) * self._share
        # Centring, with the curvatures as weights, takes the intercept out of the problem.
        mean = x @ curvature / curvature.sum()
        step = _lasso_step(x - mean[:, None], curvature, pull - self._drift * mean, coef, price)
        lift = self._drift / curvature.sum() - mean @ step
        move = step @ x + lift
        promise = pull @ step + self._drift * lift - price @ (np.abs(coef + step) - np.abs(coef))
        for length in 0.5 ** np.arange(MOST_HALVINGS):
            trial, index = coef + length * step, self._index + length * move
            loss, fitted = _evaluate(index, self._y, self._share)
            gain = self._loss - loss - price @ (np.abs(trial) - np.abs(coef))
            if gain >= SUFFICIENT_DECREASE * length * promise - OBJECTIVE_ROUNDING:
                self.intercept += length * lift
                self.coef[working] = trial
                self._move_to(index, loss, fitted)
                return True
        return False

    def _move_to(self, index: Floats, loss: float, fitted: Floats) -> None:
        """`_pull` and `_drift` are the loss's negative gradients in the slopes and intercept."""
        self._index, self._loss, self.fitted = index, loss, fitted
        residual = (self._y - fitted) * self._share
        self._pull, self._drift = self._x @ residual, residual.sum()


def _evaluate(index: Floats, y: Floats, share: Floats) -> tuple[float, Floats]:
    """The mean loss and the (n,) probabilities, from one exponential."""
    odds = np.exp(-np.minimum(np.abs(index), LARGEST_INDEX))
    positive = index > 0
    loss = np.log1p(odds) + (positive - y) * index
    return float(loss @ share), np.maximum(odds, positive) / (1 + odds)


def _lasso_step(x: Floats, curvature: Floats, pull: Floats, coef: Floats, price: Floats) -> Floats:
    """The change in the slopes that minimises the penalised quadratic model. It overwrites `x`."""
    if not len(x):
        return coef
    x *= np.sqrt(curvature)
    hessian = x @ x.T
    # The lasso's tolerances assume unit curvature, and penalties of order one.
    root = np.sqrt(hessian.diagonal())
    hessian = hessian / np.outer(root, root) + JITTER * np.eye(len(x))
    unit = (price / root).max()
    start = coef * root / unit
    problem = start @ hessian + pull / (root * unit), price / (root * unit), start
    found = solve_lasso(hessian[None], *(part[None, None] for part in problem))
    return found[0, 0] * unit / root - coef
