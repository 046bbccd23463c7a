"""Graphs and queries, against presets, published bounds and plain linear programs."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from clpmodels import CLP, CLPError, CLPResults, CLPWarning, Design, designs
from tests.designs import population

INSTRUMENT = "Z -> D, D -> Y, U -> D, U -> Y"
MEDIATOR = "D -> M, D -> Y, M -> Y, U -> M, U -> Y"
ATE = "Y(D=1) - Y(D=0)"
# Duarte, Finkelstein, Knox, Mummolo and Shpitser (2024): rows (d, y), and a column for each z.
JOINT = np.array([[66352, 31230, 376667, 175748], [62783, 198270, 21429, 67521]]).T / 1e6


def ends(design, shares, text, given=None):
    return design.bounds(shares, design.query(text, given)).to_numpy()[0]


def test_the_instrument_graph_is_balke_pearl():
    graph, preset = Design.from_dag(INSTRUMENT, unobserved="U"), designs.balke_pearl()
    assert (graph.rows, graph.columns, graph.types) == (preset.rows, preset.columns, preset.types)
    np.testing.assert_array_equal(graph.A, preset.A)
    assert graph.closed_form(graph.query(ATE)).text == preset.closed_form("ate").text
    vitamin_a = [[74, 34], [11514, 2385], [0, 12], [0, 9663]]
    np.testing.assert_allclose(ends(graph, vitamin_a, ATE), [-0.1946, 0.0054], atol=5e-5)


@pytest.mark.parametrize(
    ("text", "query", "expected"),
    [
        (INSTRUMENT, ATE, ["-.5502", "-.1460"]),
        (INSTRUMENT + ", Z -> Y", ATE, ["-.6276", ".3724"]),
        (MEDIATOR, "Y(D=1, M=M(D=0)) - Y(D=0)", ["-.27564", ".68157"]),
        (MEDIATOR, "Y(D=1, M=0) - Y(D=0, M=0)", ["-.33144", ".77258"]),
    ],
)
def test_the_instrument_example_of_autobounds(text, query, expected):
    digits = len(expected[1].partition(".")[2])
    found = ends(Design.from_dag(text), JOINT, query)
    assert found.round(digits).tolist() == list(map(float, expected))


def test_the_measurement_example_of_autobounds():
    graph = Design.from_dag("X -> Y -> S, U -> Y, U -> S", unobserved=["U", "Y"])
    design = graph.restrict(graph.query("S(Y=0) > S(Y=1)"), at_most=0)
    shares = [[0.296433, 0.201237], [0.203864, 0.298466]]
    np.testing.assert_allclose(ends(design, shares, "Y(X=1) - Y(X=0)"), [-0.6204, 1], atol=5e-5)


@pytest.mark.filterwarnings("ignore::clpmodels.CLPWarning")
def test_the_persuasion_rate():
    """Jun and Lee (2023), on the newspapers of Gerber, Karlan and Bergan (2009)."""
    design = Design.from_dag(INSTRUMENT)
    for falls in ("D(Z=0) > D(Z=1)", "Y(D=0) > Y(D=1)"):
        design = design.restrict(design.query(falls), at_most=0)
    counts = pd.DataFrame(product((0, 1), repeat=3), columns=["Z", "D", "Y"])
    counts["n"] = [162, 46, 130, 77, 94, 31, 93, 68]
    model = CLP.from_formula("D + Y ~ 1", counts, treatment="Z", freq_weights="n", design=design)
    res = model.fit(targets=design.query("Y(D=1)", given="Y(D=0) = 0"))
    np.testing.assert_allclose(res.bounds, [[0.07073, 0.63429]], atol=5e-6)


def test_two_instruments_and_a_ternary_outcome_equal_a_plain_program():
    design = Design.from_dag("A -> D <- B; D -> Y; D <-> Y", states={"Y": [0, 2, 5]})
    types = list(product(product((0, 1), repeat=4), product((0, 2, 5), repeat=2)))
    cells = list(product(range(4), product((0, 1), (0, 2, 5))))
    A = population.matrix(types, cells, lambda t: [(d, t[1][d]) for d in t[0]])
    rng, e = np.random.default_rng(0), np.array([0.1, 0.2, 0.3, 0.4])
    b = A @ rng.dirichlet(np.full(len(types), 0.05))
    gain, D = np.array([y[1] - y[0] for _, y in types]), np.array([d for d, _ in types])
    helped_by_a = (D[:, 2] > D[:, 0]) * 1.0
    cases = {
        (ATE, None): (gain, None),
        ("Y(D=1) >= Y(D=0) + 3 or not Y(D=1) != 0", None): (
            [y[1] - y[0] >= 3 or y[1] == 0 for _, y in types],
            None,
        ),
        (ATE, "D(A=1, B=0) = 1 & D(A=0, B=0) = 0"): (gain * helped_by_a, helped_by_a),
        (ATE, "D = 1"): (gain * (D @ e), D @ e),
        ("D(A=1) - D(A=0)", None): (0.4 * (D[:, 2] - D[:, 0]) + 0.6 * (D[:, 3] - D[:, 1]), None),
        ("Y(D=1)", "A = 1, D = 0"): (
            [y[1] for _, y in types] * ((1 - D[:, 2:]) @ e[2:]),
            (1 - D[:, 2:]) @ e[2:],
        ),
    }
    for (text, given), (q, per) in cases.items():
        found = ends(design, b.reshape(4, -1).T * e, text, given)
        np.testing.assert_allclose(found, population.bounds(A, b, q, per=per), atol=1e-7)


@pytest.fixture(scope="module")
def trial():
    rng, n = np.random.default_rng(0), 2000
    data = pd.DataFrame({"x": rng.normal(size=n), "W": rng.integers(0, 2, n)})
    data["e"] = 1 / (1 + np.exp(-data.x))
    data["Z"], data["V"] = ((rng.random(n) < p) * 1 for p in (0.4, data.e))
    u = rng.normal(size=n)
    data["D"] = (u + data.Z + data.V > 1) * 1
    return data.assign(Y=(u + data.D + data.x + rng.normal(size=n) > 0.5) * 1)


def test_a_fit_is_balke_pearls_however_the_columns_are_given(trial, tmp_path):
    graph = Design.from_dag(INSTRUMENT)
    roles = {"treatment": "D", "instrument": "Z"}
    preset = CLP.from_formula("Y ~ x", trial, design="balke_pearl", **roles).fit("ols")
    for left, given in (("Y + D", {"treatment": "Z"}), ("Y", roles), ("D + Z + I(Y > 0)", {})):
        model = CLP.from_formula(f"{left} ~ x", trial, design=graph, **given)
        res = model.fit("ols", targets={"ate": graph.query(ATE)})
        np.testing.assert_allclose(res.conf_int(), preset.conf_int().loc[["ate"]])
    res.save(tmp_path / "fit.clp")
    loaded = CLPResults.load(tmp_path / "fit.clp").evaluate(graph.query("Y(D=1)"))
    np.testing.assert_allclose(loaded.bounds, preset.bounds.loc[["mean[1]"]])
    with pytest.warns(CLPWarning, match="D is 'a', Y is 'b'"):
        CLP.from_formula(
            "a + b ~ 1", trial.assign(a=trial.D, b=trial.Y), treatment="Z", design=graph
        )


@pytest.mark.parametrize(
    ("text", "right", "roles"),
    [
        ("D -> Y, U -> D, U -> Y", "x", {}),
        (INSTRUMENT + ", Z -> Y", "1", {"treatment": "Z"}),
        (INSTRUMENT + ", Z -> Y", "x", {"treatment": "Z"}),
        ("V -> D, V -> Y, D -> Y, U -> D, U -> Y", "x", {"treatment": "V", "propensity": "logit"}),
    ],
)
def test_the_worst_case_has_the_error_of_a_mean(trial, text, right, roles):
    """With no exclusion each end is the mean of a function of D and Y, whatever the arms' sizes."""
    graph = Design.from_dag(text)
    model = CLP.from_formula(f"D + Y ~ {right}", trial, design=graph, **roles)
    res = model.fit("logit", targets=graph.query(ATE))
    upper = 1.0 * (trial.D == trial.Y)
    np.testing.assert_allclose(res.bounds, [[upper.mean() - 1, upper.mean()]], atol=1e-7)
    np.testing.assert_allclose(res.bse, upper.std(ddof=0) / np.sqrt(len(upper)), rtol=1e-4)


def test_a_condition_on_the_seen_treatment(trial, tmp_path):
    graph = Design.from_dag("Z -> D <- W, D -> Y, D <-> Y")
    model = CLP.from_formula("W + D + Y ~ 1", trial, treatment="Z", design=graph)
    res = model.fit(
        targets={"seen": graph.query("Y(D=1)", "D = 1"), "att": graph.query(ATE, "D=1")}
    )
    seen = trial.Y[trial.D == 1]
    np.testing.assert_allclose(res.bounds.loc["seen"], seen.mean())
    np.testing.assert_allclose(res.bse["seen"], seen.std(ddof=0) / np.sqrt(len(seen)), rtol=1e-3)
    res.save(tmp_path / "fit.clp")
    again = CLPResults.load(tmp_path / "fit.clp").evaluate("seen")
    np.testing.assert_allclose(again.params, res.params[["seen"]])


def test_propensities_that_vary_among_three_arms(trial):
    """The mean of the natural outcome is the sample's, whatever the propensities are."""
    graph = Design.from_dag("V -> Y", states={"V": [0, 1, 2]})
    data = trial.assign(V=trial.V + trial.W)
    model = CLP.from_formula("Y ~ x", data, treatment="V", propensity="logit", design=graph)
    res = model.fit("logit", targets=graph.query("Y", given="V > 0"))
    seen = data.Y[data.V > 0]
    np.testing.assert_allclose(res.bounds, seen.mean())
    np.testing.assert_allclose(res.bse, seen.std(ddof=0) / np.sqrt(len(seen)), rtol=1e-6)


def test_labels():
    graph = Design.from_dag(INSTRUMENT, states={"D": ["home", "school"], "Y": ["low", "high"]})
    found = ends(graph, JOINT, "Y(D='school') > Y(D='home')", "D(Z=0) == 'school'")
    expected = ends(Design.from_dag(INSTRUMENT), JOINT, "Y(D=1) > Y(D=0)", "D(Z=0)")
    np.testing.assert_allclose(found, expected)
    with pytest.raises(CLPError, match="computes with the labels"):
        graph.query("Y(D='school') - Y(D='home')")


def test_labelled_arms(trial):
    graph = Design.from_dag(INSTRUMENT)

    def take_up(data, **roles):
        model = CLP.from_formula("D + Y ~ 1", data, treatment="Z", design=graph, **roles)
        return model.fit(targets=graph.query("D(Z=1)")).bounds.lower.item()

    expected = pytest.approx(trial.D[trial.Z == 1].mean())
    labels = pd.Categorical.from_codes(1 - trial.Z, ["offer", "wait"], ordered=True)
    for column in (labels, labels.astype(str)):
        assert take_up(trial.assign(Z=column), arms=["wait", "offer"]) == expected
    with pytest.raises(CLPError, match="Leave arms= out"):
        take_up(trial, arms=[1, 0])


def test_a_table_is_read_by_its_names(trial):
    graph = Design.from_dag(INSTRUMENT)
    tables = [pd.crosstab([trial[a], trial[b]], trial.Z) for a, b in ("DY", "YD")]
    np.testing.assert_array_equal(*(ends(graph, table, ATE) for table in tables))
    with pytest.raises(CLPError, match="how many are in each arm"):
        ends(graph, JOINT / JOINT.sum(axis=0), ATE, "D = 1")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("A -> B, B -> C, C -> A", {}, "cycle, A -> B -> C -> A"),
        ("A -> A", {}, "cycle"),
        ("A -> B C", {}, "Cannot read the edge"),
        (INSTRUMENT, {"unobserved": "V"}, "unknown node 'V'"),
        (INSTRUMENT, {"states": {"y": [0, 1]}}, "unknown node 'y'"),
        (INSTRUMENT, {"states": {"Y": 3}}, "two or more different values"),
        ("D -> M -> Y, U -> D, U -> Y", {}, "not a linear one: the edge D -> M.*U -> M added"),
        ("A -> B -> C, A <- U -> B, B <- V -> C", {"unobserved": "U V"}, "the edge V -> C"),
        ("X -> Y -> S", {"unobserved": "Y"}, "not a linear one.*Y -> S"),
        (INSTRUMENT, {"states": {"D": range(9), "Y": range(900)}}, "too large.*node 'Y'"),
        (", ".join(f"A{i} -> Y" for i in range(200)), {}, "too large.*node 'Y'"),
    ],
)
def test_graphs_that_are_refused(text, options, message):
    with pytest.raises(CLPError, match=message):
        Design.from_dag(text, **options)


@pytest.mark.parametrize(
    ("text", "given", "message"),
    [
        ("Y(T=1)", None, "Unknown node 'T'"),
        ("Y(U=1)", None, "a confounder has none"),
        ("Y(D=2)", None, "gives D the value 2"),
        ("Y(D=1) == 2", None, "gives Y the value 2"),
        ("Y(1)", None, "Name each node"),
        ("Y(D=1", None, "Cannot read"),
        ("Y(D=1) | D = 1", None, "given="),
        ("Y(D=1) / Y(D=0)", None, "divides by zero"),
        ("Y.real", None, "Cannot read"),
        ("print(end=1)", None, "Unknown node 'print'"),
        (ATE, "D(Z=1) > 1", "holds for nobody"),
        (ATE, "D + Y", "not true or false"),
    ],
)
def test_queries_that_are_refused(text, given, message):
    with pytest.raises(CLPError, match=message):
        Design.from_dag(INSTRUMENT).query(text, given)


def test_a_query_that_is_not_linear():
    chain = Design.from_dag("A -> B -> Y")
    assert ends(chain, [[3, 1, 3, 1], [1, 3, 1, 3]], "Y(B=1) - Y(B=0)").tolist() == [0.5, 0.5]
    with pytest.raises(CLPError, match="not linear.*sets A.*response of B"):
        chain.query("Y(A=1)")


def test_data_that_do_not_fit_the_graph(trial):
    graph = Design.from_dag(INSTRUMENT)
    with pytest.raises(CLPError, match="'D \\+ Y ~ 1', treatment='Z'"):
        CLP.from_formula("Y ~ 1", trial, treatment="Z", design=graph)
    with pytest.raises(CLPError, match="'Z' holds 1, 2.*states="):
        CLP.from_formula("D + Y ~ 1", trial.assign(Z=trial.Z + 1), treatment="Z", design=graph)


@pytest.mark.parametrize("outcome", ["Y", "c"])
def test_the_effect_on_the_treated_is_walds_when_nobody_always_takes(trial, outcome):
    data = trial.assign(D=trial.D * trial.Z, c=trial.Y + trial.x.abs())
    roles = {"treatment": "D", "instrument": "Z", "design": designs.balke_pearl(True)}
    res = CLP.from_formula(f"{outcome} ~ 1", data, **roles).fit(targets=["att", "compliers"])
    gap = data.groupby("Z")[["D", outcome]].mean().diff().loc[1]
    np.testing.assert_allclose(res.bounds.loc["compliers"], gap["D"])
    np.testing.assert_allclose(res.bounds.loc["att"], gap[outcome] / gap["D"], atol=1e-7)
    assert "att" in str(res.diagnostics())
    with pytest.raises(CLPError, match="how many are in each arm"):
        res.sensitivity("att")
