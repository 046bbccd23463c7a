"""The marginal sensitivity model against a plain program in the weights, and on the fish data."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.stats import norm

from clpmodels import CLP, CLPError, CLPResults, CLPWarning, designs

COVARIATES = (
    "gender + age + income + Q('income.missing') + C(race) + education + Q('smoking.ever')"
    " + Q('smoking.now')"
)


def fit(data, odds, formula="y ~ 1", stage="auto", **given):
    design = designs.marginal_sensitivity(odds)
    return CLP.from_formula(formula, data, treatment="d", design=design, **given).fit(stage)


def unseen(y, w, odds):
    """The range of the mean of y when its weights w change by at most the factor `odds`."""
    w = np.asarray(w / w.sum())
    limits = np.column_stack([w / odds, w * odds])
    return np.array(
        [s * linprog(s * y, A_eq=[np.ones(len(y))], b_eq=[1], bounds=limits).fun for s in (1, -1)]
    )


@pytest.fixture(scope="module")
def fish(shared_data):
    data = shared_data("nhanes_fish.csv.gz")
    return data.assign(d=data["fish.level"] == "high", y=np.log2(data["o.LBXTHG"]))


@pytest.fixture(scope="module")
def confounded():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    d = rng.random(3000) < 1 / (1 + np.exp(-0.7 * x))
    return pd.DataFrame({"x": x, "d": d, "y": d + 2 * x + rng.normal(size=3000)})


@pytest.mark.filterwarnings("ignore:.*carry most of the variance")
@pytest.mark.parametrize("seed", range(6))
def test_equals_the_plain_program(seed):
    rng = np.random.default_rng(seed)
    odds, y = rng.uniform(1, 4), rng.lognormal(size=300).round(seed % 3) * 10.0 ** (2 * seed - 5)
    data = pd.DataFrame({"d": rng.random(300) < 0.4, "y": y, "w": rng.uniform(1, 3, 300)})
    arms = [data[data.d == t] for t in (0, 1)]
    share = [arm.w.sum() / data.w.sum() for arm in arms]
    seen = [np.average(arm.y, weights=arm.w) for arm in arms]
    other = [y.max() * unseen(arm.y / y.max(), arm.w, odds) for arm in arms]
    means = [share[t] * seen[t] + share[1 - t] * other[t] for t in (0, 1)]
    expected = [means[1] - means[0][::-1], seen[1] - other[0][::-1], *means]
    np.testing.assert_allclose(fit(data, odds, weights="w").bounds, expected, rtol=1e-7)


def test_fish_without_covariates(fish):
    curve = fit(fish, 1).sensitivity("ate", [1, 2, np.e])
    expected = [[2.36823, 2.36823], [1.64262, 3.09168], [1.34459, 3.40029]]
    np.testing.assert_allclose(curve[["lower", "upper"]], expected, atol=1e-5)
    assert curve.index.name == "odds"


def test_fish_is_no_wider_than_the_published_bounds(fish):
    """Zhao, Small and Bhattacharya (2019) give 1.855 and, at e, [.828, 2.843]: not sharp."""
    with pytest.warns(CLPWarning, match="Overlap is poor"):
        lower, upper = fit(fish, np.e, f"y ~ {COVARIATES}").bounds.loc["ate"]
    assert lower < 1.855 < upper < lower + 2.843 - 0.828


def test_a_normal_outcome_has_its_known_bounds(confounded):
    """Given x, the unseen mean is off by at most (Λ − 1/Λ) φ(z) at the Λ/(Λ + 1) quantile z."""
    res = fit(confounded, 2, "y ~ x")
    reach = 1.5 * norm.pdf(norm.ppf(2 / 3))
    for target in ("ate", "att"):
        np.testing.assert_allclose(res.bounds.loc[target], [1 - reach, 1 + reach], atol=0.13)
    assert res.pooled.bounds.lower["ate"] < res.bounds.lower["ate"] - 0.3


def test_even_odds_give_the_doubly_robust_estimate(confounded):
    res = fit(confounded, 1, "y ~ x", "ols")
    assert res.bounds.lower["ate"] == pytest.approx(res.bounds.upper["ate"])
    assert res.bounds.lower["ate"] == pytest.approx(1, abs=0.12)
    assert 0.035 < res.bse["ate", "lower"] < 0.05


def test_the_curve_and_its_breakdown_need_one_first_stage(confounded, tmp_path):
    res = fit(confounded, 1, "y ~ x", "ols")
    res.save(tmp_path / "odds.clp")
    res = CLPResults.load(tmp_path / "odds.clp")
    odds = res.breakdown("ate")
    assert fit(confounded, odds, "y ~ x", "ols").bounds.lower["ate"] == pytest.approx(0, abs=5e-3)
    assert 1 < res.breakdown("ate", alpha=0.05) < odds
    assert res.breakdown("ate", 1, alpha=0.01) == 1
    assert "odds" in res.plot_sensitivity("att", values=[1, 2]).axes[0].get_xlabel()
    with pytest.raises(CLPError, match="between 1"):
        res.sensitivity("ate", [0.05])


@pytest.mark.parametrize("odds", [0.5, True, "2", np.inf, np.nan])
def test_odds_below_one_are_refused(odds):
    with pytest.raises(CLPError, match="factor of one or more"):
        designs.marginal_sensitivity(odds)


def test_three_treatments_are_refused(confounded):
    with pytest.raises(CLPError, match="two treatments"):
        fit(confounded.assign(d=np.arange(3000) % 3), 2)


@pytest.mark.parametrize("propensity", [None, "logit"])
def test_few_large_clusters_do_not_flatten_the_propensity(propensity):
    """The clusters are arbitrary, so they must not move the estimate."""
    rng, n = np.random.default_rng(0), 6000
    s = rng.integers(2, size=n)
    z, y = rng.random(n) < 0.15 + 0.7 * s, rng.random(n) < 0.2 + 0.5 * s
    data = pd.DataFrame({"s": s, "z": 1 * z, "y": 1 * y, "g": rng.integers(20, size=n)})
    roles = {"treatment": "z", "design": designs.marginal_sensitivity(1), "propensity": propensity}
    apart, grouped = (
        CLP.from_formula("y ~ s", data, groups=groups, **roles).fit("none", targets="ate")
        for groups in (None, "g")
    )
    assert np.abs(grouped.params - apart.params).max() < 0.5 * apart.bse.min()
