import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso, LinearRegression, Ridge

from clpmodels.learners import linear
from clpmodels.learners.linear import lasso, ols, post_lasso, ridge
from tests.learners.penalised_samples import awkward, panel, training

every_learner = pytest.mark.parametrize("learner", [ols, ridge, lasso, post_lasso])


def plain_fit(learner, x, y, weight, penalty):
    """scikit-learn's fit at one penalty, as a function of new covariates."""
    weight = weight / weight.sum()
    if np.isinf(penalty):
        return lambda new: np.full(len(new), weight @ y)
    if learner is ridge:
        return Ridge(penalty).fit(x, y, sample_weight=weight).predict
    model = Lasso(penalty, tol=1e-12, max_iter=100_000).fit(x, y, sample_weight=weight)
    if learner is lasso:
        return model.predict
    kept = np.abs(model.coef_) > 1e-9
    refit = LinearRegression().fit(x * kept, y, sample_weight=weight)
    return lambda new: refit.predict(new * kept)


def test_ols_matches_statsmodels():
    train = panel()
    exog, predicted = sm.add_constant(train.exog), ols(train)(train.exog)
    for cell, arm in enumerate(train.cell_arm):
        own = train.arm == arm
        oracle = sm.WLS(train.response[own, cell], exog[own], train.weight[own]).fit()
        assert_allclose(predicted[:, cell], oracle.predict(exog), atol=1e-12)


@pytest.mark.parametrize("learner", [ridge, lasso, post_lasso])
@pytest.mark.parametrize("cell", [0, 4])
def test_tuning_matches_plain_cross_validation(learner, cell, monkeypatch):
    monkeypatch.setattr(linear, "PATIENCE", len(linear.LASSO_PENALTIES) + 1)
    train = replace(panel(m=200), cluster=np.arange(200) // 4)
    own = train.arm == train.cell_arm[cell]
    y, fold = train.response[own, cell], train.split(5)[1][own]
    weight = train.weight[own] / train.weight[own].sum()
    centred = train.exog - weight @ train.exog[own]
    scaled = centred / np.sqrt(weight @ centred[own] ** 2)
    x = scaled[own]

    def error(penalty):
        return sum(
            weight[out]
            @ (y - plain_fit(learner, x[~out], y[~out], weight[~out], penalty)(x))[out] ** 2
            for out in fold == np.arange(5)[:, None]
        )

    grid = [np.inf, *np.abs((weight * y) @ x).max() * linear.LASSO_PENALTIES]
    grid = linear.RIDGE_PENALTIES if learner is ridge else grid
    best = grid[np.argmin(np.round([error(penalty) for penalty in grid], 12))]
    expected = plain_fit(learner, x, y, weight, best)(scaled)
    assert_allclose(learner(train)(train.exog)[:, cell], expected, atol=1e-7)


@pytest.mark.parametrize("learner", [lasso, post_lasso])
def test_path_reaches_columns_that_predict_only_jointly(learner):
    rng = np.random.default_rng(0)
    x, signal = rng.normal(size=(500, 30)), rng.normal(size=500)
    x[:, 1] = x[:, 0] + 0.02 * signal
    y = signal + rng.normal(size=500)
    predicted = learner(training(x, np.zeros(500, int), y[:, None], categorical=False))(x)
    assert np.mean((predicted[:, 0] - signal) ** 2) < 0.2


@every_learner
def test_units_of_measurement_do_not_matter(learner):
    train = panel()
    exog = (train.exog + np.array([1e8, 0, -1e6, 0, 0, 0, 0, 0])) * np.geomspace(1e-9, 1e9, 8)
    other = replace(train, exog=exog, weight=train.weight * 1e-20, response=train.response * 1e-15)
    assert_allclose(learner(other)(exog) * 1e15, learner(train)(train.exog), atol=1e-6)


@every_learner
def test_weights_equal_repeated_rows(learner):
    train = replace(panel(), weight=np.arange(600) % 3 + 1.0)
    rows = train.take(np.repeat(np.arange(600), train.weight.astype(int)))
    repeated = replace(rows, weight=np.ones(len(rows.arm)))
    assert_allclose(learner(repeated)(train.exog), learner(train)(train.exog), atol=1e-8)


@every_learner
def test_a_column_constant_in_training_is_ignored(learner):
    train = panel()
    fit = learner(replace(train, exog=np.column_stack([train.exog, np.full(600, 0.1)])))
    predicted = fit(np.column_stack([train.exog, np.full(600, 1e6)]))
    assert_allclose(predicted, learner(train)(train.exog), atol=1e-9)


@every_learner
def test_arms_may_have_different_numbers_of_cells(learner):
    train = panel()
    fewer = replace(train, response=train.response[:, 1:], cell_arm=train.cell_arm[1:])
    assert_allclose(learner(fewer)(train.exog), learner(train)(train.exog)[:, 1:], atol=1e-9)


@every_learner
@pytest.mark.parametrize("case", awkward())
def test_awkward_samples_keep_the_arm_means(learner, case):
    train = awkward()[case]
    predicted = learner(train)(train.exog)
    assert np.isfinite(predicted).all()
    own = train.arm[:, None] == train.cell_arm
    residual = train.weight @ (own * predicted - train.response) / train.weight.sum()
    assert_allclose(residual, 0, atol=1e-9)
    assert_array_equal(predicted[:, ~train.response.any(axis=0)], 0)


@every_learner
def test_fits_are_deterministic_and_can_be_pickled(learner):
    train = panel()
    copy = pickle.loads(pickle.dumps(learner(train)))
    assert_array_equal(copy(train.exog), learner(train)(train.exog))


def test_the_covariates_are_not_copied():
    train = panel(m=60_000, p=28)
    lasso(panel())  # so that the compiler's memory is not counted
    tracemalloc.start()
    lasso(train)(train.exog)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < train.exog.nbytes / 2
