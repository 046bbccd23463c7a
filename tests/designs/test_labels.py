"""Stated orders, unused levels, tables of shares, and errors that name their cause."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from clpmodels import CLP, CLPError, CLPWarning, designs


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    d = rng.integers(2, size=900)
    columns = {"d": d, "y": rng.binomial(2, 0.6 - 0.3 * d) + 1, "x": rng.normal(size=900)}
    return pd.DataFrame({**columns, "s": rng.random(900) < 0.6 + 0.2 * d, "many": range(900)})


def fit(data, y, design, targets=None, **roles):
    roles = {"treatment": "d", **roles}
    model = CLP.from_formula("y ~ 1", data.assign(y=y), design=design, **roles)
    return model.fit(targets=targets).bounds


@pytest.mark.parametrize("monotone", [None, "increasing"])
def test_a_falling_order_ranks_but_means_use_the_numbers(data, monotone):
    mirror = fit(data, -data.y, designs.frechet_hoeffding(monotone=monotone))
    mirror.loc["ate"] *= -1
    ordered = pd.Categorical(data.y, [4, 3, 2, 1], ordered=True)
    design = designs.frechet_hoeffding(monotone=monotone)
    for found in (
        fit(data, data.y, designs.frechet_hoeffding([3, 2, 1], monotone)),
        fit(data, ordered, design),
        design.bounds(pd.crosstab(ordered, data.d, dropna=False)),
    ):
        assert_allclose(found, mirror, atol=1e-12)


def test_the_best_rule_when_less_is_better():
    found = designs.luedtke_van_der_laan([1, 0]).bounds([[0.6, 0.7], [0.4, 0.3]])
    assert_allclose(found.loc[["max", "min"], "lower"], [0.6, 0.7])


def test_an_order_that_may_be_an_accident():
    for support, states in [([2, 1, 3], [2, 1, 3]), (np.array([1, 0]), [1, 0]), ({8, 1}, [1, 8])]:
        with pytest.warns(CLPWarning, match="order"):
            assert designs.frechet_hoeffding(support).states == states


def test_unused_levels(data):
    y = pd.Categorical.from_codes((data.y > 1) * 2, ["no", "unsure", "yes"], ordered=True)
    for design, targets, roles in [
        ("lee", None, {"selection": "s"}),
        ("luedtke_van_der_laan", None, {}),
        ("frechet_hoeffding", ["ate", "harmed", "always"], {}),
    ]:
        found = [fit(data, v, design, targets, **roles) for v in (y, (data.y > 1) * 1)]
        assert_allclose(*found, atol=1e-12)


def test_quantile_bins_follow_counts(data):
    data["k"] = np.where(data.x > 0.5, 5, 1)
    repeated = data.loc[data.index.repeat(data.k)].reset_index(drop=True)
    found = fit(data, data.x, designs.lee(bins=5), selection="s", freq_weights="k")
    edges = np.quantile(repeated.x[repeated.s], np.linspace(0, 1, 6), method="inverted_cdf")
    assert_allclose(found, fit(repeated, repeated.x, designs.lee(bins=edges), selection="s"))


def test_a_table_whose_control_is_second(data):
    table = pd.crosstab(data.y, data.d.map({0: "placebo", 1: "drug"}))
    with pytest.warns(CLPWarning, match="'placebo'.*column first"):
        designs.frechet_hoeffding().bounds(table)


def test_a_table_without_the_attriters(data):
    y = data.y.where(data.s)
    with pytest.warns(CLPWarning, match="no 'unselected' row"):
        designs.lee().bounds(pd.crosstab(y, data.d))
    table = pd.crosstab(y.astype(object).fillna("unselected"), data.d)
    assert_allclose(designs.lee().bounds(table), fit(data, y, "lee", selection="s"))


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: designs.lee(10), "bins=10"),
        (lambda: designs.lee("decreasing"), "monotone='decreasing'"),
        (lambda: designs.frechet_hoeffding(True), "monotone=True"),
        (lambda: designs.balke_pearl(10), "bins=10"),
        (lambda: designs.survey_response(np.arange(3)), "support="),
        (lambda: designs.heckman_pinto(10), "bins=10"),
        (lambda: designs.luedtke_van_der_laan(3), "n_arms="),
        (lambda: designs.frechet_hoeffding(bins=70, n_arms=3), r"at most 62.*arms \(3\)"),
    ],
)
def test_a_misplaced_argument(build, message):
    with pytest.raises(CLPError, match=message):
        build()


@pytest.mark.parametrize(
    "design, roles, message",
    [
        ("frechet_hoeffding", {"treatment": "x"}, "too many arms"),
        (designs.balke_pearl(bins=3), {"instrument": "x"}, "too many arms"),
        (designs.frechet_hoeffding(bins=3), {"treatment": "many"}, r"too many arms \(18\)"),
        (
            designs.balke_pearl(bins=3),
            {"treatment": "many", "instrument": "d"},
            r"too many treatments \(18\)",
        ),
    ],
)
def test_the_size_refusal_names_what_is_large(data, design, roles, message):
    with pytest.raises(CLPError, match=message) as error:
        fit(data.assign(many=data.many % 18), data.y, design, **roles)
    assert "bins=" not in str(error.value)
