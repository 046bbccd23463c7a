"""Many small lasso problems at once, by an active-set method on their Gram matrices.

Coordinate descent crawls on correlated covariates and cannot be vectorised over them. Solving
for all the non-zero coefficients together takes a few steps whatever the conditioning.
"""

import numpy as np
from scipy import sparse

from clpmodels._typing import Floats, Ints

#: Callers add this to a unit diagonal, so that collinear columns leave every system solvable.
JITTER = 1e-10
#: A coefficient stays at zero unless its gradient passes its penalty by this much.
KKT_TOLERANCE = 1e-9
#: Correlated columns that enter together mostly leave again, at the cost of a step each.
MOST_ENTRANTS = 10
#: The method is finite in exact arithmetic. This limit guards against cycles from rounding.
MOST_STEPS_PER_COLUMN = 20
#: Matrix entries in one stack of systems. It bounds both the memory and the work on padding.
STACK_ENTRIES = 2**15
#: Up to this many entries, multiplying by all the Gram matrices beats picking out their rows.
DENSE_ENTRIES = 2**16


def solve_lasso(gram: Floats, cross: Floats, penalty: Floats, start: Floats) -> Floats:
    """Minimise b'Gb/2 - c'b + sum_j penalty_j |b_j|, for S vectors c with each of F matrices G.

    With the signs s of the active set A held fixed, the minimum solves
    G_AA b_A = c_A - penalty_A s_A. Move toward it, and if a coefficient reaches zero on the way,
    stop there and drop it. On arrival, admit the columns with |c - Gb| > penalty. No step raises
    the objective, and at least one entrant keeps its sign, so no active set comes back.

    Parameters
    ----------
    gram : (F, p, p)
        Positive definite, with a diagonal of order one.
    cross, start : (F, S, p)
    penalty : broadcasts to (F, S, p)
        An infinite penalty holds a coefficient at its starting value of zero.

    Returns
    -------
    (F, S, p)
    """
    shape = cross.shape
    p = shape[2]
    owner = np.repeat(np.arange(shape[0]), shape[1])
    penalty = np.broadcast_to(penalty, shape).reshape(-1, p)
    cross = cross.reshape(-1, p)
    coef = start.reshape(-1, p).copy()
    sign = np.sign(coef)
    pending = np.count_nonzero(sign, axis=1) > 0
    arrived = np.arange(len(coef))

    for _ in range(MOST_STEPS_PER_COLUMN * (p + 1)):
        if len(arrived):
            if gram.size <= DENSE_ENTRIES:
                pull = (cross - (coef.reshape(shape) @ gram).reshape(-1, p))[arrived]
            else:
                pull = cross[arrived] - _products(gram, owner[arrived], coef[arrived])
            entrants = _entrants(pull, penalty[arrived], sign[arrived])
            sign[arrived] += entrants
            pending[arrived] |= entrants.any(axis=1)
        live = np.flatnonzero(pending)
        if not len(live):
            break
        signs = sign[live]
        right = cross[live] - np.copysign(penalty[live], signs)
        goal = solve_on_support(gram, owner[live], right, signs)
        coef[live], sign[live], complete = _advance(coef[live], goal, signs)
        arrived = live[complete]
        pending[arrived] = False
    return coef.reshape(shape)


def solve_on_support(gram: Floats, owner: Ints, right: Floats, support: Floats) -> Floats:
    """Solve G_AA b_A = right_A for each row, with G = gram[owner] and A where `support` is not 0.

    `right`, `support` and the result are (B, p). The result is zero outside A.
    """
    p = right.shape[1]
    size = np.count_nonzero(support, axis=1)
    columns = np.argsort(support == 0, axis=1, kind="stable")
    queue = np.argsort(-size, kind="stable")[: np.count_nonzero(size)]
    solution = np.zeros_like(right)
    while len(queue):
        width = int(size[queue[0]])
        length = max(1, STACK_ENTRIES // width**2)
        rows, queue = queue[:length, None], queue[length:]
        index = columns[rows[:, 0], :width]
        used = np.arange(width) < size[rows]
        system = gram.take(((owner[rows] * p + index) * p)[:, :, None] + index[:, None, :])
        # Smaller systems are padded with the equations b_j = 0.
        stack, slot = np.nonzero(~used)
        system[stack, slot] = 0.0
        system[stack, :, slot] = 0.0
        system[stack, slot, slot] = 1.0
        values = np.where(used, right[rows, index], 0.0)
        solution[rows, index] = np.linalg.solve(system, values[:, :, None])[:, :, 0]
    return solution


def _products(gram: Floats, owner: Ints, coef: Floats) -> Floats:
    """Gb for each row b of `coef`, reading only the rows of G = gram[owner] that b needs."""
    row, column = np.nonzero(coef)
    p = coef.shape[1]
    starts = np.searchsorted(row, np.arange(len(coef) + 1))
    entries = coef[row, column], owner[row] * p + column, starts
    return sparse.csr_array(entries, shape=(len(coef), len(gram) * p)) @ gram.reshape(-1, p)


def _entrants(pull: Floats, penalty: Floats, sign: Floats) -> Floats:
    """The signs of the inactive columns that most violate |c - Gb| <= penalty, and 0 elsewhere."""
    excess = (np.abs(pull) - penalty).clip(min=0.0) * (sign == 0)
    enters = excess > KKT_TOLERANCE
    if enters.sum(axis=1).max() > MOST_ENTRANTS:
        enters &= excess >= np.partition(excess, -MOST_ENTRANTS, axis=1)[:, -MOST_ENTRANTS, None]
    return np.sign(pull) * enters


def _advance(coef: Floats, goal: Floats, sign: Floats) -> tuple[Floats, Floats, Ints]:
    """Move toward `goal` until a sign would change: the point, its signs, the rows that arrive."""
    flips = goal * sign < 0
    reach = np.divide(coef, coef - goal, out=np.ones_like(coef), where=flips)
    step = reach.min(axis=1, keepdims=True)
    sign = np.where(flips & (reach <= step), 0.0, sign)
    moved = coef + step * (goal - coef)
    return np.where(moved * sign > 0, moved, 0.0), sign, np.flatnonzero(~flips.any(axis=1))
