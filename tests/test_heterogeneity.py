"""Fitted bounds, projections, rules and policies."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from clpmodels import CLP, CLPError, CLPResults, CLPWarning, Target, designs
from clpmodels.heterogeneity.search import Costs, grow

pytestmark = pytest.mark.filterwarnings("error")
FH = "frechet_hoeffding"
GIVEN = Target(lambda y0, y1: y1 > y0, lambda y0, y1: y0 == 0)
TARGETS = {"harmed": "harmed", "ate": "ate", "given": GIVEN}
LABEL = "<b>50% & $x_1"


def trial(n=3000, seed=0):
    """Where a > 0.3 the chances are 0.1 and 0.35. Elsewhere they are 0.9 and 0.65."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": rng.uniform(-1, 1, n), "b": rng.normal(size=n)})
    data["site"] = rng.choice(["north", "south", "east", LABEL], n)
    data["z"], data["w"], data["g"] = (
        np.arange(n) // 3 % 2,
        rng.uniform(0.5, 2, n),
        np.arange(n) // 3,
    )
    data["p0"], data["p1"] = np.where(data.a > 0.3, 0.1, 0.9), np.where(data.a > 0.3, 0.35, 0.65)
    data["y"] = 1 * (rng.random(n) < data.p1.where(data.z == 1, data.p0))
    return data


def fit(data, formula="y ~ a + b + site", stage="ols", design=FH, targets=TARGETS, **roles):
    model = CLP.from_formula(formula, data, treatment="z", design=design, **roles)
    return model.fit(stage, targets=targets)


@pytest.fixture(scope="module")
def data():
    return trial()


@pytest.fixture(scope="module")
def res(data):
    return fit(data, groups="g", weights="w")


# ---- Fitted values


def test_fitted_values_are_the_programs_at_the_predictions():
    data, rng = trial(60), np.random.default_rng(0)
    p0, p1 = rng.uniform(0.1, 0.9, (2, 60))
    with warnings.catch_warnings(action="ignore"):
        fitted = fit(data, stage=np.column_stack([1 - p0, p0, 1 - p1, p1])).fittedvalues
    assert fitted.index.equals(data.index)
    assert_allclose(fitted["harmed"].T, [np.maximum(p0 - p1, 0), np.minimum(p0, 1 - p1)], atol=1e-9)
    assert_allclose(fitted["given", "upper"], np.minimum(1 - p0, p1) / (1 - p0))


def test_a_fitted_ratio_with_a_free_denominator_is_the_fractional_program():
    data, rng = trial(60), np.random.default_rng(0)
    p0, p1 = rng.uniform(0.55, 0.9, (2, 60))
    target = Target(lambda y0, y1: y0 & y1, lambda y0, y1: y0 | y1)
    b = np.column_stack([1 - p0, p0, 1 - p1, p1])
    with warnings.catch_warnings(action="ignore"):
        res = fit(data, stage=b, targets={"t": target})
    A, types = res.model.design.A, res.model.design.types
    q, r = np.array([[y0 & y1, y0 | y1] for y0, y1 in types], dtype=float).T
    for i in range(5):
        rows = np.vstack([np.column_stack([A, -b[i]]), [*r, 0]])
        ends = [
            s * linprog(s * np.append(q, 0), A_eq=rows, b_eq=[0] * 4 + [1]).fun for s in (1, -1)
        ]
        assert_allclose(res.fittedvalues.iloc[i], ends, atol=1e-3)
    with pytest.raises(CLPError, match="rescale"):
        res.project("a")


# ---- Projections


@pytest.mark.parametrize("right", ["a + C(site)", "0 + site + b", "bs(a, df=4) + b:site"])
def test_a_projection_is_the_regression_of_the_rows_terms(data, res, right):
    found = res.project(right)
    frame = data.assign(term=res.influence["harmed", "upper"] + res.params["harmed", "upper"])
    expected = smf.wls(f"term ~ {right}", frame, weights=data.w).fit(
        cov_type="cluster", cov_kwds={"groups": data.g, "use_correction": False}
    )
    pd.testing.assert_index_equal(found.params.index, expected.params.index)
    assert_allclose(found.params["harmed", "upper"], expected.params, atol=1e-10)
    assert_allclose(found.bse["harmed", "upper"], expected.bse)
    ratio = found.conf_int()["harmed", "upper"].diff(axis=1)["upper"] / 2 / 1.96 / expected.bse
    assert ratio.between(1, 1.25).all()


def test_dummies_give_the_groups_own_bounds_and_ratios(data):
    res = fit(data, strata=data.g // 100, weights="w")
    overall, found = res.project("1"), res.project("0 + site")
    assert_allclose(overall.params.iloc[0], res.params, atol=1e-12)
    assert_allclose(overall.bse.iloc[0], res.bse, atol=1e-12)
    for level, part in res.by("site").items():
        assert_allclose(found.params.loc[f"site[{level}]"], part.params, atol=1e-12)
        assert_allclose(found.bse.loc[f"site[{level}]"], part.bse, atol=1e-12)
        assert_allclose(part.project("1").bse.iloc[0], part.bse, atol=1e-12)


def test_counts_project_as_their_rows(data):
    rows = data.assign(high=data.a > 0.3)
    table = rows.value_counts(["high", "z", "y"]).reset_index(name="n")
    whole, counted = (
        fit(d, "y ~ high", "none", freq_weights=n).project("high")
        for d, n in ((rows, None), (table, "n"))
    )
    assert_allclose(counted.params, whole.params, atol=1e-12)
    assert_allclose(counted.conf_int(), whole.conf_int(), atol=1e-9)
    assert fit(table, "y ~ high", freq_weights="n").policy().leaves["treat"].to_dict() == {
        "high is 0": False,
        "high is 1": True,
    }


def test_a_curve_averages_over_the_other_columns(data, res):
    found = res.project("a * site + b")
    curve = found.curve("a", "ate")
    frame = data.assign(term=res.influence["ate", "upper"] + res.params["ate", "upper"])
    model = smf.wls("term ~ a * site + b", frame, weights=data.w).fit()
    for a in curve.index[::20]:
        expected = np.average(model.predict(frame.assign(a=a)), weights=data.w)
        assert curve.upper[a] == pytest.approx(expected, abs=0.003)
    line, pointwise = res.project("0 + site"), res.project("0 + site").conf_int()["ate", "upper"]
    wider = line.curve(target="ate").eval("ci_upper - upper").to_numpy() * 2
    # Four independent means: the band's critical value is Sidak's 2.49.
    assert_allclose(wider / pointwise.diff(axis=1)["upper"], 2.49 / 1.96, rtol=0.02)
    assert len(found.plot().axes) == 3 and len(found.plot("site", "ate").axes) == 1


def test_projections_refuse_or_say_what_is_amiss(data, res):
    for formula, message in [
        ("y", "baseline column"),
        ("a + C(z)", "baseline column"),
        ("y ~ a", "right-hand side"),
        ("agee", "Unknown column"),
    ]:
        with pytest.raises(CLPError, match=message):
            res.project(formula)
    with pytest.raises(CLPError, match="baseline column"):
        fit(data, "I(b > 0) ~ a").project("b")
    with pytest.raises(CLPError, match="no target 'nil'"):
        res.project("a", targets="nil")
    with pytest.warns(CLPWarning, match="leaves out 100 observation"):
        res.project("a.where(a.index >= 100)")
    late = data.z + data.b
    with pytest.warns(CLPWarning, match="'late' predicts the arm"):
        assert len(res.project("late").params) == 2 and len(late)
    twice = res.project("a + I(2 * a)")
    assert twice.params.iloc[2].isna().all() and "combinations" in str(twice.summary())
    assert_allclose(twice.params.iloc[:2], res.project("a").params)


# ---- Rules and policies


def test_two_levels_are_searched_together():
    rng = np.random.default_rng(0)
    bins, ones = rng.integers(4, size=(1500, 3)), np.ones(1500)
    gap = np.where((bins[:, 0] > 1) ^ (bins[:, 2] > 0), 1, -1) + rng.normal(size=1500)
    costs = Costs(bins, np.column_stack([0 * gap, gap]), ones, ones, np.arange(1500))
    questions = [bins[:, j] <= cut for j in range(3) for cut in range(3)]

    def best(rows):
        return min(min(gap[rows & q].sum(), 0) + min(gap[rows & ~q].sum(), 0) for q in questions)

    assert costs.paid(grow(costs, 2)) == pytest.approx(min(best(q) + best(~q) for q in questions))


def test_a_known_rule_is_found(data, res):
    rule = res.rule("harmed", "upper")
    cut = float(rule.leaves.index[0].removeprefix("a <= "))
    assert abs(cut - 0.3) < 0.06 and list(rule.leaves["formula"]) == ["P(0|1)", "P(1|0)"]
    sharp = np.minimum(data.p0, 1 - data.p1).mean()
    assert abs(rule.value - sharp) < 2.5 * rule.bse and rule.kept > 0.9
    assert 1.64 < (rule.limit() - rule.value) / rule.bse < 2
    assert rule.predict(pd.DataFrame({"a": [0.9, -0.9]})).tolist() == ["P(1|0)", "P(0|1)"]
    assert "a > 0.3" in [text.get_text() for text in rule.plot().axes[0].texts]
    assert len(res.rule("harmed", "upper", depth=0).leaves) == 1
    assert "divided by P(0|0)" in " ".join(str(res.rule("given", "upper")).split())


def test_a_rule_on_noise_is_one_leaf_and_is_scored_out_of_fold(data):
    # Each arm is split exactly in half, so that a fold's best formula is its own worst.
    noise = data.assign(y=data.b.groupby(data.z).transform(lambda b: 1 * (b > b.median())))
    rule = fit(noise, "y ~ a + site").rule("harmed", "upper")
    assert list(rule.leaves.index) == ["everyone"] and np.isnan(rule.kept)
    assert rule.value > rule.leaves["bound"].iloc[0] + 0.005


def test_a_policys_interval_allows_for_the_printed_tree_being_better():
    """The folds' trees often miss a split that the whole sample just finds."""
    rng, n = np.random.default_rng([5, 34]), 1000
    x, z = rng.normal(size=(n, 3)), rng.integers(2, size=n)
    y = 0.25 * z * np.sign(x[:, 0]) + rng.normal(size=n)
    frame = pd.DataFrame(x, columns=list("abc")).assign(z=z, y=y)
    policy = fit(frame, "y ~ a + b + c", design="robins", targets="ate").policy()
    gain = np.mean(policy.predict(frame) * 0.25 * np.sign(frame.a))
    assert policy.bounds["upper"] + 2.5 * policy.bse["upper"] < gain < policy.conf_int()["upper"]
    assert "interval for this tree's gain" in policy.summary().extra_txt


def test_conditions_are_the_users_own_and_exact(data):
    rng = np.random.default_rng(1)
    frame = data.assign(income=np.exp(data.b + 10).mask(data.index % 11 == 0))
    good = frame.site.isin(["north", LABEL]) & ~(frame.income <= 20_000)
    frame["y"] = 1 * (rng.random(len(frame)) < 0.5 + frame.z * np.where(good, 0.4, -0.4))
    res = fit(frame, "y ~ np.log(income) + site + a", missing="indicate")
    policy = res.policy()
    (who,) = policy.leaves.index[policy.leaves["treat"]]
    assert f"site is in {{{LABEL}, north}}" in who and "(income > 20000 or missing)" in who
    assert policy.predict(frame).equals(good.rename("treat"))
    summary = policy.summary()
    assert "&lt;b&gt;" in summary.as_html() and r"50\% \&" in summary.as_latex()
    assert f'"{who}"' in summary.as_csv()
    assert "&lt;b&gt;" in res.project("0 + site").summary().as_html()
    with pytest.raises(CLPError, match="'west', which the tree has not seen"):
        policy.predict(frame.assign(site="west"))


def test_the_policy_reaches_the_luedtke_van_der_laan_value(data):
    formula = "y ~ I(a > 0.3) + b"
    res = fit(data, formula, design="robins", targets=None)
    policy = res.policy()
    best = fit(data, formula, design="luedtke_van_der_laan", targets=None)
    assert policy.bounds["lower"] == pytest.approx(policy.bounds["upper"])
    value = res.params["mean[0]", "lower"] + policy.bounds["lower"]
    assert value == pytest.approx(best.params["max", "lower"], abs=0.005)
    low, high = policy.conf_int()
    assert low < np.maximum(data.p1 - data.p0, 0).mean() < high < low + 5 * policy.bse["lower"]


def test_a_cost_is_netted_and_may_leave_all_untreated(res):
    free, dear = res.policy(), res.policy(cost=0.05)
    assert dear.bounds["lower"] == pytest.approx(
        free.bounds["lower"] - 0.05 * free.treated, abs=0.004
    )
    nobody = res.policy(cost=0.6)
    assert nobody.treated == 0 and list(nobody.conf_int()) == [0, 0] and "nobody" in str(nobody)
    # The design's own targets need not have been asked for.
    helped = res.policy("helped", cost=0.1)
    assert 0 < helped.bounds["lower"] < helped.bounds["upper"]
    assert len(res.policy(covariates=["b", "site"]).leaves) == 1


def test_a_numeric_outcome(data):
    rng = np.random.default_rng(0)
    wage = 4 * data.a + data.z * np.where(data.b > 0, 3, -3) + rng.normal(size=len(data))
    frame = data.assign(s=1 * (rng.random(len(data)) < 0.6 + 0.15 * data.z))
    frame["y"] = wage.where(frame.s == 1)
    with warnings.catch_warnings(action="ignore"):
        res = fit(frame, "y ~ a + I(b > 0)", design=designs.lee(), targets="ate", selection="s")
    assert_allclose(res.fittedvalues.mean(), res.params, atol=0.15)
    assert_allclose(res.project("I(b > 0)").params.iloc[1], 6, atol=0.5)
    rule = res.rule("ate", "upper")
    assert "no short formula" in " ".join(str(rule).split()) and rule.kept > 0.5
    assert res.policy().predict(frame).eq(frame.b > 0).mean() > 0.97


def test_bad_arguments_and_loaded_results(data, res, tmp_path):
    for call, message in [
        (lambda: res.rule("harmed", "top"), "side='top'"),
        (lambda: res.rule("nil", "upper"), "no target 'nil'"),
        (lambda: res.policy(depth=1.5), "depth"),
        (lambda: res.policy(cost="a"), "cost="),
        (lambda: res.policy(covariates="y"), "baseline column"),
        (lambda: res.pooled.policy(), "needs a first stage"),
        (lambda: res.policy().predict(data.assign(a=np.nan)), "'a' is missing"),
    ]:
        with pytest.raises(CLPError, match=message):
            call()
    res.save(tmp_path / "file")
    loaded = CLPResults.load(tmp_path / "file")
    pd.testing.assert_frame_equal(loaded.fittedvalues, res.fittedvalues)
    arguments = {"project": ["a"], "rule": ["harmed", "upper"], "policy": []}
    for method, given in arguments.items():
        with pytest.raises(CLPError, match=rf"{method}\(\) needs the data"):
            getattr(loaded, method)(*given)


def test_an_effect_on_the_treated_is_a_ratio_too(data):
    design = designs.marginal_sensitivity(1.2)
    res = fit(data, "y ~ I(a > 0.3)", design=design, targets="att")
    assert_allclose(res.project("1").params.iloc[0], res.params, atol=1e-6)
    assert_allclose(res.project("1").bse.iloc[0], res.bse, rtol=0.02)
    assert_allclose(res.fittedvalues[data.z == 1].mean(), res.params, atol=0.01)
    policy = res.policy("att")
    (low, high), (lower, upper) = policy.conf_int(), policy.bounds
    assert 0 < low < lower < upper < high < upper + 3 * policy.bse["upper"]


# ---- Where features meet


def test_fitted_ratios_pass_the_ratios_of_the_types(data):
    """No type has a ratio above two, but the helped count in the numerator alone."""
    ratio = {"ratio": Target(lambda a, b: a + b, {(0, 0): 0.1, (1, 0): 0.5, (1, 1): 1})}
    cells = data.assign(high=data.a > 0.3)
    res = fit(cells, "y ~ high", "cells", targets=ratio)
    for level, own in res.by("high").items():
        assert_allclose(res.fittedvalues[cells.high == level].iloc[0], own.params, rtol=0.01)
    assert res.fittedvalues.to_numpy().max() > 2


def test_a_variance_is_fitted_about_each_rows_own_mean(data):
    cells = data.assign(high=data.a > 0.3, y=data.y + 3 * data.z * (data.a > 0.3))
    res = fit(cells, "y ~ high", "cells", targets="variance")
    assert_allclose(res.fittedvalues[cells.high].iloc[0], res.by("high")[True].params)
    with pytest.warns(CLPWarning, match="about everyone's mean"):
        res.project("high")


def test_a_pooled_fit_has_each_rows_own_varying_target(data):
    gain = {"gain": Target.varying(lambda rows: np.outer(rows.w, [0, 1, -1, 0]))}
    rows = data[:120]
    effect = np.diff(rows.groupby("z").y.mean())
    assert_allclose(fit(rows, "y ~ 1", targets=gain).fittedvalues, np.outer(rows.w, [*effect] * 2))


def test_a_column_whose_terms_are_all_left_out_has_no_curve(data):
    res = fit(data.assign(north=1.0 * (data.site == "north")), "y ~ 1", targets="ate")
    with pytest.raises(CLPError, match="no curve of its own"):
        res.project("site + north").curve("north")


@pytest.mark.parametrize(
    "design", [designs.marginal_sensitivity(2), designs.manski(mts="increasing"), designs.manski()]
)
def test_groups_that_predict_a_chosen_treatment_are_doubted(data, design):
    chosen = data[:600].assign(keen=lambda d: d.z + d.b > 0.5)
    res = fit(chosen, "y ~ a", design=design, targets="ate")
    fit(chosen, "y ~ 1", design=design, targets="ate").by("keen")
    for call in (res.by, res.project, lambda column: res.policy(depth=1, covariates=column)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            call("keen")
        doubted = any("in the model's formula" in str(each.message) for each in caught)
        assert doubted == ("MTS" in res.methods() or "odds" in res.methods())


def test_groups_say_that_a_restriction_holds_in_each(data):
    res = fit(data, "y ~ 1", design=designs.frechet_hoeffding().restrict("harmed", at_most=0.3))
    for made in (res.by("site")["north"], res.project("a")):
        assert "within every group" in " ".join(str(made.summary()).split())
