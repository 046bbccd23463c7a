"""Cross-fitted bounds on a continuous outcome, and all that results offer on them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from clpmodels import CLPError, CLPResults, CLPWarning, Target, designs
from tests.numeric.cases import model, sample

TARGETS = {"helped": "helped", "variance": "variance", "gains": Target(lambda a, b: b - a > 0.3)}


@pytest.fixture(scope="module")
def data():
    return sample(n=3000).assign(g=lambda d: d.index // 3, old=lambda d: d["x"] > 0)


@pytest.fixture(scope="module")
def res(data):
    return model(data, covariates="x", groups="g", weights="w").fit("ridge", targets=TARGETS)


def test_the_bounds_are_those_of_the_true_laws(res):
    """Given x the outcomes are normal, 0.4 apart, with standard deviations 0.5 and 0.8."""
    grid = np.linspace(-4, 4, 4001)
    gaps = [norm.cdf(grid, 0, 0.5) - norm.cdf(grid + gain, 0.4, 0.8) for gain in (0, 0.3)]
    helped, gains = ([gap.max(), 1 + gap.min()] for gap in gaps)
    assert np.all(np.abs(res.params - [*helped, 0.3**2, 1.3**2, *gains]) < 3 * res.bse)
    assert np.all(np.ptp(res.bounds, axis=1) < np.ptp(res.pooled.bounds, axis=1) - 0.05)


def test_files_and_pickles_keep_the_exact_forms(res, tmp_path):
    res.save(tmp_path / "fit.clp")
    for copy in CLPResults.load(tmp_path / "fit.clp"), pickle.loads(pickle.dumps(res)):
        assert_allclose(copy.evaluate(list(TARGETS)).params, res.params, atol=1e-12)
        new = Target(lambda a, b: b - a <= 1)
        assert_allclose(copy.evaluate(new).params, res.evaluate(new).params, atol=1e-12)


def test_two_steps_between_the_same_knots_differ(res):
    steps = {str(v): Target(lambda a, b, v=v: b - a > v) for v in (0.3, 0.301)}
    assert res.evaluate(steps).bounds.diff().iloc[1].abs().max() > 0


def test_groups_keep_their_duals(data, res):
    parts = res.evaluate("helped").by("old")
    duals = pd.concat([part.duals("helped", "lower") for part in parts.values()]).sort_index()
    assert_allclose(duals, res.duals("helped", "lower"))
    shares = data.groupby("old")["w"].sum().to_dict()
    total = sum(shares[level] * part.params for level, part in parts.items()) / data["w"].sum()
    assert_allclose(total, res.params[["helped"]], atol=2e-3)


def test_a_folds_outcomes_do_not_reach_its_duals():
    data = sample(n=400)
    folds, swapped = np.arange(400) % 4, data.copy()
    swapped.loc[folds == 0, "y"] = data.loc[folds == 0, "y"].to_numpy()[::-1]
    first, second = (
        model(each, covariates="x")
        .fit("ols", targets="helped", folds=folds)
        .duals("helped", "lower")
        for each in (data, swapped)
    )
    assert_allclose(first[folds == 0], second[folds == 0])
    assert not np.allclose(first[folds == 1], second[folds == 1])


def test_counts_are_repeated_rows():
    data = sample("heaped", 300).assign(k=lambda d: 1 + d.index % 3)
    counted = model(data, "lee", selection="s", freq_weights="k").fit()
    repeated = model(data.loc[data.index.repeat(data["k"])], "lee", selection="s").fit()
    assert_allclose(counted.params, repeated.params)
    assert_allclose(counted.bse, repeated.bse)


def test_a_known_propensity_weights_the_rows():
    data = sample(n=300).assign(e=lambda d: 0.3 + 0.4 * (d["x"] > 0))
    data["w"] = 1 / np.where(data["z"], data["e"], 1 - data["e"])
    with pytest.warns(CLPWarning, match="known propensity"):
        known, weighted = (
            model(data, **role).fit(targets=TARGETS)
            for role in ({"propensity": "e"}, {"weights": "w"})
        )
    assert_allclose(known.params, weighted.params)


def test_a_share_among_those_above_a_threshold():
    data = sample(n=300)
    above = Target(lambda a, b: a > 0.5 and b > 0.5, per=lambda a, b: a > 0.5)
    found = model(data).fit(targets=above).params.to_numpy()
    exact = model(data.assign(y=1 * (data["y"] > 0.5))).fit(targets=above).params.to_numpy()
    assert np.all((found - exact) * [-1, 1] >= -1e-9) and np.abs(found - exact).max() < 0.2


@pytest.mark.filterwarnings("ignore:.*carry most of the variance")
def test_a_group_that_can_vanish_may_hold_the_extremes_of_both_arms():
    data = sample(n=400).assign(s=lambda d: 1 * (d.index % 5 < 2))
    data = pd.concat(
        [data, sample(n=400, seed=1).assign(s=lambda d: 1 * (d.index % 5 < 2))], ignore_index=True
    )
    res = model(data, designs.lee(monotone=None), selection="s").fit(targets="ate")
    seen = data[data["s"] == 1].groupby("z")["y"]
    assert_allclose(res.params, [seen.min()[1] - seen.max()[0], seen.max()[1] - seen.min()[0]])


def test_spec_test_finds_a_broken_order(data):
    assert model(data, designs.frechet_hoeffding(monotone=True)).fit().spec_test().pvalue > 0.05
    with pytest.warns(UserWarning, match="refute"):
        wrong = model(data, designs.frechet_hoeffding(monotone="decreasing")).fit()
    assert "P(Y<=" in wrong.spec_test().inequality
    leaky = data.assign(y=data["y"] + 3 * data["z"])
    with pytest.warns(UserWarning, match="refute"):
        model(leaky, designs.balke_pearl(monotone=True), treatment="d", instrument="z").fit()


@pytest.mark.parametrize(
    "function, message",
    [(lambda a, b: np.log(a), "NaN"), (lambda a, b: [1, 2][a], "fails at")],
)
def test_a_function_must_take_every_value(function, message, monkeypatch):
    monkeypatch.setattr("clpmodels.problem.support.KNOTS", 8)
    with pytest.raises(CLPError, match=message):
        model(sample()).fit(targets=Target(function))


def test_another_models_design_must_cover_the_outcome():
    with pytest.raises(CLPError, match="made for data from"):
        model(sample().assign(y=lambda d: 9 * d["y"]), model(sample()).design)
