import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.linear_model import LogisticRegression

from clpmodels.learners.logit_lasso import logit_lasso
from tests.learners.penalised_samples import awkward, panel, training


def scores(train, fit, cell):
    """Each unit's term in the mean score of the intercept and of the centred covariates."""
    share = train.weight * (train.arm == train.cell_arm[cell])
    share /= share.sum()
    residual = share * (train.response[:, cell] - fit(train.exog)[:, cell])
    return residual, residual[:, None] * (train.exog - share @ train.exog)


def test_coefficients_match_scikit_learn():
    train = panel()
    fit = logit_lasso(train)
    assert fit.index.slope[0, 0] > 0
    for cell, arm in enumerate(train.cell_arm):
        own = train.take(train.arm == arm)
        y, share = own.response[:, cell], own.weight / own.weight.sum()
        scale = fit.penalty[:, cell].mean() / fit.penalty[:, cell]
        oracle = LogisticRegression(
            C=1 / fit.penalty[:, cell].mean(),
            l1_ratio=1,
            solver="liblinear",
            intercept_scaling=1e5,
            tol=1e-11,
            random_state=0,
        ).fit(
            np.vstack([own.exog, own.exog]) * scale,
            np.repeat([0, 1], len(y)),
            sample_weight=np.concatenate([share * (1 - y), share * y]),
        )
        assert_allclose(fit.index.slope[:, cell], oracle.coef_[0] * scale, atol=1e-4)
        expected = oracle.predict_proba(train.exog * scale)[:, 1]
        assert_allclose(fit(train.exog)[:, cell], expected, atol=1e-4)


@pytest.mark.parametrize("size", [1, 4])
def test_penalty_is_the_plug_in_formula(size):
    n, p, k = 1200 // size, 8, 6
    train = replace(panel(m=1200), cluster=3 * (np.arange(1200) // size))
    fit = logit_lasso(train)
    level = 1.1 * np.sqrt(n) * norm.ppf(1 - 0.1 / np.log(n) / (2 * p * k))
    for cell in range(k):
        by_cluster = n * scores(train, fit, cell)[1].reshape(n, size, p).sum(axis=1)
        loading = np.sqrt(np.mean(by_cluster**2, axis=0))
        assert_allclose(fit.penalty[:, cell], level / n * loading, rtol=5e-3)


@pytest.mark.parametrize("case", awkward())
def test_awkward_samples_reach_the_optimum(case):
    train = awkward()[case]
    fit = logit_lasso(train)
    predicted = fit(train.exog)
    assert np.all((predicted >= 0) & (predicted <= 1))
    occurs = train.response.any(axis=0)
    assert_array_equal(predicted[:, ~occurs], 0)
    for cell in np.flatnonzero(occurs):
        residual, score = scores(train, fit, cell)
        pull, slope, penalty = score.sum(axis=0), fit.index.slope[:, cell], fit.penalty[:, cell]
        assert abs(residual.sum()) < 1e-5
        assert np.all(np.abs(pull) <= penalty * (1 + 1e-5) + 1e-12)
        assert_allclose(pull * (slope != 0), penalty * np.sign(slope), rtol=1e-5)


def test_a_state_that_a_dummy_decides_is_predicted_with_finite_slopes():
    dummy = np.arange(2000) % 2
    train = training(dummy[:, None] * 1.0, np.zeros(2000, int), np.eye(2)[dummy])
    fit = logit_lasso(train)
    assert np.abs(fit.index.slope).max() < 50
    assert_allclose(fit(train.exog), train.response, atol=1e-3)


@pytest.mark.parametrize("visits", [1, 3])
def test_counts_equal_independent_people(visits):
    cells = panel(m=200, visits=visits)
    number = np.rint(cells.response * visits).astype(int) * (1 + np.arange(200) % 3)[:, None]
    unit, cell = np.divmod(np.repeat(np.arange(number.size), number.ravel()), 6)
    people = replace(cells.take(unit), response=np.eye(6)[cell], cluster=np.arange(len(unit)))
    count = number.sum(axis=1).astype(float)
    counted = replace(cells, count=count, weight=cells.weight * count)
    assert_allclose(logit_lasso(counted)(cells.exog), logit_lasso(people)(cells.exog), atol=1e-7)


def test_weights_equal_rows_repeated_within_a_cluster():
    train = replace(panel(), weight=np.arange(600) % 3 + 1.0)
    rows = train.take(np.repeat(np.arange(600), train.weight.astype(int)))
    repeated = replace(rows, weight=np.ones(len(rows.arm)))
    assert_allclose(logit_lasso(repeated)(train.exog), logit_lasso(train)(train.exog), atol=1e-7)


def test_units_of_measurement_and_constant_columns_do_not_matter():
    train = panel()
    exog = (train.exog + np.array([1e8, 0, -1e6, 0, 0, 0, 0, 0])) * np.geomspace(1e-9, 1e9, 8)
    exog = np.column_stack([exog, np.full(600, 0.1)])
    other = replace(train, exog=exog, weight=train.weight * 1e-20)
    assert_allclose(logit_lasso(other)(exog), logit_lasso(train)(train.exog), atol=1e-6)


def test_noise_is_not_selected():
    train = replace(panel(), exog=np.random.default_rng(1).normal(size=(600, 100)))
    assert not logit_lasso(train).index.slope.any()


def test_fits_are_deterministic_and_can_be_pickled():
    train = panel()
    copy = pickle.loads(pickle.dumps(logit_lasso(train)))
    assert_array_equal(copy(train.exog), logit_lasso(train)(train.exog))
