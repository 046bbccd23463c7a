import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

from clpmodels.learners.solvers.active_set import JITTER, solve_lasso


def problems(rng, n, p, noise):
    x = noise * rng.normal(size=(3, n, p)) + rng.normal(size=(3, n, 1))
    x /= np.sqrt((x**2).mean(axis=1, keepdims=True))
    y = x[..., :4] - x[..., 1:5] + rng.normal(size=(3, n, 4))
    return x, y


@pytest.mark.parametrize("penalty", [0.3, 0.05, 0.002])
def test_coefficients_match_scikit_learn(penalty):
    x, y = problems(np.random.default_rng(0), 80, 20, 1.0)
    start = np.zeros((3, 4, 20))
    coef = solve_lasso(x.mT @ x / 80, y.mT @ x / 80, start + penalty, start)
    oracle = Lasso(penalty, fit_intercept=False, tol=1e-13, max_iter=100_000)
    for sample in range(3):
        assert_allclose(coef[sample], oracle.fit(x[sample], y[sample]).coef_, atol=1e-8)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("n", "p", "noise"), [(200, 30, 0.01), (10, 40, 1.0), (60, 160, 0.1)])
def test_optimal_from_any_start_on_singular_problems(seed, n, p, noise):
    rng = np.random.default_rng(seed)
    x, y = problems(rng, n, p, noise)
    x[..., -1], x[..., -2], x[..., -3] = x[..., 0], -x[..., 1], 0.0
    gram, cross = x.mT @ x / n + JITTER * np.eye(p), y.mT @ x / n
    penalty = 10.0 ** -rng.uniform(1, 4, (3, 4, 1)).repeat(p, axis=2)
    start = rng.normal(size=cross.shape) * (rng.random(cross.shape) < 0.1 * seed)
    coef = solve_lasso(gram, cross, penalty, start)
    pull = cross - coef @ gram
    assert np.all(np.abs(pull) <= penalty + 1e-8)
    assert_allclose(pull * (coef != 0), penalty * np.sign(coef), atol=1e-8)
