"""Population bounds by plain `linprog`, with no code of the package."""

import numpy as np
from scipy.optimize import linprog


def matrix(types, cells, path):
    """A, with a row for each (arm, state) of `cells`. `path` gives a type's state in each arm."""
    paths = [path(t) for t in types]
    return np.array([[float(states[arm] == state) for states in paths] for arm, state in cells])


def maximum(A, b, q, per=None):
    """The largest q'β, or q'β / per'β, over β ≥ 0 with Aβ = b."""
    q = np.asarray(q, dtype=float)
    if per is not None:
        # Charnes–Cooper: the unknowns are β / per'β and 1 / per'β.
        A = np.vstack([np.column_stack([A, -b]), np.append(per, 0.0)])
        b, q = np.append(np.zeros(len(b)), 1.0), np.append(q, 0.0)
    solution = linprog(-q, A_eq=A, b_eq=b)
    if solution.status == 3:
        return np.inf
    assert solution.success, solution.message
    return -solution.fun


def bounds(A, b, lower, upper=None, per=None):
    upper = lower if upper is None else upper
    return -maximum(A, b, -np.asarray(lower, dtype=float), per), maximum(A, b, upper, per)
