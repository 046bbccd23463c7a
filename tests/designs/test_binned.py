"""Bounds through bin edges hold for the unbinned outcome."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clpmodels
from clpmodels import CLPError, CLPWarning, designs
from clpmodels.problem.design import problem_of
from tests.designs.cases import trimmed

EDGES = [-1.0, 0.0, 0.5, 2.0]
IV = {"treatment": "d", "instrument": "z"}


def people(seed, n=300):
    """Everyone is seen in both arms, so that the sample is the population."""
    rng = np.random.default_rng(seed)
    y = np.sort(rng.uniform(-1, 2, (n, 2)) ** (1 if seed else 3) % 3 - 1, axis=1)
    if seed == 2:  # outcomes at the far ends of their bins, where the bounds are reached
        bins = np.searchsorted(EDGES, y)
        y = np.column_stack([np.take(EDGES, bins[:, 0] - 1) + 1e-9, np.take(EDGES, bins[:, 1])])
    d, s = (np.sort(rng.random((n, 2)) < p, axis=1) for p in ([0.05, 0.85], 0.9))
    return y, d.astype(int), s


def bounds(design, y, d, s, **roles):
    outcome = np.take_along_axis(y, d, axis=1) if "instrument" in roles else y
    columns = {"y": outcome, "d": d, "s": s, "z": np.broadcast_to([0, 1], y.shape)}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return clpmodels.CLP.from_formula("y ~ 1", data, design=design, **roles).fit().bounds


@pytest.mark.filterwarnings("ignore::clpmodels.CLPWarning")
@pytest.mark.parametrize("binned", ["edges", "linear"])
@pytest.mark.parametrize("seed, bins", [(0, EDGES), (1, 3), (2, EDGES)])
def test_bounds_hold_the_unbinned_truth(seed, bins, binned):
    cut = {"bins": bins, "binned": binned}
    y, d, s = people(seed)
    effect, complier, seen = y[:, 1] - y[:, 0], d[:, 1] > d[:, 0], s.all(axis=1)
    responses = {"never": (0, 0), "complier": (0, 1), "always": (1, 1)}
    checks = [
        (
            designs.frechet_hoeffding(monotone=True, bins=bins),
            {"treatment": "z"},
            {"ate": effect, "helped": effect > 0, "harmed": effect < 0},
        ),
        (designs.lee(**cut), {"treatment": "z", "selection": "s"}, {"ate": effect[seen]}),
        (
            designs.balke_pearl(True, **cut),
            IV,
            {"ate": effect, "mean[0]": y[:, 0], "late": effect[complier]},
        ),
        (designs.heckman_pinto(responses, **cut), IV, {"mean[1|complier]": y[complier, 1]}),
        (
            designs.survey_response(True, **cut),
            {**IV, "selection": "s"},
            {"responding ate": effect[complier & seen]},
        ),
    ]
    for design, roles, truths in checks:
        found = bounds(design, y, d, s, **roles)
        for name, values in truths.items():
            assert (
                found.loc[name, "lower"] - 1e-9 <= values.mean() <= found.loc[name, "upper"] + 1e-9
            )


def test_the_edges_are_reached():
    y, d, s = people(2)
    with pytest.warns(CLPWarning, match="rounding alone"):
        found = bounds(designs.balke_pearl(True, bins=EDGES), y, d, s, **IV)
    effect = (y[:, 1] - y[:, 0])[d[:, 1] > d[:, 0]].mean()
    assert found.loc["late", "upper"] == pytest.approx(effect, abs=1e-7)
    assert "risk ratio" not in found.index


@pytest.mark.parametrize("seed", range(3))
def test_the_linear_reading_loses_nothing_of_an_identified_mean(seed):
    """The effect on compliers is Wald's ratio, with its standard error, however few the bins."""
    rng = np.random.default_rng(seed)
    z, kind = rng.integers(2, size=4000), rng.random(4000)
    d = (kind < 0.15 + 0.6 * z).astype(int)
    y = np.maximum(rng.normal(d + kind), 0) ** 2
    res = clpmodels.CLP.from_formula(
        "y ~ 1",
        pd.DataFrame({"y": y, "d": d, "z": z}),
        design=designs.balke_pearl(True, bins=3, binned="linear"),
        **IV,
    ).fit(targets="late")
    centred = z - z.mean()
    wald = centred @ y / (centred @ d)
    residual = y - wald * d
    assert_allclose(res.params, wald, rtol=1e-9)
    assert_allclose(res.bse, np.linalg.norm(centred * (residual - residual.mean())) / (centred @ d))


def wages(seed, n=3000):
    rng = np.random.default_rng(seed)
    z, x = rng.integers(2, size=n), rng.normal(size=n)
    s = rng.random(n) < 0.6 + 0.2 * z
    return pd.DataFrame({"z": z, "x": x, "s": s, "y": np.where(s, rng.normal(x + z), np.nan)})


def lee_model(formula, data, **cut):
    roles = {"treatment": "z", "selection": "s"}
    return clpmodels.CLP.from_formula(formula, data, design=designs.lee(**cut), **roles)


@pytest.mark.parametrize("seed", range(3))
def test_the_linear_reading_lies_between_trimming_and_the_edges(seed):
    data = wages(seed)
    lee = trimmed(data, "y", "z", "s")
    linear, edges = (
        lee_model("y ~ 1", data, bins=20, binned=binned).fit().bounds.loc["ate"]
        for binned in ("linear", "edges")
    )
    assert edges["lower"] < linear["lower"] <= lee[0] < lee[1] <= linear["upper"]
    assert linear["upper"] < edges["upper"]
    assert_allclose(linear, lee, atol=0.005)


@pytest.mark.parametrize("stage", ["auto", "logit", "logit-lasso", "boosting", "post-lasso"])
def test_the_linear_reading_with_covariates(stage, tmp_path):
    res = lee_model("y ~ x", wages(0, 1500), bins=3, binned="linear").fit(stage, folds=2)
    (low, high), (pooled_low, pooled_high) = res.bounds.loc["ate"], res.pooled.bounds.loc["ate"]
    assert low < 1 < high
    assert high - low < pooled_high - pooled_low
    res.save(tmp_path / "lee.clp")
    summary = clpmodels.CLPResults.load(tmp_path / "lee.clp").summary().as_text()
    assert summary == res.summary().as_text()
    assert "means of the unbinned outcome" in " ".join(summary.split())


def test_the_linear_reading_does_not_say_who_is_harmed():
    with pytest.raises(CLPError, match="not who is harmed"):
        designs.frechet_hoeffding(bins=4, binned="linear")


@pytest.mark.parametrize("binned, values", [("midpoint", [-0.5, 0.25, 1.25]), ("index", [0, 1, 2])])
def test_other_readings_replace_the_outcome(binned, values):
    counts = [[30, 10], [20, 30], [10, 40], [40, 20]]
    found = designs.lee(bins=EDGES, binned=binned).bounds(counts)
    assert_allclose(found, designs.lee(values).bounds(counts))


def test_an_open_bin_leaves_the_effect_unbounded():
    with pytest.warns(CLPWarning, match="infinite"):
        found = designs.lee(bins=[0, 1, np.inf]).bounds([[3, 2], [2, 4], [5, 4]])
    assert_allclose(found, [[-np.inf, np.inf], [0.5, 0.5]])


def test_a_binned_table_shows_its_treatments():
    table = pd.DataFrame(1, pd.MultiIndex.from_product([[0, 1, 2], [0, 1]]), [0, 1])
    found = designs.balke_pearl(bins=[0, 1, 2]).bounds(table, "mean[2]")
    assert_allclose(found.loc["mean[2]"], [1 / 6, 11 / 6])


def test_monotonicity_may_fail_within_a_bin():
    """Sensitivity analysis must count those who are harmed but stay in their bin."""
    design = designs.frechet_hoeffding(monotone=True, bins=[0, 1, 2])
    harmed, wider = (
        problem_of(design).objectives("harmed")["harmed"].wider,
        problem_of(design).wider,
    )
    hidden = [j for j, t in enumerate(wider.types) if t not in design.types and t[0] == t[1]]
    assert_allclose(wider.A.toarray()[:, hidden].T, [[1, 0, 1, 0], [0, 1, 0, 1]])
    assert_allclose(harmed.upper[hidden], 1)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"bins": 1}, "too few"),
        ({"bins": [0, 1]}, "three or more rising edges"),
        ({"bins": [0, 2, 1]}, "three or more rising edges"),
        ({"bins": 2.5}, "whole number"),
        ({"bins": 3, "support": [0, 1]}, "one of them"),
        ({"bins": 3, "binned": "mean"}, "unknown"),
        ({"bins": [0, 1, np.inf], "binned": "midpoint"}, "infinite edge"),
        ({"bins": [0, 1, np.inf], "binned": "linear"}, "infinite edge"),
    ],
)
def test_bad_bins(arguments, message):
    with pytest.raises(CLPError, match=message):
        designs.lee(**arguments)
