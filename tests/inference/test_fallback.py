"""The default's interval, which falls back on the pooled ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from clpmodels import CLP, CLPResults, CLPWarning, designs
from clpmodels.inference.fallback import PREMIUM, contest

pytestmark = pytest.mark.filterwarnings("ignore::clpmodels.CLPWarning")


def trial(seed, n=400, strength=0.0, p=6, **roles):
    """Lee's problem with nearly equal selection rates, where wild duals are at hand."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, p))).add_prefix("x")
    formula = "y ~ " + " + ".join(data)
    data["z"], data["site"] = np.arange(n) % 2, rng.integers(4, size=n)
    data["s"] = (rng.random(n) < 0.7 + 0.03 * data["z"]).astype(int)
    y = np.clip(np.round(strength * data["x0"] + rng.standard_normal(n)), -5, 5)
    data["y"] = y.where(data["s"] == 1)
    return CLP.from_formula(
        formula, data, treatment="z", selection="s", design=designs.lee(), **roles
    )


def length(res, **options):
    return np.ptp(res.conf_int(**options).to_numpy()[0])


@pytest.mark.parametrize("correlation", [0.6, 0.9])
def test_the_price_restores_the_coverage_that_taking_the_shorter_loses(correlation):
    covariance = np.kron([[1, correlation], [correlation, 1]], np.diag([1.0, 0.0]))
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(4), covariance, 5000)
    limits = draws.reshape(-1, 2, 2) + [1.645, 20.0]
    chosen = np.array([w @ each + p for each in limits for w, p in [contest(each, covariance)]])
    assert np.mean(limits[:, :, 0].min(axis=1) > 0) < 0.937
    assert np.mean(chosen[:, 0] > 0) == pytest.approx(0.95, abs=0.007)
    assert np.all(chosen.sum(axis=1) <= (1 + PREMIUM + 1e-12) * limits[:, 0].sum(axis=1))


def test_an_infinite_limit_loses_and_a_shared_one_is_ignored():
    finite, covariance = [1.0, 1.0], np.eye(4) * 1e-4
    assert list(contest(np.array([finite, [0.0, np.inf]]), covariance)[0]) == [1, 0]
    assert list(contest(np.array([[0.0, np.inf], finite]), covariance)[0]) == [0, 1]
    assert list(contest(np.array([[1.0, np.inf], [0.5, np.inf]]), covariance)[0]) == [0, 1]


@pytest.mark.parametrize("seed", range(4))
def test_useless_covariates_cost_at_most_the_premiums(seed):
    res = trial(seed, 150).fit(repeats=1)
    assert length(res) <= (1 + PREMIUM) ** 2 * length(res.pooled) + 1e-9


def test_strong_covariates_win_and_intervals_are_nested(tmp_path):
    res = trial(0, 1000, strength=2.5).fit(repeats=1)
    assert length(res) < 0.7 * length(res.pooled)
    lower, upper = np.array([res.conf_int(alpha).to_numpy()[0] for alpha in (0.2, 0.05, 0.01)]).T
    assert np.all(np.diff(lower) < 0) and np.all(np.diff(upper) > 0)
    res.save(tmp_path / "fit.clp")
    assert_allclose(CLPResults.load(tmp_path / "fit.clp").conf_int(), res.conf_int())


def test_a_subgroup_of_a_stratified_trial_falls_back_too():
    model = trial(1, strata="site")
    for group in model.fit(repeats=1).by(model.exog[:, 0] > 0).values():
        assert 0.5 < length(group) / length(group.pooled) < 1.02


def test_only_the_default_splits_a_small_sample_several_times():
    model = trial(2, 60, p=1)
    assert "2 x 5" in str(model.fit(folds=2).summary())
    assert "5 x 1" in str(model.fit("ols").summary())
    assert "2 x 1" in str(model.fit(folds=np.arange(60) // 30).summary())


def test_a_named_stage_keeps_its_interval_and_warns_if_it_is_clearly_wider():
    with pytest.warns(CLPWarning, match="wider than with no covariates.*'auto'"):
        res = trial(0, p=60).fit("ols")
    assert length(res) > 1.15 * length(res.pooled)
    assert "wider than" not in " ".join(str(trial(3, 2000, 2.5, 2).fit("ols").summary()).split())
