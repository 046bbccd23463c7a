"""A slow, plain second implementation of the estimator: one `linprog` call for each row.

It imports nothing from the package, so that the two cannot share a mistake.
"""

from functools import cache

import numpy as np
from scipy.optimize import linprog

TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
SIGNS = {"lower": -1.0, "upper": 1.0}


def matrix(types, n_states):
    """A[(z, s), type] is one if the type takes state s in arm z."""
    arms = range(len(types[0]))
    return np.array([[t[z] == s for t in types] for z in arms for s in range(n_states)], float)


def arm_shares(arm, weights):
    """The propensity of an experiment, for each row."""
    return np.tile(np.bincount(arm, weights) / weights.sum(), (len(arm), 1))


def state_shares(arm, state, n_states, weights):
    """P(state | arm), arm by arm."""
    return np.array(
        [
            np.average(state[arm == z] == s, weights=weights[arm == z])
            for z in range(arm.max() + 1)
            for s in range(n_states)
        ]
    )


def signals(arm, state, predicted, propensity, kind="aipw"):
    """B, with a row for each observation and a column for each (arm, state)."""
    n, n_arms = propensity.shape
    n_states = predicted.shape[1] // n_arms
    B = np.zeros(predicted.shape)
    for i in range(n):
        for z in range(n_arms):
            for s in range(n_states):
                guess = predicted[i, z * n_states + s] if kind == "aipw" else 0.0
                surprise = (arm[i] == z) * ((state[i] == s) - guess) / propensity[i, z]
                B[i, z * n_states + s] = guess + surprise
    return B


def dual(A, q, b):
    """The ν of least norm among those that minimise ν'b subject to A'ν ≥ q."""
    found = linprog(b, A_ub=-A.T, b_ub=-q, bounds=(None, None), options=TIGHT)
    assert found.status == 0, found.message
    return A @ np.linalg.pinv(A) @ found.x


def duals(A, q, predicted, side):
    """Each row's dual for one end. `q` may have a row for each observation."""
    sign = SIGNS[side]
    rows = np.broadcast_to(q, (len(predicted), A.shape[1]))
    pairs = zip(map(tuple, sign * rows), map(tuple, predicted), strict=True)
    return sign * np.array([_remembered(tuple(map(tuple, A)), own, b) for own, b in pairs])


@cache
def _remembered(A, q, b):
    return dual(np.array(A), np.array(q), np.array(b))


def primal(A, q, b, side, cap=None):
    """One end of q'β over Aβ = b and β ≥ 0. `cap` = (f, δ) adds f'β ≤ δ."""
    sign = SIGNS[side]
    extra = {} if cap is None else {"A_ub": [cap[0]], "b_ub": [cap[1]]}
    found = linprog(-sign * q, A_eq=A, b_eq=b, options=TIGHT, **extra)
    assert found.status == 0, found.message
    return -sign * found.fun


def charnes_cooper(A, q, r, b, side, cap=None):
    """One end of q'β / r'β, as a linear program in y = β / r'β and u = 1 / r'β."""
    sign = SIGNS[side]
    equal = np.vstack([np.column_stack([A, -b]), np.append(r, 0)])
    extra = {} if cap is None else {"A_ub": [np.append(cap[0], -cap[1])], "b_ub": [0]}
    right = np.append(np.zeros(len(b)), 1)
    found = linprog(np.append(-sign * q, 0), A_eq=equal, b_eq=right, options=TIGHT, **extra)
    assert found.status == 0, found.message
    return -sign * found.fun


def end(A, q, splits, weights, side, per=None):
    """An end and its influence values, from each split's (predictions, signals).

    `per` is a denominator that the data identify.
    """
    values = np.mean([np.sum(duals(A, q, b, side) * B, axis=1) for b, B in splits], axis=0)
    estimate = np.average(values, weights=weights)
    if per is None:
        return estimate, values - estimate
    w = np.linalg.lstsq(A.T, per)[0]
    assert np.allclose(A.T @ w, per)
    source = np.mean([B @ w for _, B in splits], axis=0)
    mass = np.average(source, weights=weights)
    ratio = estimate / mass
    return ratio, (values - estimate - ratio * (source - mass)) / mass


def sandwich(influence, weights, groups):
    """The covariance of weighted means, from (n, m) influence values summed within clusters."""
    weighted = influence * weights[:, None] / weights.sum()
    sums = np.array([weighted[groups == g].sum(axis=0) for g in np.unique(groups)])
    return sums.T @ sums
