"""Small samples, shared by the tests of the estimator."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from clpmodels import CLP, Design
from clpmodels.learners import registry
from tests import oracle

STAGES = [*(registry.REGRESSIONS | registry.CLASSIFIERS), "auto"]
METHODS = ["auto", "stoye", "imbens-manski", "set", "bootstrap", "uniform", "moment-inequality"]
SIDES = ["lower", "upper"]


def experiment(n=400, seed=0):
    """A trial with a numeric outcome v, cut in two as y and in three as y3."""
    rng = np.random.default_rng(seed)
    x, z, D = rng.normal(size=n), rng.normal(size=n), rng.integers(2, size=n)
    v = 1.5 * x + 0.6 * D + rng.normal(size=n)
    columns = {
        "y": (v > 0).astype(int),
        "y3": np.digitize(v, [-0.5, 1.0]),
        "selected": (rng.random(n) < 0.6 + 0.25 * D).astype(int),
        "cluster": rng.integers(n // 3, size=n),
        "weight": rng.uniform(0.5, 2, n),
        "count": rng.integers(1, 5, n),
        "site": rng.integers(3, size=n),
    }
    return pd.DataFrame({"x": x, "z": z, "D": D, "v": v, **columns})


def model(data, formula="y ~ x + z", design="frechet_hoeffding", **options):
    return CLP.from_formula(formula, data, treatment="D", design=design, **options)


def from_counts(table, design="frechet_hoeffding"):
    """The pooled model of a table of counts, states × arms."""
    rows = [(s, z, c) for s, counts in enumerate(table) for z, c in enumerate(counts) if c]
    data = pd.DataFrame(rows, columns=["y", "D", "count"])
    return model(data, "y ~ 1", design, freq_weights="count")


def assert_same(a, b, tolerance=1e-10):
    np.testing.assert_allclose(a.params, b.params, rtol=0, atol=tolerance)
    np.testing.assert_allclose(a.cov_params(), b.cov_params(), rtol=0, atol=tolerance)


@dataclass
class RandomCase:
    """A random design, a sample from it, and predictions that lie inside its cone."""

    types: list
    n_states: int
    data: pd.DataFrame
    predicted: np.ndarray
    propensity: np.ndarray
    q: np.ndarray

    @property
    def design(self):
        return Design.from_types(self.types, states=range(self.n_states))

    @property
    def A(self):
        return oracle.matrix(self.types, self.n_states)

    def arrays(self, *names):
        return [self.data[name].to_numpy() for name in names]


def random_case(seed, n=48, n_arms=2, n_states=3, kept=0.75):
    rng = np.random.default_rng(seed)
    every = itertools.product(range(n_states), repeat=n_arms)
    types = [t for t in every if len(set(t)) == 1 or rng.random() < kept]
    shares = rng.dirichlet(np.full(len(types), 2.0), n)
    propensity = rng.dirichlet(np.full(n_arms, 12.0), n)
    arm = np.array([rng.choice(n_arms, p=p) for p in propensity])
    columns = {
        "y": [types[rng.choice(len(types), p=p)][z] for p, z in zip(shares, arm, strict=True)],
        "D": arm,
        "x": rng.normal(size=n),
        "cluster": (rng.random(n) ** 2 * (n // 2)).astype(int),
        "weight": rng.lognormal(0, 0.5, n),
    }
    predicted = shares @ oracle.matrix(types, n_states).T
    q = rng.normal(size=len(types))
    return RandomCase(types, n_states, pd.DataFrame(columns), predicted, propensity, q)
