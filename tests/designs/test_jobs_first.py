from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import clpmodels
from clpmodels import CLPError, CLPWarning, Target, datasets, designs
from clpmodels.problem.design import problem_of
from tests.designs import population

SYSTEMS = ["5x9", "5x13", "7x11", "7x25", "9x25", "11x29a", "11x29b", "11x53", "13x33"]
SYSTEMS += ["13x25", "13x45"]
SHAPES = {"sharp": (12, 15), "granular": (36, 115)}
SHAPES |= {spec: tuple(map(int, spec.rstrip("ab").split("x"))) for spec in SYSTEMS}
PUBLISHED = {
    "0n->1r": (0.055, 0.620), "1n->1r": (0.382, 0.987), "2n->1r": (0.280, 1),
    "0r->0n": (0, 0.170), "0r->1n": (0, 0.170), "0r->2n": (0, 0.154),
    "0r->1r": (0, 0.170), "0r->2u": (0.031, 0.051), "2u->1r": (0, 1),
    "take-up work": (0.167, 0.167), "take-up welfare": (0.231, 0.445), "exit welfare": (0, 0.170),
}  # fmt: skip
GRANT, LINE, TOP = 500.0, 1000.0, 2.0
EDGES = [0, 0.2, 0.4, 0.6, 0.8, 1, 1.2, 1.4, TOP]


@pytest.fixture(scope="module")
def panel():
    return datasets.simulate_jobs_first(n=1500, quarters=2, random_state=0)


@pytest.mark.parametrize("name", PUBLISHED)
def test_bounds_and_formulas_give_the_published_table(name):
    design, shares = designs.kline_tartari(), datasets.kline_tartari_shares()
    assert_allclose(design.bounds(shares, name).iloc[0], PUBLISHED[name], atol=5e-4)
    assert_allclose(design.closed_form(name).evaluate(shares), PUBLISHED[name], atol=5e-4)


def test_differences_alone_are_not_sharp():
    upper = designs.kline_tartari("5x9").bounds(datasets.kline_tartari_shares())["upper"]
    looser = {"2n->1r": 1.0739, "0r->2n": 0.1703, "0r->2u": 0.2011, "2u->1r": 8.4788}
    assert_allclose(upper[list(looser)], list(looser.values()), atol=5e-5)


@pytest.mark.filterwarnings("ignore::clpmodels.CLPWarning")
@pytest.mark.parametrize("spec", SHAPES)
def test_every_system_has_its_shape_and_keeps_every_row(spec, panel):
    design = designs.kline_tartari(spec)
    assert design.A.shape == SHAPES[spec]
    assert set(PUBLISHED) <= set(design.targets)
    model = clpmodels.CLP.from_formula(
        "granular_state ~ yremp + kidcount", panel, treatment="D", design=design, groups="id"
    )
    gains = designs.kline_tartari_gains(design, grant=GRANT, poverty_line=LINE, top=TOP)
    results = model.fit("ols", targets={"flow": "2n->1r", "gain": gains["gain[flows]"]}, folds=2)
    assert results.nobs == len(panel)
    assert np.all(np.isfinite(results.influence)) and np.all(np.isfinite(results.params))


@pytest.mark.parametrize(
    "spec, split",
    [("13x25", set()), ("13x33", {"0n", "0p"}), ("13x45", {"0n", "0p", "b6n", "b7n", "b8n"})],
)
def test_the_systems_of_thirteen_rows(spec, split):
    design, coarse = designs.kline_tartari(spec), designs.kline_tartari("13x25")
    assert {source for source, end in design.types if end == "b1p"} == split
    for (source, end), column in zip(design.types, design.A.T, strict=True):
        assert list(column) == [(row == end) - (row == source) for row in design.rows]
    moved = pd.Series(coarse.A @ np.random.default_rng(0).dirichlet(np.ones(25)), coarse.rows)
    moved["1p"] = -moved.sum()
    b = pd.DataFrame({0: 1.0, 1: 1 + moved}) / len(moved)
    flow = Target(lambda source, end: source in ("b6n", "b7n", "b8n"))
    assert_allclose(design.bounds(b, flow), coarse.bounds(b, flow), atol=1e-9)


def test_gains_at_observed_mean_earnings(panel):
    design, rows = designs.kline_tartari("11x53"), panel.set_index("granular_state")["earnings"]
    gains = partial(designs.kline_tartari_gains, design, grant=GRANT, poverty_line=LINE)
    q = problem_of(design).objectives(gains(earnings=rows, by_bin=True))
    fine, coarse = (panel.groupby(s).earnings.mean() for s in ("granular_state", "state"))
    expected = {
        "b8n->b2r": fine["b2p"] + GRANT - fine["b8n"],
        "0n->1r": coarse["1p"] + GRANT,
        "0r->b3n": fine["b3n"] - GRANT,
    }
    for flow, gain in expected.items():
        one = np.array(design.columns) == flow
        assert_allclose([q[f"gain[{flow}]"].lower, q[f"gain[{flow}]"].upper], [gain * one] * 2)
        assert q["gain[flows]"].upper[one] == pytest.approx(gain)
    means = problem_of(design).objectives(gains(earnings=fine.to_dict() | coarse.to_dict()))
    assert len(means) == 10
    assert_allclose(means["gain[flows]"].upper, q["gain[flows]"].upper)
    with pytest.raises(CLPError, match="no mean for the state '1p'"):
        gains(earnings=fine)
    with pytest.raises(CLPError, match="labelled by Jobs First states"):
        gains(earnings=panel.earnings)
    with pytest.warns(CLPWarning, match="all monthly"):
        gains(earnings=3 * rows)


def test_sub_bin_flows_sum_to_the_coarse_flow():
    objectives = problem_of(designs.kline_tartari("granular")).objectives(None)
    by_source = sum(objectives[f"b{j}n->1r"].upper for j in (6, 7, 8))
    by_both = sum(objectives[f"b{j}n->b{i}r"].upper for j in (6, 7, 8) for i in range(1, 6))
    assert_allclose([by_source, by_both], [objectives["2n->1r"].upper] * 2)


def test_refining_the_sharp_design_gives_the_granular_one():
    bins = {"1": range(1, 6), "2": range(6, 9)}
    splits = {band + w: [f"b{j}{w}" for j in bins[band]] for band in bins for w in "np"}
    refined, granular = designs.kline_tartari().refine(splits), designs.kline_tartari("granular")
    assert set(refined.types) == set(granular.types) and refined.rows == granular.rows
    b = granular.A @ np.random.default_rng(0).dirichlet(np.ones(115))
    assert_allclose(refined.bounds(b), granular.bounds(b, list(refined.targets)), atol=1e-9)


@pytest.mark.parametrize("granular, column", [(False, "state"), (True, "granular_state")])
def test_states_match_the_simulation(panel, granular, column):
    data = panel.sample(frac=1, random_state=0)
    states = designs.kline_tartari_states(
        data["earnings"], panel["welfare"], data["poverty_line"].to_numpy(), granular=granular
    )
    assert states.index.equals(data.index) and list(states) == list(data[column])


@pytest.mark.parametrize("dtype", ["float64", "float32", "Float32", "float32[pyarrow]"])
@pytest.mark.parametrize("j", range(1, 8))
def test_a_bin_includes_its_upper_edge(j, dtype):
    line = np.arange(60000, 300000, 35) / 100
    for cents, expected in [(0, j), (0.01, j + 1)]:
        earnings = pd.Series((line * j / 5 + cents).round(2)).astype(dtype)
        states = designs.kline_tartari_states(earnings, 0, line, granular=True)
        assert set(states) == {f"b{expected}n"}


def test_missing_stays_missing():
    states = designs.kline_tartari_states(
        pd.Series([0, None, 5, 0], list("abcd"), dtype="Int8"),
        pd.array([True, True, None, False], dtype="boolean"),
        [10, 10, 10, np.nan],
    )
    assert states.dropna().to_dict() == {"a": "0p"} and len(states) == 4


@pytest.mark.parametrize(
    "arguments, message",
    [
        (([-1], [0], 10), "earnings has 1 negative"),
        (([np.inf], [0], 10), "infinite"),
        ((["$1,200"], [0], 10), "must hold numbers"),
        (([1], [2], 10), "0 or 1"),
        (([1], [0], 0), "positive"),
        (([1, 2], [0], 10), "shape"),
        ((pd.Series([1]), pd.Series([0], [5]), 10), "index"),
    ],
)
def test_bad_columns(arguments, message):
    with pytest.raises(CLPError, match=message):
        designs.kline_tartari_states(*arguments)


def coefficients(design, name, **options):
    options = {"grant": GRANT, "poverty_line": LINE, "top": TOP, **options}
    target = designs.kline_tartari_gains(design, **options)[name]
    (objective,) = problem_of(design).objectives(target).values()
    return dict(zip(design.types, zip(objective.lower, objective.upper, strict=True), strict=True))


def test_gains_by_hand():
    gain = coefficients(designs.kline_tartari(), "gain")
    expected = {
        ("0n", "1p"): (500, 1500), ("0p", "0n"): (-500, -500), ("2n", "1p"): (-1500, 500),
        ("0p", "2n"): (500, 1500), ("0p", "1p"): (0, 1000), ("0p", "1n"): (-500, 500),
        ("1n", "1p"): (-500, 1500), ("0p", "2p"): (1000, 2000), ("2p", "1p"): (-2000, 0),
        ("1p", "1p"): (-1000, 1000),
    }  # fmt: skip
    assert gain == {t: expected.get(t, (0, 0)) for t in gain}


def test_the_phase_out_applies_to_truthful_reporters_only():
    design, stayer = designs.kline_tartari("granular"), ("b3p", "b3p")
    schedule = {"earnings": "midpoint", "phase_out": 0.5, "disregard": 100}
    assert_allclose(coefficients(design, "gain", **schedule)[stayer], (0, 200))
    truthful = coefficients(design, "gain", underreporting=False, **schedule)
    assert_allclose(truthful[stayer], (200, 200))
    assert_allclose(truthful["b8p", "b1p"], (-1600, -1600))


def test_gain_bounds_hold_the_true_change_in_income():
    rng, granular = np.random.default_rng(0), designs.kline_tartari("granular")
    types = [granular.types[j] for j in rng.integers(115, size=2000)]

    def earnings(state):
        j = int(state[1]) if state[0] == "b" else 0
        return LINE * rng.uniform(EDGES[j - 1], EDGES[j]) if j else 0.0

    changes, moved = [], []
    for a, b in types:
        before, after = earnings(a), earnings(b)
        low_on_welfare = a[-1] == "p" and 0 < before <= LINE
        after = before if a == b and not low_on_welfare else after
        cut = min(GRANT, 0.7 * max(before - 90, 0)) * (low_on_welfare and rng.random() < 0.6)
        changes.append(after + GRANT * (b[-1] == "p") - before - (GRANT - cut) * (a[-1] == "p"))
        moved.append(a != b and not low_on_welfare)
    b = population.matrix(types, granular.rows, tuple).mean(axis=1)
    table = pd.DataFrame(b.reshape(2, -1).T, granular.states)
    truths = {"gain": np.mean(changes), "gain[flows]": np.mean(np.multiply(changes, moved))}
    for spec in set(SHAPES) - {"7x11"}:
        design = designs.kline_tartari(spec)
        gains = designs.kline_tartari_gains(spec, grant=GRANT, poverty_line=LINE, top=TOP)
        assert ("gain" in gains) == (spec not in SYSTEMS)
        for name in set(truths) & set(gains):
            lower, upper = design.bounds(table, gains[name]).iloc[0]
            assert lower < truths[name] < upper


def test_an_open_top_bin_is_unbounded_on_one_side():
    gains = designs.kline_tartari_gains(grant=GRANT, poverty_line=LINE)
    with pytest.warns(CLPWarning, match="infinite"):
        bounds = designs.kline_tartari().bounds(datasets.kline_tartari_shares(), gains)
    assert list(np.isinf(bounds.loc["gain[2n->1r]"])) == [True, False]
    assert list(np.isinf(bounds.loc["gain[0r->2n]"])) == [False, True]
    assert np.all(np.isfinite(bounds.loc["gain[0n->1r]"]))


def test_each_household_has_its_own_grant(panel):
    design = designs.kline_tartari()
    model = clpmodels.CLP.from_formula(
        "state ~ 1", panel, treatment="D", design=design, groups="id"
    )
    gains = designs.kline_tartari_gains(design, grant="grant", poverty_line="poverty_line", top=TOP)
    objective = problem_of(design).objectives({"g": gains["gain"]}, lambda: panel.head(40))["g"]
    for i, row in panel.head(40).iloc[::8].iterrows():
        own = coefficients(design, "gain", grant=row["grant"], poverty_line=row["poverty_line"])
        assert_allclose(np.transpose([objective.lower[i], objective.upper[i]]), list(own.values()))
    assert np.all(np.isfinite(model.fit("none", targets=gains).bounds))


def test_a_constant_column_is_the_same_as_a_number(panel):
    data = panel.assign(grant=GRANT)
    model = clpmodels.CLP.from_formula(
        "state ~ yremp", data, treatment="D", design="kline_tartari", groups="id"
    )
    targets = {
        str(grant): designs.kline_tartari_gains(grant=grant, poverty_line=LINE, top=TOP)["gain"]
        for grant in (GRANT, "grant")
    }
    bounds = model.fit("ols", targets=targets).bounds
    assert_allclose(bounds.iloc[0], bounds.iloc[1])


def test_varying_gains_belong_to_their_design(panel):
    gains = designs.kline_tartari_gains("11x29a", grant="grant", poverty_line=LINE)
    with pytest.raises(CLPError, match="another design"):
        problem_of(designs.kline_tartari("11x29b")).objectives(gains, lambda: panel)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"earnings": "midpoint"}, "no midpoint"),
        ({"earnings": "mean"}, "unknown"),
        ({"top": 1.2}, "above 1.4"),
        ({"phase_out": 73}, "between 0 and 1"),
        ({"grant": -1}, "not negative"),
        ({"grant": np.ones(3)}, "name of a column"),
        ({"poverty_line": 0}, "positive"),
        ({"grant": "benefit"}, "not a column"),
        ({"design": designs.lee()}, "Jobs First states"),
    ],
)
def test_bad_schedules(options, message, panel):
    with pytest.raises(CLPError, match=message):
        gains = designs.kline_tartari_gains(**{"grant": GRANT, "poverty_line": LINE, **options})
        problem_of(designs.kline_tartari()).objectives(gains, lambda: panel)
