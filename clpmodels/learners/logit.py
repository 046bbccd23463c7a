"""The multinomial logit, by arm, with a ridge penalty.

scikit-learn's needs a copy of a unit for each state that its rows show. With many states it makes a
whole fit over twice as slow.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from clpmodels._typing import Floats
from clpmodels.learners.training import Predictor, Training, by_arm

#: The precision of a normal prior on the coefficients of standardised covariates. It is weak,
#: and is there so that separation and collinear columns do no harm.
PENALTY = 1.0


def logit(train: Training) -> Predictor:
    """Maximise the weighted log-likelihood less `PENALTY` / 2 times the squared coefficients."""
    return by_arm(train, _one_arm)


def _one_arm(train: Training) -> Predictor:
    """Tables have the states first, which is faster for few states and many units."""
    mean, scale = train.scaling()
    weight, shares = train.information(), train.shares()
    x = (train.exog - mean) * scale
    # A ridge penalty is the same along any axes, and the principal ones make the problem round.
    spread, axes = np.linalg.eigh(x.T @ (x * weight[:, None]))
    design = np.ones((1 + len(axes), len(x)))
    np.matmul(axes.T, x.T, out=design[1:])
    ridge = np.append(1e-6, np.full(len(spread), PENALTY))
    curvature = np.outer(shares, np.append(weight.sum(), np.maximum(spread, 0))) + ridge
    step = 1 / np.sqrt(curvature)
    counts = np.ascontiguousarray(train.response.T * weight)

    def loss(flat: Floats) -> tuple[float, Floats]:
        coefficients = flat.reshape(step.shape) * step
        fitted = softmax(coefficients @ design, axis=0)
        value = np.sum(ridge * coefficients**2) / 2 - np.vdot(counts, np.log(fitted + 1e-300))
        gradient = (fitted * weight - counts) @ design.T + ridge * coefficients
        return value, (gradient * step).ravel()

    start = np.zeros_like(step)
    start[:, 0] = np.log(shares) / step[:, 0]
    options = {"gtol": 1e-3, "ftol": 1e-12, "maxiter": 500}
    found = minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options=options).x
    coefficients = found.reshape(step.shape) * step
    slopes = coefficients[:, 1:] @ axes.T * scale
    return lambda exog: softmax(slopes @ (exog - mean).T + coefficients[:, :1], axis=0).T
