"""Samples of numeric outcomes, and sharp bounds from one plain program on all their values."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

from clpmodels import CLP

SHAPES = {
    "continuous": lambda y: y,
    "mostly zero": lambda y: np.maximum(y, 0.0) ** 2,
    "heaped": lambda y: np.where(np.sin(997 * y) > 0.5, np.round(y), y),
    "long-tailed": lambda y: 1000 * np.exp(1.5 * y),
    "few values": lambda y: np.round(5 * y),
}


def sample(shape="continuous", n=200, seed=0, effect=0.4):
    """An experiment with weights w, selection s that treatment raises, and take-up d."""
    rng = np.random.default_rng(seed)
    x, z, u = rng.normal(size=n), rng.integers(0, 2, n), rng.random(n)
    y = SHAPES[shape](x + effect * z + (0.5 + 0.3 * z) * rng.normal(size=n) + 0.3)
    columns = {"x": x, "z": z, "y": y, "w": rng.uniform(0.5, 2, n), "s": 1 * (u < 0.7 + 0.2 * z)}
    return pd.DataFrame(columns | {"d": 1 * (rng.random(n) < 0.2 + 0.6 * z)})


def twins(first, second, **columns):
    """Everyone in both arms, so that a target's true value must lie within its bounds."""
    both = {name: np.tile(column, 2) for name, column in columns.items()}
    return pd.DataFrame({"z": np.repeat([0, 1], len(first)), "y": np.r_[first, second]} | both)


def assert_holds(bounds, truth):
    lower, upper = np.reshape(bounds, (-1, 2)).T
    room = 1e-8 * np.maximum(np.abs(truth), 1)
    assert np.all((lower - room <= truth) & (truth <= upper + room)), (bounds, truth)


def model(data, design="frechet_hoeffding", covariates="1", **roles):
    return CLP.from_formula(f"y ~ {covariates}", data, design=design, **{"treatment": "z"} | roles)


def laws(data, selection=False, arms=(0, 1)):
    """Each arm's values, with NaN for the unselected, and their weighted shares."""
    y = data["y"].where(data["s"] == 1) if selection else data["y"]
    sums = [data["w"][data["z"] == z].groupby(y, dropna=False).sum() for z in arms]
    return [(part.index.to_numpy(float), part.to_numpy() / part.sum()) for part in sums]


def transport(margins, function, allowed=None, per=None):
    """The least and the greatest mean of a function, or ratio of means, over all couplings."""
    (first, p), (second, q) = margins
    i, j = (part.ravel() for part in np.indices((len(p), len(q))))
    if allowed is not None:
        kept = allowed(first[i], second[j])
        i, j = i[kept], j[kept]
    pairs, each = list(zip(first[i], second[j], strict=True)), np.arange(len(i))
    costs = np.array([function(*pair) for pair in pairs], dtype=float)
    mass = np.ones(len(i)) if per is None else np.array([per(*pair) for pair in pairs], float)
    A = sparse.coo_array((np.ones(2 * len(i)), (np.append(i, len(p) + j), np.tile(each, 2))))
    # Charnes and Cooper: scale the shares so that the denominator is one.
    scaled = sparse.block_array([[A, -np.append(p, q)[:, None]], [mass[None], None]])
    b, size = np.append(np.zeros(A.shape[0]), 1.0), np.abs(costs).max()
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    return [
        way
        * size
        * linprog(way * np.append(costs, 0) / size, A_eq=scaled, b_eq=b, options=tight).fun
        for way in (1, -1)
    ]
