"""Matrices, random programs and a reference solver for the solver's tests."""

from itertools import product

import numpy as np
from scipy.optimize import linprog

KINDS = ("types", "integer", "dense", "free", "deficient")


def incidence(types, states):
    """A with a row for each (arm, state) and a column for each type."""
    arms = range(len(types[0]))
    return np.array([[t[z] == s for t in types] for z in arms for s in states], dtype=float)


def coupling(m):
    """All pairs of m outcomes: A, and the outcomes in arms 0 and 1."""
    types = list(product(range(m), repeat=2))
    return incidence(types, range(m)), *np.array(types).T


def instrument():
    """Balke and Pearl's 8 x 16 system, and the average treatment effect."""
    types = list(product((0, 1), repeat=4))
    seen = [tuple((d, t[2 + d]) for d in t[:2]) for t in types]
    effect = np.array([t[3] - t[2] for t in types], dtype=float)
    return incidence(seen, list(product((0, 1), repeat=2))), effect


def random_program(seed, rows=6):
    """A, q and b. Half the rows are feasible, mostly on the boundary; the rest are arbitrary."""
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    k, d = rng.integers(1, 8), rng.integers(1, 15)
    if kind == "types":
        A = incidence(rng.integers(0, 4, (d + 5, rng.integers(2, 4))), range(4))
    elif kind == "integer":
        A = rng.integers(-1, 3, (k, d)) * (rng.random((k, d)) < 0.6)
    elif kind == "dense":
        A = rng.normal(size=(k, d)) + rng.integers(0, 2)
    elif kind == "free":
        A = np.hstack([rng.integers(0, 2, (k, d)), np.eye(k), -np.eye(k)])
    else:
        A = rng.integers(-1, 3, (k + 2, k)) @ rng.integers(0, 2, (k, d))
        A = np.hstack([A, A[:, :2]])
    k, d = A.shape
    q = rng.integers(-1, 2, d) if rng.random() < 0.6 else rng.normal(size=d)
    if rng.random() < 0.6:
        # Bounded by construction, with many constraints tight at one dual.
        q = rng.integers(-1, 2, k) @ A - np.abs(q)
    beta = rng.integers(0, 4, (rows, d)) * (rng.random((rows, d)) < rng.random((rows, 1)))
    beta[rows // 2 :] -= rng.random((rows - rows // 2, d)) < 0.3
    b = (beta @ A.T).astype(float)
    b[-1] = rng.integers(-2, 3, k)
    return A.astype(float), q.astype(float), b


def highs(A, q, b):
    """max q'β by HiGHS: NaN if infeasible, and inf if unbounded."""
    result = linprog(-q, A_eq=A, b_eq=b, options={"presolve": False})
    if result.status == 4:  # older releases may stop at "infeasible or unbounded"
        return {0: np.inf, 2: np.nan}[linprog(0 * q, A_eq=A, b_eq=b).status]
    return {2: np.nan, 3: np.inf}[result.status] if result.status else -result.fun


def assert_dual_feasible(A, q, duals):
    size = np.abs(q).max() + (np.abs(duals) @ np.abs(A)).max(axis=1, keepdims=True)
    assert (duals @ A - q >= -1e-10 * size).all()


def flows(bins):
    """Kline and Tartari's types, with `bins` parts in each of the six states, and the flows' q."""
    parts = [[(state, i) for i in range(count)] for state, count in enumerate(bins)]
    moves = [(0, 3), (1, 0), (4, 3), (1, 4), (1, 3), (1, 2), (2, 3), (1, 5), (5, 3), (3, 3)]
    types = [t for source, end in moves for t in product(parts[source], parts[end])]
    states = [state for part in parts for state in part]
    types += [(state, state) for state in states if state[0] != 3]
    q = [[(source[0], end[0]) == move for source, end in types] for move in moves[:-1]]
    return incidence(types, states), np.array(q, dtype=float)


def coarse():
    return flows([1] * 6)


def granular():
    return flows([1, 1, 5, 5, 3, 3])


def shares(A, n, noise=0.0, seed=0):
    """Rows b inside the cone, plus noise that takes them off it."""
    rng = np.random.default_rng(seed)
    b = rng.dirichlet(np.full(A.shape[1], 0.5), n) @ A.T
    return b + noise * rng.normal(size=b.shape)
