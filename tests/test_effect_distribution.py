"""The distribution of the effect, against Makarov's formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from clpmodels import CLP, CLPError, CLPResults, CLPWarning, Target, designs


def trial(n=400, arms=2, digits=0):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": np.arange(n) % arms})
    y = data["x"] + 0.5 * data["z"] + 0.5 * rng.normal(size=n)
    return data.assign(y=y.clip(-2, 3).round(digits), s=rng.random(n) < 0.7 + 0.15 * data["z"])


def fit(data, formula="y ~ 1", design="frechet_hoeffding", **options):
    return CLP.from_formula(formula, data, treatment="z", design=design, **options).fit("ols")


def makarov(data, value, arm=1):
    y0, y1 = (data.loc[data["z"] == z, "y"].to_numpy() for z in (0, arm))
    y0 = (y0 + value).round(12)
    cuts = np.union1d(y0, y1)[:, None]
    lower = np.max(np.mean(y1 <= cuts, axis=1) - np.mean(y0 < cuts, axis=1))
    upper = 1 + np.min(np.mean(y1 <= cuts, axis=1) - np.mean(y0 <= cuts, axis=1))
    return max(lower, 0), min(upper, 1)


@pytest.mark.parametrize("scale", [1, 0.1, 50])
def test_pooled_bounds_are_makarovs(scale):
    data = trial()
    data["y"] = (data["y"] * scale).round(6)
    table = fit(data).effect_distribution()
    assert 0 in table.index
    assert_allclose(table[["lower", "upper"]], [makarov(data, v) for v in table.index], atol=1e-9)


def test_the_band_rises_and_holds_the_bounds():
    res = fit(trial(), "y ~ x")
    table = res.effect_distribution()
    assert list(table.index) == [-4, -3, -2, -1, 0, 1, 2, 3, 4]
    assert (table.diff().iloc[1:] >= 0).all(axis=None)
    assert (np.diff(table[["ci_lower", "lower", "upper", "ci_upper"]]) >= 0).all()
    alone = res.evaluate({"no gain": Target(lambda y0, y1: y1 <= y0)})
    assert_allclose(table.loc[0, ["lower", "upper"]], alone.bounds.iloc[0])
    assert table.loc[0, "ci_lower"] < alone.conf_int().iloc[0, 0]


def test_values_keep_their_order_and_survive_saving(tmp_path):
    res = fit(trial(), "y ~ x")
    res.save(tmp_path / "fit.clp")
    table = CLPResults.load(tmp_path / "fit.clp").effect_distribution([1, -1, 1])
    assert_allclose(table, res.effect_distribution([-1, 1]).loc[[1, -1, 1]])


def test_under_selection_the_share_is_of_the_always_selected():
    res = fit(trial(), design=designs.lee(), selection="s")
    assert_allclose(res.effect_distribution([-6, 5])[["lower", "upper"]], [[0, 0], [1, 1]])


def test_bins_hold_the_unbinned_bounds():
    data = trial(digits=3)
    table = fit(data, design=designs.frechet_hoeffding(bins=5)).effect_distribution([0, 0.5])
    lower, upper = np.transpose([makarov(data, v) for v in table.index])
    assert (table["lower"] <= lower).all()
    assert (table["upper"] >= upper).all()


def test_three_arms_need_a_choice():
    data = trial(arms=3)
    res = fit(data)
    assert_allclose(res.effect_distribution(1, arm=2).iloc[0, :2], makarov(data, 1, 2))
    with pytest.raises(CLPError, match="from 1 to 2"):
        res.effect_distribution()


def test_bad_requests_are_refused():
    data = trial()
    with pytest.raises(CLPError, match="values"):
        fit(data).effect_distribution([])
    labels = pd.Categorical(np.where(data["y"] > 0, "well", "ill"), ordered=True)
    with pytest.raises(CLPError, match="no size"):
        fit(data.assign(y=labels)).effect_distribution()


def test_the_plot_draws_steps_beside_the_pooled_bounds():
    plt = pytest.importorskip("matplotlib.pyplot")
    res = fit(trial(), "y ~ x")
    figure = res.plot_effect_distribution([0, 1, 2])
    lower, upper, pooled, _ = figure.axes[0].lines
    table = res.effect_distribution([0, 1, 2])
    assert_allclose(lower.get_ydata(), table["lower"].iloc[[0, 0, 1, 1]])
    assert_allclose(upper.get_ydata(), table["upper"].iloc[[1, 1, 2, 2]])
    assert pooled.get_label() == "Pooled"
    plt.close(figure)


def test_an_infinite_limit_is_refused():
    data = trial().assign(d=lambda d: 1 * d["s"])
    design = designs.balke_pearl(limits=(-np.inf, np.inf))
    with pytest.warns(CLPWarning, match="is infinite"):
        res = CLP.from_formula("y ~ 1", data, treatment="d", instrument="z", design=design).fit()
    with pytest.raises(CLPError, match="finite limits"):
        res.effect_distribution([-10])


def test_the_band_allows_for_a_direction_of_selection_in_doubt():
    data = trial().assign(s=np.arange(400) % 7 > 1)
    res = fit(data, "y ~ x", designs.lee(monotone="auto"), selection="s")

    def both(*states):
        return "unselected" not in states

    own = res.evaluate({"share": Target(lambda a, b: both(a, b) and b <= a, both)})
    band = res.effect_distribution([0])[["ci_lower", "ci_upper"]]
    assert_allclose(band, own.conf_int(method="set"), atol=0.01)
