"""Quantile effects under selection, against trimming by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

from clpmodels import CLP, CLPError, CLPResults, CLPWarning, designs


def trial(n=600, digits=8, rates=(0.6, 0.8), strength=1.0):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": np.arange(n) % 2})
    y = strength * data["x"] + 0.5 * data["z"] + rng.normal(size=n)
    seen = rng.random(n) < np.take(rates, data["z"])
    return data.assign(y=y.round(digits).where(seen), s=seen)


def model(data, formula="y ~ 1", quantiles=(0.5,), monotone="increasing", **options):
    design = designs.lee(monotone=monotone, quantiles=quantiles)
    return CLP.from_formula(formula, data, treatment="z", selection="s", design=design, **options)


def trimmed(data, level, both_ways=False):
    rates = data.groupby("z")["s"].mean().to_numpy()
    always = rates.sum() - 1 if both_ways else rates.min()
    ends = []
    for z, kept in enumerate(always / rates):
        y = np.sort(data.loc[data["s"] & (data["z"] == z), "y"])
        levels = np.array([level * kept, 1 - kept + level * kept])
        ends.append(y[np.ceil(levels * len(y) - 1e-9).astype(int) - 1])
    return ends[1] - ends[0][::-1]


@pytest.mark.parametrize("digits", [8, 1, 0])
@pytest.mark.parametrize(
    ("monotone", "rates"),
    [("increasing", (0.6, 0.8)), ("auto", (0.8, 0.7)), (None, (0.85, 0.9))],
)
def test_pooled_bounds_are_those_of_trimming(digits, monotone, rates):
    data = trial(digits=digits, rates=rates)
    res = model(data, quantiles=[0.25, 0.5], monotone=monotone).fit()
    for level in (0.25, 0.5):
        expected = trimmed(data, level, monotone is None)
        assert_allclose(res.bounds.loc[f"qte[{level}]"], expected, atol=1e-9)


def test_a_table_of_shares_gives_the_same():
    data = trial(digits=0)
    table = pd.crosstab(data["y"].astype(object).fillna("unselected"), data["z"])
    found = designs.lee(quantiles=0.3).bounds(table, "qte[0.3]")
    assert_allclose(found.iloc[0], trimmed(data, 0.3))


def test_with_everyone_seen_the_error_is_that_of_two_medians():
    with pytest.warns(CLPWarning, match="is 1 in every row"):
        res = model(trial(4000, rates=(1, 1), strength=0)).fit(targets="qte[0.5]")
    se = np.sqrt(2 * np.pi / 4 * 2 / 2000)
    assert_allclose(res.bse, se, rtol=0.25)
    assert_allclose(np.ptp(res.conf_int().to_numpy()), 2 * ndtri(0.975) * se, rtol=0.25)


def test_covariates_narrow_the_bounds_and_the_fit_is_whole(tmp_path):
    res = model(trial(2000, strength=3), "y ~ x").fit(repeats=1)
    ((low, high), (pooled_low, pooled_high)) = (r.bounds.loc["qte[0.5]"] for r in (res, res.pooled))
    assert low < 0.5 < high
    assert high - low < 0.6 * (pooled_high - pooled_low)
    res.save(tmp_path / "fit.clp")
    for again in (CLPResults.load(tmp_path / "fit.clp"), pickle.loads(pickle.dumps(res))):
        assert_allclose(again.evaluate("qte[0.5]").bounds.iloc[0], [low, high])
    assert "qte[0.5]" in res.summary().as_text()
    assert "qte[0.5]" in str(res.diagnostics())


def test_what_needs_coefficients_is_refused():
    res = model(trial(digits=0)).fit()
    for call in (
        lambda: res.duals("qte[0.5]", "lower"),
        lambda: res.sensitivity("qte[0.5]"),
        lambda: res.support_function([[1.0]], targets="qte[0.5]"),
    ):
        with pytest.raises(CLPError, match="quantile effect is neither"):
            call()
    with pytest.raises(CLPError, match="no linear restriction"):
        res.model.design.restrict("qte[0.5]", at_least=0)


@pytest.mark.parametrize("options", [{"quantiles": [50]}, {"quantiles": [0.5], "bins": 4}])
def test_bad_levels_are_refused(options):
    with pytest.raises(CLPError, match="quantiles="):
        designs.lee(**options)


@pytest.mark.parametrize("support", [[0, 1, 2], [2, 1, 0]])
def test_a_tables_quantiles_are_those_of_the_numbers_in_any_stated_order(support):
    counts = pd.DataFrame([[30, 10], [10, 15], [10, 35], [50, 40]], [0, 1, 2, "unselected"])
    bounds = designs.lee(support, quantiles=0.45).bounds(counts, "qte[0.45]")
    assert bounds.to_numpy().tolist() == [[1, 2]]


def test_quantiles_need_numbers_and_rows():
    with pytest.raises(CLPError, match="quantiles= needs numbers"):
        designs.lee(["low", "high"], quantiles=0.5)
    with pytest.raises(CLPError, match="signals do not show"):
        CLP.from_signals(np.full((50, 6), 1 / 3), design=designs.lee(quantiles=0.5)).fit()
