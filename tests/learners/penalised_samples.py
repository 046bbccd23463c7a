"""Training sets for the tests of the linear and ℓ1 logit learners."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from clpmodels.learners.training import Training


def training(exog, arm, outcome, **changes):
    """A `Training` whose units have the (m, S) `outcome` in the cells of their own arm."""
    m, arms = len(arm), changes.pop("arms", arm.max() + 1)
    cell_arm = np.repeat(np.arange(arms), outcome.shape[1])
    response = np.tile(outcome, arms) * (arm[:, None] == cell_arm)
    ones = np.ones(m)
    plain = Training(
        exog, arm, response, ones, ones, np.arange(m), ones / arms, cell_arm, True, None, 0
    )
    return replace(plain, **changes)


def panel(seed=0, m=600, p=8, visits=3):
    """Two arms and three states, with correlated covariates and unequal weights."""
    rng = np.random.default_rng(seed)
    exog = rng.normal(size=(m, p)) + 0.7 * rng.normal(size=(m, 1))
    arm = np.arange(m) % 2
    index = np.column_stack([1.5 * exog[:, 0], (2 * arm - 1) * exog[:, 1 % p], np.zeros(m)])
    outcome = rng.multinomial(visits, softmax(index, axis=1)) / visits
    return training(exog, arm, outcome, weight=rng.uniform(0.5, 2, m))


def awkward():
    """Named training sets that a learner must survive."""
    base = panel(m=120)
    x, arm, outcome = base.exog, base.arm, base.response[:, :3] + base.response[:, 3:]
    levels = np.eye(3)[np.arange(120) % 3]
    lone = np.arange(120) == 0
    return {
        "no covariates": replace(base, exog=x[:, :0]),
        "constant columns": replace(base, exog=np.full((120, 2), 0.1)),
        "collinear": replace(base, exog=np.column_stack([x, x, x[:, 0] - x[:, 1], levels])),
        "wide": panel(m=24, p=60),
        "rare level": replace(base, exog=np.column_stack([x, lone, np.zeros(120), arm])),
        "empty state": training(x, arm, np.column_stack([outcome, np.zeros(120)])),
        "one state": training(x, arm, np.ones((120, 1))),
        "arm of one": training(x, lone.astype(int), outcome),
        "arm of two": training(x, (np.arange(120) < 2).astype(int), outcome),
        "empty arm": training(x, arm, outcome, arms=3),
        "one cluster": replace(base, cluster=np.full(120, 7)),
        "separation": training(x, arm, np.eye(2)[(x[:, 0] > 0).astype(int)]),
        "uneven weights": replace(base, weight=np.geomspace(1e-12, 1, 120)),
        "counts": replace(base, count=np.full(120, 1e6), weight=np.full(120, 1e6)),
    }
