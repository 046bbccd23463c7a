"""Few clusters, heavy weights and rare events, each against a textbook formula."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from clpmodels import CLPWarning, designs
from clpmodels.inference.effective import Error, _Draws
from tests.estimate.cases import experiment, from_counts, model

Z = stats.norm.ppf(0.95)


def test_equal_clusters_give_welchs_interval():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(20), 15)
    data = pd.DataFrame({"g": group, "D": group < 8, "y": rng.normal(size=20)[group]})
    res = model(data, "y ~ 1", "robins", groups="g").fit(targets="ate")
    means = data.groupby("g").y.mean()
    welch = stats.ttest_ind(means[:8], means[8:], equal_var=False).confidence_interval()
    for method in ("auto", "set", "moment-inequality"):
        assert_allclose(res.conf_int(method=method).to_numpy()[0], welch)
    plain = np.sqrt(means[:8].var(ddof=0) / 8 + means[8:].var(ddof=0) / 12)
    assert_allclose(res.bse, plain)
    assert_allclose(np.ptp(res.conf_int(method="stoye")), 2 * stats.norm.ppf(0.975) * plain)


def test_leverage_and_degrees_of_freedom_match_the_matrices():
    share, count = np.array([0.3, 0.1, 0.05, 0.02]), np.array([1, 3, 6, 5])
    h = np.repeat(share, count)
    residual = np.eye(15) - h
    covariance = residual @ residual.T
    form = (h**2 / np.diag(covariance))[:, None] * covariance
    draws = _Draws(share, count.astype(float))
    assert_allclose(np.repeat(draws.kept, count), np.diag(covariance))
    assert draws.freedom == pytest.approx(np.trace(form) ** 2 / np.trace(form @ form))


@pytest.mark.parametrize("events", [0, 1, 4, 12])
def test_a_rare_cell_gets_wilsons_limit(events):
    res = from_counts([[500 - events, 350], [events, 150]]).fit(targets="harmed")
    wilson = stats.binomtest(events, 500).proportion_ci(0.9, "wilson").high
    assert res.conf_int().upper.item() == pytest.approx(wilson, rel=0.02)


@pytest.mark.parametrize("stage", ["none", "ols", "logit"])
@pytest.mark.parametrize("method", ["auto", "set", "bootstrap", "uniform", "moment-inequality"])
def test_an_empty_cell_is_not_certain(stage, method):
    data = experiment(600).eval("y = y * D")
    res = model(data, "y ~ z").fit(stage, targets="harmed")
    assert 2.5 < res.conf_int(method=method).upper.item() * (data.D == 0).sum() < 9


def test_heavy_rows_that_agree_do_not_shorten_the_interval():
    data = pd.DataFrame({"D": np.arange(800) % 2, "y": np.arange(800) % 10 < 4})
    weight = np.where(data.index.isin([5, 7, 9, 15, 17, 19]), 80.0, 1.0)
    res = model(data, "y ~ 1", weights=weight).fit(targets="always")
    own = weight[1::2]
    size, rate = own.sum() ** 2 / (own @ own), res.bounds.upper.item()
    wilson = max(np.roots([1 + Z**2 / size, -2 * rate - Z**2 / size, rate**2]))
    assert res.conf_int().upper.item() >= wilson > res.conf_int(method="stoye").upper.item() + 0.05
    assert f"{size:.1f} effective (of 400) in arm 1" in res.summary().extra_txt


def test_a_dominant_weight_warns():
    data = experiment(400)
    with pytest.warns(CLPWarning, match=r"handful of observations: 1\.0 effective"):
        res = model(data, "y ~ 1", weights=np.where(data.index == 4, 1e6, 1)).fit(targets="ate")
    assert "handful" in res.summary().extra_txt
    assert np.ptp(res.conf_int()) > 1


def test_counts_are_guarded_as_their_rows_are():
    data = experiment(40)
    rows = data.loc[data.index.repeat(data["count"])].reset_index(drop=True)
    for roles in ({"weights": "weight"}, {"weights": "weight", "groups": "cluster"}):
        counted = model(data, "y3 ~ 1", freq_weights="count", **roles).fit()
        assert_allclose(counted.conf_int(), model(rows, "y3 ~ 1", **roles).fit().conf_int())


def test_no_event_in_a_small_arm_refutes_nothing():
    design = designs.frechet_hoeffding(monotone="increasing")
    table = [[2970, 150], [30, 0]]
    score = np.sqrt(stats.chi2_contingency(table, correction=False).statistic)
    assert from_counts(table, design).fit().spec_test().statistic == pytest.approx(score, rel=0.05)


def test_an_empty_cell_counts_in_a_tie():
    """The end is the lesser of two rare rates, so a zero is twice as easy to see."""
    res = from_counts([[500, 498], [0, 2]]).fit(targets="always")
    wilson = stats.binomtest(0, 500).proportion_ci(0.95, "wilson").high
    assert res.conf_int().upper.item() == pytest.approx(wilson, rel=0.03)


def test_no_event_among_the_suspect_rows_refutes_nothing():
    """Where x is one, 30 of 1,500 controls have the event, and none of 50 treated."""
    cells = [(0, 0, 1490, 10), (0, 1, 45, 5), (1, 0, 1470, 30), (1, 1, 50, 0)]
    rows = [(x, z, y) for x, z, *counts in cells for y in (0, 1) for _ in range(counts[y])]
    data, design = (
        pd.DataFrame(rows, columns=["x", "D", "y"]),
        designs.frechet_hoeffding(monotone=True),
    )
    assert model(data, "y ~ x", design).fit("ols").spec_test().pvalue > 0.1


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.floats(0.01, 5), st.floats(1, 2), st.floats(2, 500), st.floats(0, 3), st.floats(0.1, 5))
def test_a_margin_is_never_below_the_plain_one_and_inverts(se, leverage, freedom, tilt, c):
    error = Error(se, leverage, freedom, 0.0, tilt)
    assert error.margin(c) >= c * se * (1 - 1e-12)
    assert error.statistic(error.margin(c)) == pytest.approx(c, rel=1e-6)
