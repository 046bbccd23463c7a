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
    size = len(coef)
    sign, pull = np.empty(size), np.empty(size)
    for j in range(size):
        sign[j] = np.sign(coef[j])
    for _ in range(MOST_STEPS_PER_COLUMN * (size + 1)):
        if not _advance(gram, cross, penalty, coef, sign):
            continue
        most = 0.0
        for j in range(size):
            pull[j] = cross[j]
            for k in range(size):
                pull[j] -= gram[j, k] * coef[k]
            if sign[j] == 0:
                most = max(most, abs(pull[j]) - penalty[j])
        if most <= KKT_TOLERANCE:
            return
        for j in range(size):
            if sign[j] == 0 and abs(pull[j]) - penalty[j] >= ENTERING * most:
                sign[j] = np.sign(pull[j])


@compiled
def _advance(gram: Floats, cross: Floats, penalty: Floats, coef: Floats, sign: Floats) -> bool:
    """Move toward the minimum for these signs until one would change. Whether it was reached."""
    active = [j for j in range(len(sign)) if sign[j] != 0]
    size = len(active)
    system, goal, reach = np.empty((size, size)), np.empty(size), np.empty(size)
    for i, j in enumerate(active):
        goal[i] = cross[j] - penalty[j] * sign[j]
        for k in range(size):
            system[i, k] = gram[j, active[k]]
    _solve(system, goal)
    step = np.inf
    for i, j in enumerate(active):
        reach[i] = coef[j] / (coef[j] - goal[i]) if goal[i] * sign[j] < 0 else np.inf
        step = min(step, reach[i])
    for i, j in enumerate(active):
        moved = coef[j] + min(step, 1.0) * (goal[i] - coef[j])
        coef[j] = sign[j] * max(sign[j] * moved, 0.0)
        if reach[i] <= min(step, 1.0):
            coef[j] = sign[j] = 0.0
    return step > 1


@compiled
def _solve(system: Floats, right: Floats) -> None:
    """Gaussian elimination of a positive definite system, in place. NumPy's is slow to compile."""
    for i in range(len(right)):
        for j in range(i + 1, len(right)):
            factor, row, pivot = system[i, j] / system[i, i], system[j, j:], system[i, j:]
            right[j] -= factor * right[i]
            for k in range(len(row)):
                row[k] -= factor * pivot[k]
    for i in range(len(right) - 1, -1, -1):
        for j in range(i + 1, len(right)):
            right[i] -= system[i, j] * right[j]
        right[i] /= system[i, i]
