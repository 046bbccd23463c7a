"""The lasso, by an active-set method on its Gram matrix.

Coordinate descent, which is scikit-learn's method, crawls on correlated covariates. Solving for all
the non-zero coefficients together takes a few steps whatever the conditioning.
"""

import numpy as np

from clpmodels._typing import Floats
from clpmodels.compiled import compiled

#: Callers add this to a unit diagonal, so that collinear columns leave every system solvable.
JITTER = 1e-10
#: A coefficient stays at zero unless its gradient passes its penalty by this much.
KKT_TOLERANCE = 1e-9
#: A column enters if it passes its penalty by this share of the most that any does. Correlated
#: columns that enter together mostly leave again, at the cost of a step each.
ENTERING = 0.3
#: The method is finite in exact arithmetic. This limit guards against cycles from rounding.
MOST_STEPS_PER_COLUMN = 20


@compiled
def solve_lasso(gram: Floats, cross: Floats, penalty: Floats, start: Floats) -> Floats:
    """Minimise b'Gb/2 - c'b + sum_j penalty_j |b_j|, for S vectors c with each of F matrices G.

    Parameters
    ----------
    gram : (F, p, p)
        Positive definite, with a diagonal of order one.
    cross, penalty, start : (F, S, p)
        An infinite penalty holds a coefficient at its starting value of zero.

    Returns
    -------
    (F, S, p)
    """
    coef = start.copy()
    for f in range(cross.shape[0]):
        for s in range(cross.shape[1]):
            _descend(gram[f], cross[f, s], penalty[f, s], coef[f, s])
    return coef


@compiled
def _descend(gram: Floats, cross: Floats, penalty: Floats, coef: Floats) -> None:
    """Solve one problem in place.

    With the signs s of the active set A held fixed, the minimum solves
    G_AA b_A = c_A - penalty_A s_A. Move toward it, and if a coefficient reaches zero on the way,
    stop there and drop it. On arrival, admit the columns with |c - Gb| > penalty. No step raises
    the objective, and at least one entrant keeps its sign, so no active set comes back.
    """
    sign = np.sign(coef)
    for _ in range(MOST_STEPS_PER_COLUMN * (len(coef) + 1)):
        if sign.any() and not _advance(gram, cross, penalty, coef, sign):
            continue
        pull = cross - gram @ coef
        excess = (np.abs(pull) - penalty) * (1 - np.abs(sign))
        most = excess.max()
        if most <= KKT_TOLERANCE:
            return
        sign += np.sign(pull) * (excess >= ENTERING * most)


@compiled
def _advance(gram: Floats, cross: Floats, penalty: Floats, coef: Floats, sign: Floats) -> bool:
    """Move toward the minimum for these signs until one would change. Whether it was reached."""
    active = np.flatnonzero(sign)
    system, right = np.empty((len(active), len(active))), np.empty(len(active))
    for i, j in enumerate(active):
        right[i] = cross[j] - penalty[j] * sign[j]
        for k in range(len(active)):
            system[i, k] = gram[j, active[k]]
    goal, reach = np.linalg.solve(system, right), np.full(len(active), np.inf)
    for i, j in enumerate(active):
        if goal[i] * sign[j] < 0:
            reach[i] = coef[j] / (coef[j] - goal[i])
    step = min(reach.min(), 1.0)
    for i, j in enumerate(active):
        coef[j] = sign[j] * max(sign[j] * (coef[j] + step * (goal[i] - coef[j])), 0.0)
        if reach[i] <= step:
            coef[j] = sign[j] = 0.0
    return reach.min() > 1
