"""The attrition appendix, against statsmodels, plain formulas and loops over `CLP`."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2_contingency
from scipy.stats import f as f_distribution

from clpmodels import CLP, Attrition, AttritionResults, CLPError, CLPWarning, designs

ARMS = ["control", "cash", "advice"]
POOLED = ["complete cases", "kling-liebman[0.1]", "kling-liebman[0.25]", "lee", "worst case"]


@pytest.fixture(scope="module")
def trial():
    """Three arms within six sites. Response rises with `x`, and with cash."""
    rng, n = np.random.default_rng(0), 900
    x, site, arm = rng.normal(size=n), np.arange(n) // 150, np.arange(n) % 3
    data = pd.DataFrame({"x": x, "age": rng.normal(40, 9, n), "site": site})
    data["arm"] = pd.Categorical.from_codes(arm, ARMS, ordered=True)
    data["w"], data["calls"] = rng.uniform(0.5, 2, n), rng.integers(1, 4, n).astype(float)
    data["income"] = np.where(
        x / 2 + 0.7 * (arm == 1) + rng.normal(size=n) > -0.7, x + rng.normal(size=n), np.nan
    )
    data["works"] = np.where(rng.random(n) < 0.8, rng.random(n) < 0.5, np.nan)
    return data


@pytest.fixture(scope="module")
def report(trial):
    return appendix("income + works ~ x + age", trial, None, strata="site")


def appendix(formula, data, methods=(), **roles):
    return Attrition.from_formula(formula, data, **{"treatment": "arm", **roles}).fit(methods)


def text(report):
    return " ".join(report.summary().as_text().split())


def large(seed=1, n=6000):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "v"])
    data = data.assign(site=rng.integers(4, size=n), w=rng.uniform(0.7, 1.4, n))
    data["arm"] = 1 * (rng.random(n) < 0.35 + 0.1 * data.site)
    data["r"] = 1 * (rng.random(n) < 0.5 + 0.05 * data.site)
    return data.assign(x=data.x + data.site, y=np.where(data.r, data.x, np.nan))


# ---- Reference values


def test_actg175(shared_data):
    data = shared_data("actg175.csv")
    report = appendix(
        "cd496 + I(cd496-cd40) ~ 1",
        data,
        None,
        treatment="treat",
        baseline={"cd496": "cd40", "I(cd496-cd40)": ["cd40"]},
    )
    rates = report.rates.loc["cd496", 1]
    assert_allclose(rates[["difference", "bse"]], [0.031962, 0.024384], atol=5e-7)
    assert_allclose([rates["pvalue"], report.tests.differential["cd496"]], 0.190, atol=5e-4)
    assert_allclose(report.tests[["respondents", "population"]], [[0.1009, 0.0165]] * 2, atol=5e-5)
    bounds = report.bounds[["lower", "upper"]]
    known = [[53.8298, 53.8298], [40.8388, 66.8208], [21.3523, 86.3073]]
    assert_allclose(bounds.loc["cd496", 1].loc[POOLED[:3]], known, atol=5e-5)
    assert_allclose(bounds.loc["cd496", 1, "lee"], [31.364, 70.464], atol=5e-4)
    assert_allclose(bounds.loc["I(cd496 - cd40)", 1, "lee"], [48.8338, 82.9186], atol=5e-5)


def test_missing_at_random_is_near_weighting_by_a_logit(shared_data):
    formula, data = "cd496 ~ age + wtkg + karnof + cd40 + cd80", shared_data("actg175.csv")
    found = appendix(formula, data, "missing at random", treatment="treat").bounds.iloc[0]
    assert found.lower == pytest.approx(found.upper)
    assert abs(found.lower - 59.5558) < (found.ci_upper - found.upper) / 2


def test_newspapers(shared_data):
    roles = {"treatment": "treatment", "arms": ["CONTROL", "POST", "TIMES"]}
    report = appendix("voteddem_all ~ 1", shared_data("newspapers.csv.gz"), "lee", **roles)
    assert_allclose(
        report.bounds.loc["voteddem_all", "POST", "lee"][:2], [0.038325, 0.060751], atol=5e-7
    )


def test_star(shared_data):
    roles = {"treatment": "stark", "arms": ["regular", "small", "regular+aide"]}
    data = shared_data("star.csv.gz")
    report = appendix("math3 ~ 1", data, "lee", **roles)
    assert_allclose(report.bounds.loc["math3", "small", "lee"][:2], [1.4797, 8.2711], atol=5e-5)
    with pytest.warns(CLPWarning, match="1 of 79 strata lack an arm") as warned:
        report = appendix(
            "mathk + math3 ~ ethnicity", data, POOLED[:2], strata="schoolidk", **roles
        )
    assert len(warned) == 1 and report.rates.n["math3"].sum() == 6291
    # Two of the ethnic groups have a handful of children, which makes the robust F test reject.
    assert (report.tests.respondents > 0.05).all()


def test_double_sampling(shared_data):
    data = shared_data("levendusky.csv.gz")
    data["L_dif_w2"] = data.L_dif_w2.where(data.R1 + data.R2 > 0)  # 16 answered outside both rounds
    report = appendix("L_dif_w2 ~ 1", data, None, treatment="Z1", tracked="Attempt")
    worst = report.bounds.loc["L_dif_w2", 1, "worst case"]
    assert_allclose(worst[:2], [-0.341745, 0.571816], atol=5e-7)
    assert_allclose(worst[2:], [-0.528, 0.745], atol=0.01)
    first, found = data.groupby("Z1").R1.mean(), data[data.Attempt == 1].groupby("Z1").R2.mean()
    assert_allclose(report.rates.rate, first + (1 - first) * found)
    assert list(report.bounds.index.unique("method")) == ["lee", "worst case"]
    assert "do not allow for double sampling: 'complete cases'" in text(report)
    assert "if all were followed up" in text(report) and "Coppock" in report.methods()


# ---- Rates and tests


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("groups", [None, "cluster"])
def test_rates_are_a_regression(trial, weights, groups):
    data = trial.assign(r=1 * trial.works.notna(), cluster=np.arange(len(trial)) % 300)
    report = appendix("works ~ 1", data, weights=weights, groups=groups)
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": data.cluster}}
    model = smf.wls("r ~ arm", data, weights=data.w if weights else 1.0)
    known = model.fit(**errors if groups else {"cov_type": "HC1"})
    rates = report.rates.loc["works"]
    assert list(rates.index) == ARMS and list(rates.n) == [300] * 3
    assert_allclose([rates.rate.iloc[0], *rates.difference[1:]], known.params)
    assert_allclose(rates.bse[1:], known.bse[1:])
    assert_allclose(rates.pvalue[1:], known.pvalues[1:], atol=0.01)
    joint = known.wald_test(np.eye(3)[1:], scalar=True).pvalue
    assert report.tests.differential["works"] == pytest.approx(joint, abs=0.01)


def lacking(sizes, lost):
    """Arms of these sizes, with so many attriters in each."""
    y = np.concatenate(
        [np.where(np.arange(n) < k, np.nan, 1.0) for n, k in zip(sizes, lost, strict=True)]
    )
    return appendix("y ~ 1", pd.DataFrame({"y": y, "arm": np.repeat(range(len(sizes)), sizes)}))


def test_an_arm_without_attriters_is_no_certain_difference():
    pearson = chi2_contingency([[12, 588], [0, 80]], correction=False).pvalue
    assert lacking([600, 80], [12, 0]).tests.differential["y"] == pytest.approx(pearson, abs=0.01)
    assert lacking([600, 80, 80, 80], [12, 0, 1, 0]).tests.differential["y"] > 0.2
    assert lacking([100] * 4, [5, 0, 1, 1]).tests.differential["y"] > 0.01
    assert lacking([100] * 3, [50, 0, 100]).tests.differential["y"] < 1e-9
    assert lacking([100] * 2, [0, 100]).tests.differential["y"] < 1e-9


def test_rounding_is_no_difference_in_response():
    rng = np.random.default_rng(0)
    pairs = pd.DataFrame(
        {"y": np.where(rng.random(101) < 0.7, 1, np.nan), "w": 1 + rng.random(101)}
    )
    data = pd.concat([pairs.assign(arm=0), pairs.assign(arm=1)]).reset_index(names="pair")
    for seed in range(4):
        report = appendix(
            "y ~ 1", data.sample(frac=1, random_state=seed), groups="pair", weights="w"
        )
        assert np.isnan(report.tests.differential["y"]) and report.rates.bse["y", 1] == 0


def test_rates_undo_the_strata_shares():
    data = large()
    by_site = data.groupby(["site", "arm"]).r.mean().unstack()
    known = by_site.T @ data.site.value_counts(normalize=True)
    assert_allclose(appendix("y ~ 1", data, strata="site").rates.rate, known)
    chance = data.groupby("site").arm.transform("mean")
    assert_allclose(appendix("y ~ 1", data, propensity=chance).rates.rate, known)
    estimated = appendix("y ~ C(site)", data, "complete cases", propensity="logit")
    assert_allclose(estimated.rates.rate, known, atol=0.003)
    assert "estimated propensity score as known" in estimated.methods()


def test_selective_attrition_is_a_regression_within_strata():
    data = large()
    tests = appendix("y ~ x", data, strata="site", weights="w").tests.loc["y"]
    data = data.assign(a=data.arm * data.r, b=data.arm * (1 - data.r))
    for test, rest, count in (
        ("respondents", "C(2 * site + r)", 2),
        ("population", "C(site) + r", 3),
    ):
        known = smf.wls(f"x ~ {rest} + a + b", data, weights=data.w).fit(cov_type="HC1")
        expected = known.f_test(np.eye(len(known.params))[-count:]).pvalue
        assert tests[test] == pytest.approx(expected, rel=1e-6)


def test_several_columns_are_tested_jointly_in_any_units():
    data = large(2)
    cells = [own[["x", "v"]].to_numpy() for _, own in data.groupby(["r", "arm"])]
    statistic = 0.0
    for a, b in cells[:2], cells[2:]:
        gap, variance = a.mean(0) - b.mean(0), sum(np.cov(c.T, ddof=0) / len(c) for c in (a, b))
        statistic += gap @ np.linalg.solve(variance, gap) * (1 - 4 / len(data))
    known = f_distribution.sf(statistic / 4, 4, len(data) - 4)
    for right in "x + v", "I(1e9 + 1e3 * x) + I(v / 1e9) + I(x - v)":
        assert appendix(f"y ~ {right}", data).tests.respondents["y"] == pytest.approx(known)


def test_with_clusters_it_is_near_the_wild_bootstrap():
    rng, cluster = np.random.default_rng(3), np.repeat(np.arange(40), 15)
    x = rng.normal(size=40)[cluster] + rng.normal(size=600) + 0.6 * (cluster % 2)
    seen = np.tile(np.arange(15) < 10, 40)
    data = pd.DataFrame({"x": x, "arm": cluster % 2, "y": np.where(seen, 1.0, np.nan)})
    report = appendix("y ~ x", data, groups=cluster)
    sums = pd.Series((data.arm - 0.5) * (x - data.x.groupby(seen).transform("mean")))
    scores = sums.groupby([cluster, seen]).sum().unstack().to_numpy() / np.sqrt([5, 10])
    drawn = np.sum((rng.choice([-1, 1], (20_000, 40)) @ scores) ** 2, axis=1) * 40 / 39
    known = np.mean(drawn > np.sum(scores.sum(axis=0) ** 2))
    assert report.tests.respondents["y"] == pytest.approx(known, abs=0.015)
    assert "wild cluster bootstrap" in report.methods()


def test_each_test_finds_its_own_kind_of_attrition(report):
    assert (report.tests.loc["income"] < 0.05).all()
    data = large()
    data["y"] = data.y.where(data.v > -1)
    tests = appendix("y ~ x", data, strata="site", baseline={"y": "v"}).tests.loc["y"]
    assert tests.population < 1e-6 and tests.respondents > 0.05


def test_nothing_to_test(trial):
    report = appendix("age + works ~ 1", trial, "lee")
    assert report.tests.loc["age"].isna().all() and report.tests.loc["works"].isna().sum() == 2
    assert "Nobody lacks 'age'" in text(report) and "could not be tested" in text(report)
    assert_allclose(report.bounds.loc["age"].lower, report.bounds.loc["age"].upper)


# ---- The ladder


def test_the_rungs_are_fits_of_clp(trial, report):
    assert len(report.fits) == 14 and report.bounds.index.names == ["outcome", "arm", "method"]
    for method, right, design in [
        ("complete cases", "1", designs.missing_at_random()),
        ("missing at random", "x + age", designs.missing_at_random()),
        ("kling-liebman[0.1]", "1", designs.kling_liebman(0.1)),
        ("lee", "1", designs.lee(monotone="auto")),
        ("lee, covariates", "x + age", designs.lee(monotone="auto")),
        ("worst case", "1", designs.horowitz_manski()),
    ]:
        roles = {"treatment": "arm", "strata": "site", "selection": trial.income.notna()}
        model = CLP.from_formula(f"income ~ {right}", trial, design=design, **roles)
        res = model.fit(targets=["ate[1]", "ate[2]"])
        found = report.bounds.loc["income"].xs(method, level="method")
        assert list(found.index) == ARMS[1:]
        assert_allclose(found, np.hstack([res.bounds.to_numpy(), res.conf_int().to_numpy()]))
        assert_allclose(report.fits["income", method].bounds, res.bounds)


def test_which_methods_are_fitted(trial):
    def methods(*args, **roles):
        return [method for _, method in appendix("works ~ 1", trial, *args, **roles).fits]

    assert methods(None) == POOLED
    assert methods(None, effort="calls") == [*POOLED[:3], "behaghel", *POOLED[3:]]
    assert methods(["Lee", "kling-liebman[0.5]", "lee"]) == ["lee", "kling-liebman[0.5]"]
    report = appendix("works ~ 1", trial, "missing at random")
    assert report.bounds.empty and "no covariates: 'missing at random'" in text(report)


def test_a_method_that_cannot_run_leaves_a_blank(trial):
    data = trial.assign(job=trial.works.map({0: "farm", 1: "shop"}))
    data["few"] = trial.works.where((trial.arm != "advice") | (trial.index == 2), np.nan)
    data.loc[2, "few"] = 1.0
    report = appendix("job + few + income ~ 1", data, ["complete cases", "worst case"])
    blank = report.bounds.isna().all(axis=1).groupby(["outcome", "method"]).all()
    assert set(blank.index[~blank]) == set(report.fits)
    assert blank["job"].all() and not blank["income"].any()
    assert blank["few"].to_dict() == {"complete cases": True, "worst case": False}
    assert "For 'few' (complete cases), there is no estimate" in text(report)
    assert report.rates.rate.notna().all() and len(report.plot().axes) == 3
    plt.close("all")


def test_yes_and_no_are_one_and_zero(trial):
    data = trial.assign(said=trial.works.map({0: "no", 1: "yes"}))
    report = appendix("works + said ~ 1", data, ["lee", "worst case"])
    assert_allclose(report.bounds.loc["said"], report.bounds.loc["works"], equal_nan=False)
    assert "'no', 'yes' count as 0, 1" in text(report)


def test_gaps_and_subsets(trial):
    data = trial.assign(x=trial.x.mask(trial.index % 7 == 0)).set_axis(trial.index[::-1])
    before, subset = data.copy(), data.site > 0
    report = appendix("works ~ x", data, "missing at random", subset=subset)
    assert report.rates.n.sum() == report.fits["works", "missing at random"].nobs == 750
    pd.testing.assert_frame_equal(report.tests, appendix("works ~ x", data[subset]).tests)
    pd.testing.assert_frame_equal(data, before)


def test_the_callers_functions_serve(trial):
    def halved(column):
        return column / 2

    model = Attrition.from_formula("halved(income) + income ~ 1", trial, treatment="arm")
    bounds = model.fit("lee").bounds
    assert_allclose(2 * bounds.loc["halved(income)"], bounds.loc["income"])


def test_warnings_come_once_whatever_the_workers(trial, capsys):
    data = trial.assign(a=trial.works.where(trial.works != 1, 1 + np.exp(4 * trial.x).round()))
    model = Attrition.from_formula("a + I(2 * a) + works ~ age", data, treatment="arm")
    tables = []
    for n_jobs in 1, 2:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            report = model.fit([*POOLED[:3], "missing at random"], n_jobs=n_jobs, progress=True)
        (warning,) = caught
        assert warning.category is CLPWarning and warning.filename == __file__
        assert str(warning.message).startswith("For 'a' and 'I(2 * a)' (")
        assert text(report).count("carry most of the variance of the effect of 'cash'") == 1
        assert "Outcomes" in capsys.readouterr().err
        tables.append(report.bounds)
    assert_array_equal(*tables)


def test_a_covariate_from_the_same_survey(trial):
    with pytest.warns(CLPWarning, match="'late' is missing for all who lack 'works'"):
        appendix("works ~ late", trial.assign(late=trial.x.where(trial.works.notna())))


# ---- The table, the figure and the paragraph


def test_the_table(report):
    summary, lee = report.summary(), report.bounds.loc["income", "cash", "lee"]
    lines = summary.as_text().splitlines()
    assert len(summary.tables) == 1 and max(map(len, lines)) <= 100
    row = next(i for i, line in enumerate(lines) if line.startswith("Lee "))
    assert lines[row].split()[1:3] == [f"[{lee.lower:.3f},", f"{lee.upper:.3f}]"]
    assert lines[row + 1].split()[:2] == [f"({lee.ci_lower:.3f},", f"{lee.ci_upper:.3f})"]
    assert "within the range seen" in text(report) and "0 to 1 for 'works'" in text(report)
    latex = summary.as_latex("Attrition", "tab:attrition")
    assert latex.count(r"\begin{table}") == latex.count(r"\begin{tabular") == 1
    assert f'"lee: ci_upper",{lee.ci_upper},' in summary.as_csv() and "<table" in summary.as_html()
    assert pickle.loads(pickle.dumps(report)).summary().as_text() == summary.as_text()


def test_the_figure(trial, report):
    axes = report.plot().axes
    assert [ax.get_xlabel() for ax in axes] == ["Effect on income", "Effect on works"]
    assert axes[0].get_yticklabels()[-1].get_text() == "Worst case"
    with pytest.raises(CLPError, match="Leave out ax="):
        report.plot(ax=axes[0])
    with pytest.raises(CLPError, match="nothing to draw"):
        appendix("works ~ 1", trial).plot()
    data = large()
    wide = appendix("y ~ 1", data, ["lee", "worst case"], strata="site")
    (ax,) = wide.plot(ax=plt.subplots()[1]).axes
    lee, worst = wide.bounds.to_numpy()
    assert worst[0] < ax.get_xlim()[0] < lee[2] and f"{worst[1]:.2f}]" in ax.texts[0].get_text()
    plt.close("all")


def test_the_paragraph_is_true_of_the_fit(trial, report):
    said = report.methods()
    for words in (
        "900 observations",
        "6 strata",
        "Kling and Liebman (2004)",
        "0.1 or 0.25",
        "3 folds",
    ):
        assert words in said
    latex, references = report.methods("latex"), report.references()
    assert r"\citet{ghanem2023}" in latex and "@article{lee2009," in references
    assert "a dual that ignores the covariates" in said
    effort = appendix("income ~ 1", trial, "behaghel", effort=1 + trial.age.round().abs())
    assert "Berger (1982)" in effort.methods()
    bare = appendix("works ~ 1", trial, "lee").methods()
    assert not any(word in bare for word in ("Ghanem", "Kling", "covariate", "strata", "folds"))


def test_bounds_that_cross_are_noted():
    data = large(n=600)
    seen = data.w - 0.7 < 0.7 * (0.6 + 0.3 * np.sign(data.v) * (2 * data.arm - 1))
    with warnings.catch_warnings(action="ignore"):
        report = appendix("y ~ v", data.assign(y=data.x.where(seen)), "lee, covariates")
    assert (report.bounds.lower > report.bounds.upper).all()
    assert all("The bounds cross for the effect" in t for t in (text(report), report.methods()))


# ---- Bad input


@pytest.mark.parametrize(
    ("formula", "roles", "message"),
    [
        ("works + none ~ 1", {}, "Nobody has the outcome 'none'.*Take it out"),
        ("works + wroks ~ 1", {}, "Unknown column 'wroks'"),
        ("works ~ 1", {"treatment": None}, "treatment="),
        ("works ~ works", {}, "'works' is among the covariates"),
        ("works ~ 1", {"effort": "gappy"}, "'gappy' is missing in.*Every respondent needs one"),
        ("works ~ 1", {"tracked": "drawn"}, "Nobody was tracked in arm 'advice'.*'drawn'.*Set it"),
        ("works ~ 1", {"baseline": {"works": "aeg"}}, "'aeg' in baseline=. Did you mean 'age'"),
        ("works ~ 1", {"baseline": {"works": "works"}}, "'works' is an outcome.*before assignment"),
        ("works + income ~ 1", {"baseline": {"works": "income"}}, "'income' is an outcome"),
        ("I(income - x) ~ 1", {"baseline": {"I(income-x)": "income"}}, "'income' is missing for"),
        ("works ~ 1", {"baseline": {"works": "arm"}}, "'arm' is the outcome, treatment"),
        ("works ~ 1", {"baseline": {"x": "age"}}, "key 'x'.*Use 'works'"),
        ("works ~ 1", {"baseline": ["age"]}, "maps each outcome"),
        ("works ~ 1", {"baseline": {"works": [1.5]}}, "a list of names"),
        ("works ~ 1", {"methods": ["heckman"]}, "'heckman' is unknown.*'worst case'"),
        ("works ~ 1", {"methods": 3}, "3 is unknown"),
        ("works ~ 1", {"methods": "behaghel"}, "needs effort="),
    ],
)
def test_bad_input(trial, formula, roles, message):
    data = trial.assign(
        none=np.nan,
        gappy=trial.calls.mask(trial.index < 20),
        drawn=(trial.arm != "advice") & (trial.index % 2 == 0),
    )
    with pytest.raises(CLPError, match=message):
        appendix(formula, data, **roles)


@pytest.mark.parametrize("made", [Attrition, AttritionResults])
def test_the_constructors_point_to_from_formula(trial, made):
    with pytest.raises(CLPError, match="from_formula"):
        made(trial)
