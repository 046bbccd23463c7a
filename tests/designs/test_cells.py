"""Bounds from the shares within a few cells, which for Lee's design are his tightening."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from clpmodels import CLP, CLPError, CLPResults, CLPWarning, Design, designs

pytestmark = pytest.mark.filterwarnings("ignore:.*(against|wider than|direction|cross)")


def trial(n=1200, seed=0, gaps=(0.1, 0.2, 0.3), digits=9):
    rng = np.random.default_rng(seed)
    g, d = rng.integers(0, 3, n), rng.integers(0, 2, n)
    s = rng.random(n) < 0.45 + 0.1 * g + np.take(gaps, g) * (d - 0.5)
    y = (2 * g + d + rng.normal(size=n)).round(digits)
    return pd.DataFrame({"g": g, "d": d, "s": s, "y": np.where(s, y, np.nan)}).assign(
        w=rng.uniform(0.5, 2, n), one=1.0
    )


def lee(data, formula="y ~ C(g)", monotone="auto", **options):
    design = designs.lee(monotone=monotone)
    return CLP.from_formula(formula, data, treatment="d", selection="s", design=design, **options)


def top_mean(y, w, share):
    """The mean of the top share of the weight. The marginal value makes up the amount."""
    order = np.argsort(-y)
    y, w, wanted = y[order], w[order], share * w.sum()
    last = min(np.searchsorted(np.cumsum(w), wanted), len(y) - 1)
    return (y[:last] @ w[:last] + y[last] * (wanted - w[:last].sum())) / wanted


def tightened(data, w):
    """Proposition 1b of Lee (2009): the cells' trimmed means, weighted as the untrimmed arm is."""

    def rate(rows):
        return np.average(rows["s"], weights=rows[w])

    more = int(rate(data[data["d"] == 1]) > rate(data[data["d"] == 0]))
    means, sizes = [], []
    for _, cell in data.groupby("g"):
        trimmed, whole = cell[cell["d"] == more], cell[cell["d"] != more]
        y, weight = trimmed.loc[trimmed["s"], ["y", w]].to_numpy().T
        kept = rate(whole) / rate(trimmed)
        means.append([-top_mean(-y, weight, kept), top_mean(y, weight, kept)])
        sizes.append(whole.loc[whole["s"], w].sum())
    other = data[(data["d"] != more) & data["s"]]
    bounds = np.average(means, axis=0, weights=sizes) - np.average(other["y"], weights=other[w])
    return bounds if more else -bounds[::-1]


@pytest.mark.parametrize("w", ["one", "w"])
@pytest.mark.parametrize(
    "options",
    [{}, {"digits": 0}, {"gaps": (-0.1, -0.2, -0.3)}, {"gaps": (-0.08, 0.2, 0.3)}],
    ids=["plain", "tied values", "control trimmed", "one cell reversed"],
)
def test_lee_in_cells_is_his_tightening(options, w):
    data = trial(**options)
    res = lee(data, weights=w).fit("cells", targets="ate")
    assert_allclose(res.bounds.loc["ate"], tightened(data, w), atol=1e-9)
    assert_allclose(res.pooled.bounds.loc["ate"], tightened(data.assign(g=0), w), atol=1e-9)


def test_its_standard_errors_are_the_jackknifes():
    data = trial(900)
    res = lee(data, groups=np.arange(900) // 3).fit("cells", targets="ate")
    group = np.arange(900) // 9
    left_out = np.array([tightened(data[group != i], "one") for i in range(100)])
    plain = lee(data, groups=group).fit("cells", targets="ate")
    assert_allclose(plain.bse, np.sqrt(99 * left_out.var(axis=0)), rtol=0.08)
    assert_allclose(res.params, plain.params)


def test_the_always_selected_share_has_the_error_of_the_untrimmed_arms_rate():
    res = lee(trial(600), monotone="increasing", weights="w").fit(
        "cells", targets="always selected"
    )
    assert_allclose(res.params, res.pooled.params)
    assert_allclose(res.bse, res.pooled.bse)
    assert_allclose(res.conf_int(), res.pooled.conf_int())
    band = res.support_function([[1]], targets="always selected")
    assert_allclose(band["bse"], res.bse.iloc[0])


def test_any_design_is_the_mean_of_its_cells():
    data = trial().assign(y=lambda d: d["s"] * 1)
    model = CLP.from_formula("y ~ C(g)", data, treatment="d", design="frechet_hoeffding")
    res = model.fit("cells", targets="helped")
    rates, sizes = data.pivot_table("y", "g", "d"), data["g"].value_counts(normalize=True)
    lower, upper = (rates[1] - rates[0]).clip(0), np.minimum(rates[1], 1 - rates[0])
    assert_allclose(res.bounds.loc["helped"], [lower @ sizes, upper @ sizes])
    assert_allclose(res.fittedvalues["helped", "upper"], upper[data["g"]])
    assert_allclose(res.by("g")[1].bounds.loc["helped"], [lower[1], upper[1]])


def test_an_observational_design_takes_its_propensity_from_the_cells():
    data = trial().dropna().assign(d=lambda d: (d["w"] < 1 + 0.3 * d["g"]) * 1)
    design = designs.marginal_sensitivity(1.0)
    res = CLP.from_formula("y ~ C(g)", data, treatment="d", design=design).fit(
        "cells", targets="ate"
    )
    means, sizes = data.pivot_table("y", "g", "d"), data["g"].value_counts(normalize=True)
    assert_allclose(res.bounds.loc["ate"], (means[1] - means[0]) @ sizes)


def test_the_results_do_all_that_others_do(tmp_path):
    res = lee(trial()).fit("cells", targets="ate")
    assert "cells" in str(res.summary()) and "cells" in res.methods()
    assert "cross-fit" not in res.methods()
    assert res.spec_test().pvalue > 0.5
    curve = res.sensitivity("ate", [0, 0.02])
    assert curve["upper"].is_monotonic_increasing and curve["upper"].is_unique
    res.save(tmp_path / "cells")
    loaded = CLPResults.load(tmp_path / "cells")
    assert_allclose(loaded.conf_int(), res.conf_int())
    assert_allclose(loaded.evaluate("ate").bounds, res.bounds)
    with pytest.raises(CLPError, match="first stage"):
        res.rule("ate", "upper")


def test_cells_that_cannot_serve():
    data = trial()
    with pytest.raises(CLPError, match="'w' has the most values.*qcut"):
        lee(data, "y ~ C(g) + w").fit("cells")
    with pytest.raises(CLPError, match="arm 0 has 0 where g = 2"):
        lee(data[(data["g"] < 2) | (data["d"] == 1)], "y ~ g").fit("cells")
    with pytest.raises(CLPError, match="Leave out folds"):
        lee(data).fit("cells", folds=3)
    with pytest.warns(CLPWarning, match="observations an arm"):
        lee(trial(90, gaps=(0.4, 0.4, 0.4))).fit("cells")


def test_the_limit_undoes_the_bias_of_ties_however_many_cells_there_are():
    """The lesser of two equal shares is too low by 0.56 standard errors, in every cell alike."""
    index = pd.MultiIndex.from_product([range(25), [0, 1], [0, 1]], names=["g", "d", "y"])
    data = index.to_frame(index=False).assign(n=200)
    roles = {"treatment": "d", "design": "frechet_hoeffding", "freq_weights": "n"}
    results = CLP.from_formula("y ~ C(g)", data, **roles).fit("cells", targets="always")
    upper = results.conf_int_details().loc["always", "upper"]
    added = upper["limit"] - upper["bound"] - 1.645 * upper["bse"]
    assert added / np.sqrt(0.25 / 400) == pytest.approx(0.56, abs=0.05)


def test_every_limit_allows_for_the_ties_in_cells():
    index = pd.MultiIndex.from_product([range(4), [0, 1], [0, 1]], names=["g", "Z", "Y"])
    data, graph = index.to_frame(index=False).assign(n=200), Design.from_dag("Z -> Y")
    targets = {
        given: graph.query("Y(Z=1) < Y(Z=0)", given=given or None) for given in ("", "Z = 1")
    }
    model = CLP.from_formula("Y ~ C(g)", data, treatment="Z", design=graph, freq_weights="n")
    res = model.fit("cells", targets={"all": targets[""], "treated": targets["Z = 1"]})
    limits = res.conf_int()["upper"]
    assert limits["treated"] == pytest.approx(limits["all"], abs=1e-3)
    assert res.support_function([[1]], targets="all")["upper"][0] > limits["all"]


def test_a_quantile_allows_for_the_ties_in_cells():
    data, design = trial(300, gaps=(0.05, 0.05, 0.05)), designs.lee(quantiles=[0.15])
    model = CLP.from_formula("y ~ C(g)", data, treatment="d", selection="s", design=design)
    res = model.fit("cells", targets=list(model.design.targets)[-1])
    assert "tied vertices" in res.conf_int_details()["corrections"].iloc[1]


def test_a_curve_allows_for_the_ties_in_cells():
    """In every cell, just as many are trimmed as have the lower outcome."""
    index = pd.MultiIndex.from_product([range(6), *[[0, 1]] * 3], names=["g", "d", "s", "y"])
    data = index.to_frame(index=False).assign(n=[15, 15, 15, 15, 10, 10, 10, 30] * 6)
    res = lee(data, monotone="increasing", freq_weights="n").fit("cells", targets="ate")
    own, pooled = (each.sensitivity("ate", [0.1]) for each in (res, res.pooled))
    assert_allclose(own["upper"], pooled["upper"])
    assert (own["ci_upper"] - pooled["ci_upper"]).item() > 0.04


def test_a_projection_on_lees_cells_gives_each_cell_its_own_share():
    rng, n = np.random.default_rng(0), 600
    data = pd.DataFrame({"c": rng.integers(3, size=n), "d": rng.integers(2, size=n)})
    data = data.assign(s=rng.random(n) < 0.5 + 0.1 * data.c + 0.2 * data.d, y=np.arange(n) % 2)
    model = CLP.from_formula("y ~ C(c)", data, treatment="d", selection="s", design="lee")
    projection = model.fit("cells").project("C(c) - 1", targets="always selected")
    rates = data[data.d == 0].groupby("c").s.mean()
    np.testing.assert_allclose(projection.params, np.column_stack([rates, rates]))
