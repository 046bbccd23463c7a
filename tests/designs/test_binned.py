"""Bounds through bin edges hold for the unbinned outcome."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clpmodels
from clpmodels import CLPError, CLPWarning, designs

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
@pytest.mark.parametrize("seed, bins", [(0, EDGES), (1, 3), (2, EDGES)])
def test_bounds_hold_the_unbinned_truth(seed, bins):
    y, d, s = people(seed)
    effect, complier, seen = y[:, 1] - y[:, 0], d[:, 1] > d[:, 0], s.all(axis=1)
    responses = {"never": (0, 0), "complier": (0, 1), "always": (1, 1)}
    checks = [
        (
            designs.frechet_hoeffding(monotone=True, bins=bins),
            {"treatment": "z"},
            {"ate": effect, "helped": effect > 0, "harmed": effect < 0},
        ),
        (designs.lee(bins=bins), {"treatment": "z", "selection": "s"}, {"ate": effect[seen]}),
        (
            designs.balke_pearl(True, bins=bins),
            IV,
            {"ate": effect, "mean[0]": y[:, 0], "late": effect[complier]},
        ),
        (designs.heckman_pinto(responses, bins=bins), IV, {"mean[1|complier]": y[complier, 1]}),
        (
            designs.survey_response(True, bins=bins),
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
    found = bounds(designs.balke_pearl(True, bins=EDGES), y, d, s, **IV)
    effect = (y[:, 1] - y[:, 0])[d[:, 1] > d[:, 0]].mean()
    assert found.loc["late", "upper"] == pytest.approx(effect, abs=1e-7)
    assert "risk ratio" not in found.index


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
    harmed, wider = design._objectives("harmed")["harmed"].wider, design._wider
    hidden = [j for j, t in enumerate(wider.types) if t not in design.types and t[0] == t[1]]
    assert_allclose(wider.A[:, hidden].T, [[1, 0, 1, 0], [0, 1, 0, 1]])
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
        ({"bins": [0, 1, np.inf], "binned": "midpoint"}, "no midpoint"),
    ],
)
def test_bad_bins(arguments, message):
    with pytest.raises(CLPError, match=message):
        designs.lee(**arguments)
