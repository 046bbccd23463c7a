"""A Dask frame gives the numbers of the same rows in memory, or says what to do instead."""

import os
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from clpmodels import CLP, CLPError, CLPResults, CLPWarning, Target, designs
from clpmodels.crossfit.predict import Runner
from clpmodels.learners.registry import make_stage
from clpmodels.partitions import routing, survey
from clpmodels.problem.design import problem_of
from tests.cluster import local_client

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

LEE = {"treatment": "D", "selection": "S", "design": "lee"}
LOCAL = {"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}


@pytest.fixture(autouse=True)
def small(monkeypatch):
    """Sizes at which a few thousand rows are many."""
    sizes = survey.Sizes(sample=1000, values=1024, clusters=100, table=2000)
    monkeypatch.setattr(survey, "SIZES", sizes)
    with dask.config.set(LOCAL):
        yield


def trial(n=6000, seed=0):
    """People are in 40 schools and 1,200 families. `D` is theirs, and `F` and `G` their groups'."""
    rng = np.random.default_rng(seed)
    family = rng.integers(n // 5, size=n)
    x, z = rng.normal(size=(2, n))
    data = pd.DataFrame({"x": x, "z": z, "family": family, "school": family % 40})
    data = data.assign(site=family % 4, block=family % 20, w=rng.lognormal(0, 0.4, n))
    data["e"] = 0.3 + 0.1 * data.site
    data["D"] = (rng.random(n) < 0.5) * 1
    data["E"] = (rng.random(n) < data.e) * 1
    data["F"] = rng.integers(2, size=n // 5)[family]
    data["G"] = data.school // 4 % 2
    noise = rng.normal(size=n // 5)[family] * 0.6 + rng.normal(size=n) * 0.6
    return data.assign(base=x + noise, u=rng.random(n) - 0.1 * z)


def outcomes(data, arm="D"):
    seen = data.u < 0.6 + 0.2 * data[arm]
    y = (data.base + 0.3 * data[arm]).where(seen)
    return data.assign(D=data[arm], S=seen * 1, y=y, k=y.round().clip(-1, 1))


def spread(data, parts=3):
    return dd.from_pandas(data.reset_index(drop=True), npartitions=parts, sort=False)


def both(formula, data, fit=None, **options):
    options = LEE | options
    return [CLP.from_formula(formula, d, **options).fit(**fit or {}) for d in (spread(data), data)]


def clip(values):
    """The user's own function, under a name that NumPy has too."""
    return values.clip(*values.quantile([0.05, 0.95]))


def length(res):
    return np.diff(res.conf_int().to_numpy())[0, 0]


@pytest.mark.parametrize(
    "arm, options",
    [
        ("D", {}),
        ("D", {"weights": "w"}),
        ("E", {"propensity": "e", "weights": "w"}),
        ("E", {"strata": ["site", "block"], "weights": "w"}),
        ("G", {"groups": "school", "weights": "w"}),
        ("G", {"groups": "school", "strata": "site"}),
        ("F", {"groups": "family", "strata": "site", "weights": "w"}),
        ("E", {"groups": "family", "strata": "block", "weights": "w"}),
        ("E", {"groups": "family", "propensity": "e"}),
    ],
)
def test_a_discrete_outcome_gives_the_numbers_in_memory(arm, options):
    ours, theirs = both("k ~ 1", outcomes(trial(), arm), **options)
    # The allowance for strata's estimated means needs more of the weights than three moments.
    close = 1e-6 if options.keys() == {"strata", "weights"} else 1e-9
    assert_allclose(ours.params, theirs.params, rtol=1e-9)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=10 * close, atol=1e-14)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=close)
    assert (ours.nobs, ours.n_groups) == (theirs.nobs, theirs.n_groups)


def test_counts_gaps_and_labels_are_read_as_in_memory():
    data = outcomes(trial(3000))
    data["count"] = data.family % 3
    data["D"] = data.D.map({0: "usual", 1: "offer"}).mask(data.family == 7)
    data["k"] = pd.Categorical(
        (data.k > 0).map({False: "low", True: "high"}), ["low", "high"], True
    )
    ours, theirs = both("k ~ 1", data, arms=["usual", "offer"], freq_weights="count")
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-9)
    assert ours.nobs == theirs.nobs
    dropped = [re.search(r"Dropped .*", str(res.summary()))[0] for res in (ours, theirs)]
    assert dropped[0] == dropped[1]


def test_drops_that_differ_by_arm_are_warned_of():
    data = outcomes(trial(2000))
    data["x"] = data.x.mask((data.D == 1) & (data.z > 1.5))
    with pytest.warns(CLPWarning, match="differ by arm"):
        CLP.from_formula("k ~ x", spread(data), **LEE)


def test_a_reversed_selection_is_refused():
    data = outcomes(trial(1000))
    with pytest.raises(CLPError, match="seems reversed"):
        CLP.from_formula("k ~ 1", spread(data.assign(S=1 - data.S)), **LEE)


@pytest.mark.parametrize(
    "left", ["C(k, levels=[1, 0, -1])", "np.clip(abs(k), 0, site)", "k.isin([0, 1])"]
)
def test_an_outcome_may_be_computed_row_by_row(left):
    ours, theirs = both(f"{left} ~ 1", outcomes(trial(1000)))
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-9)


def test_an_empty_cell_is_allowed_for_by_clusters():
    data = outcomes(trial(3000), "F")
    data["k"] = (data.base > 1) & (data.D == 1)
    ours, theirs = both("k ~ 1", data, groups="family", design="frechet_hoeffding", selection=None)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-9, atol=1e-12)


def test_a_design_may_have_no_arms():
    data = trial(2000).assign(before=lambda d: d.u < 0.5, after=lambda d: d.base > 0)
    roles = {"treatment": None, "selection": None, "design": "state_dependence"}
    ours, theirs = both("before + after ~ x", data, {"first_stage": "ols"}, **roles)
    assert_allclose(ours.pooled.conf_int(), theirs.pooled.conf_int(), rtol=1e-9, atol=1e-12)
    assert_allclose(ours.params, theirs.params, atol=0.01)


def test_an_instrument_gives_the_numbers_in_memory():
    data = trial(3000)
    data = data.assign(took=data.u < 0.2 + 0.5 * data.D, k=data.base > 0)
    roles = {"treatment": "took", "instrument": "D", "selection": None, "design": "balke_pearl"}
    ours, theirs = both("k ~ 1", data, {"targets": ["ate", "att"]}, **roles)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-9)


@pytest.mark.parametrize(
    "formula, arm, options",
    [
        ("I(np.exp(y)) ~ 1", "D", {}),
        ("I(np.maximum(y, 0)) ~ 1", "F", {"groups": "family", "weights": "w"}),
        ("y ~ 1", "D", {"design": designs.lee(monotone="auto", quantiles=[0.5])}),
        ("y ~ 1", "C", {"propensity": "c"}),
    ],
)
def test_a_numeric_outcome_is_within_a_tenth_of_a_standard_error(formula, arm, options):
    data = trial().assign(c=lambda d: 1 / (1 + np.exp(-d.x / 2)))
    data["C"] = (np.random.default_rng(1).random(len(data)) < data.c) * 1
    ours, theirs = both(formula, outcomes(data, arm), **options)
    assert (abs(ours.params - theirs.params) < 0.1 * theirs.bse).all()
    assert_allclose(ours.bse, theirs.bse, rtol=0.02)


@pytest.mark.parametrize("design", ["kling_liebman", "missing_at_random"])
def test_the_respondents_moments_keep_the_tails_of_a_skewed_outcome(design):
    with pytest.warns(CLPWarning, match="so long a tail"):
        ours, theirs = both("I(np.exp(1.5 * y)) ~ 1", outcomes(trial(2000)), design=design)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-3)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-3)


@pytest.fixture(scope="module")
def fits():
    """With covariates, a numeric outcome in wide bins, and clusters that the table cuts across."""
    data = outcomes(trial(8000), "F")
    sizes = survey.Sizes(sample=3000, values=1024, clusters=100, table=2000)
    with pytest.MonkeyPatch.context() as patch, dask.config.set(LOCAL):
        patch.setattr(survey, "SIZES", sizes)
        return both("y ~ x + z", data, {"targets": "ate", "repeats": 1}, groups="family")


def test_covariates_shorten_the_interval_as_in_memory(fits):
    ours, theirs = fits
    assert length(ours) == pytest.approx(length(theirs), rel=0.02)
    assert length(ours) < 0.85 * length(ours.pooled)
    assert length(ours.pooled) == pytest.approx(length(theirs.pooled), rel=0.002)
    margins = [res.conf_int(method="bootstrap", draws=5000) - res.bounds for res in fits]
    assert_allclose(*margins, rtol=0.06)
    assert ours.spec_test().pvalue > 0.05


def test_results_report_and_save(fits, tmp_path):
    res = fits[0]
    assert f"in {fits[1].n_groups:,} clusters" in res.methods()
    assert res.plot().axes
    res.save(tmp_path / "fit.clp")
    loaded = CLPResults.load(tmp_path / "fit.clp")
    assert str(loaded.summary(alpha=0.1)) == str(res.summary(alpha=0.1))
    with pytest.raises(CLPError, match="needs each row"):
        loaded.duals("ate", "upper")


@pytest.mark.parametrize(
    "ask, message",
    [
        (lambda res: res.influence, "needs each row"),
        (lambda res: res.fittedvalues, "needs each row"),
        (lambda res: res.by("site"), "subset="),
        (lambda res: res.project("x"), "needs each row"),
        (lambda res: res.diagnostics(), "needs each row"),
        (lambda res: res.model.exog, "needs each row"),
        (lambda res: res.evaluate({"t": Target.varying(lambda d: d.x)}), "needs each row"),
        (lambda res: res.effect_distribution(), "exact values"),
        (lambda res: res.sensitivity("ate", [0.05]), "new sums over the 1,5.. clusters"),
        (lambda res: res.model.fit(repeats=2), "repeats="),
        (lambda res: res.model.fit("cells"), "first_stage="),
        (lambda res: res.model.fit(folds=[0, 1]), "folds="),
    ],
)
def test_what_the_cells_cannot_give_is_refused(fits, ask, message):
    with pytest.raises(CLPError, match=message):
        ask(fits[0])


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("I(y - y.mean()) ~ 1", {}, "other rows"),
        ("center(y) ~ 1", {}, "other rows"),
        ("y ~ x.rank()", {}, "other rows"),
        ("I(family.isin(pair)) ~ 1", {}, "other rows"),
        ("I(np.isin(family, pair)) ~ 1", {}, "other rows"),
        ("family.map(x) ~ 1", {}, "other rows"),
        ("clip(y) ~ 1", {}, "other rows"),
        ("y ~ D", {}, "among the covariates"),
        ("y ~ nothing", {}, "nothing"),
        ("y ~ x", {"propensity": "logit"}, "estimated propensity"),
        ("y ~ x", {"weights": np.ones(1000)}, "name of a column"),
        ("y ~ x", {"subset": np.ones(1000, dtype=bool)}, "Dask Series"),
        ("y ~ x", {"design": designs.lee(monotone="conditional")}, "conditional"),
        ("base ~ x", {"design": "manski", "selection": None}, "randomized design"),
        ("y ~ x", {"design": "missing_at_random"}, "with covariates"),
        ("y ~ x", {"strata": "G", "treatment": "G"}, "lack an arm"),
        ("y ~ x", {"missing": "raise", "selection": None}, r"y \(\d+\)"),
        ("k ~ x", {"freq_weights": "D1"}, "one row for each person"),
        ("k ~ x", {"strata": "pair"}, "small strata"),
        ("k ~ 1", {"strata": "pair", "groups": "family"}, "effective clusters|fewer than 5"),
    ],
)
def test_what_is_not_served_says_what_to_do(formula, options, message):
    data = outcomes(trial(1000).assign(D=np.arange(1000) % 2, pair=np.arange(1000) // 2, D1=2))
    with pytest.raises(CLPError, match=message):
        CLP.from_formula(formula, spread(data, 1), **LEE | options).fit("ols")


def test_thresholds_are_refused_where_the_bins_are_wide(monkeypatch):
    monkeypatch.setattr(survey, "SIZES", replace(survey.SIZES, most=2000))
    roles = {"treatment": "D", "design": "frechet_hoeffding"}
    model = CLP.from_formula("base ~ x", spread(trial(3000), 1), **roles)
    with pytest.raises(CLPError, match="'harmed' needs the outcome's exact values"):
        model.fit(targets="harmed")


def in_parts(parts):
    return dd.from_delayed([dask.delayed(part) for part in parts], parts[0], verify_meta=False)


def test_partitions_may_be_empty_or_hold_one_arm_or_a_new_level():
    data = outcomes(trial(3000)).sort_values("D", ignore_index=True)
    data["town"] = np.where(data.index >= 2990, "late", np.where(data.site < 2, "a", "b"))
    data.loc[:99, ["town", "x"]] = np.nan
    data.loc[2999, ["S", "k"]] = 1, 5
    parts = [data[:0], data[:100], data[100:1000], data[:0], data[1000:2990], data[2990:]]
    formula = "k ~ bs(x, df=4) + town * z + I(town == 'late'):center(w)"
    ours, theirs = (
        CLP.from_formula(formula, frame, missing="indicate", **LEE)
        for frame in (in_parts(parts), data)
    )
    assert ours.exog_names == theirs.exog_names
    assert ours.design.states == theirs.design.states == [-1, 0, 1, 5, "unselected"]
    with pytest.warns(CLPWarning, match="predict the arm"):
        ours, theirs = ours.fit("ols"), theirs.fit("ols")
    assert_allclose(ours.pooled.conf_int(), theirs.pooled.conf_int(), rtol=1e-9)


def test_partitions_may_not_rank_the_selection_in_two_ways():
    data = outcomes(trial(1000))
    seen = data.S.map({0: "lost", 1: "found"})
    parts = [
        data.assign(S=pd.Categorical(seen, order, ordered=True))[rows]
        for order, rows in ((["lost", "found"], slice(900)), (["found", "lost"], slice(900, None)))
    ]
    with pytest.raises(CLPError, match="other categories in some partitions"):
        CLP.from_formula("base ~ 1", in_parts(parts), **LEE)


def test_a_subset_is_a_dask_series():
    data = outcomes(trial(2000))
    frame = spread(data)
    ours = CLP.from_formula("k ~ 1", frame, frame.x > 0, **LEE).fit()
    assert_allclose(ours.params, CLP.from_formula("k ~ 1", data, data.x > 0, **LEE).fit().params)
    with pytest.raises(CLPError, match="Dask Series"):
        CLP.from_formula("k ~ 1", frame, frame.x.sum() > 0, **LEE)


def test_rows_that_move_between_passes_are_refused():
    data, seeds = outcomes(trial(1000)), iter(range(10))
    moving = dask.delayed(lambda: data.sample(frac=1, random_state=next(seeds)))()
    model = CLP.from_formula("k ~ 1", dd.from_delayed([moving], data), **LEE)
    with pytest.raises(CLPError, match="another order"):
        model.fit()


@pytest.mark.parametrize("groups", [None, "school", "family"])
def test_no_outcome_of_a_fold_reaches_its_predictions(groups):
    def learnt(data):
        source = CLP.from_formula("k ~ x + z", spread(data, 1), groups=groups, **LEE)._source
        structure = problem_of(source.study.design).structure
        stage = make_stage("ols", structure.outcome)
        found = routing.learn(source, structure, stage, 3, 16, Runner(0, None, False))
        return found, found.fold[found.router(source.reader(data, 0))]

    data = outcomes(trial(3000))
    before, fold = learnt(data)
    after, again = learnt(data.assign(k=data.k.where(fold != 1, -data.k)))
    assert (fold == again).all()
    assert groups is None or pd.Series(fold).groupby(data[groups]).nunique().max() == 1
    for label in range(3):
        tables = [found.plug_in[found.fold == label] for found in (before, after)]
        assert np.allclose(*tables, rtol=0, atol=1e-12) == (label == 1)


def test_progress_shows(capsys):
    CLP.from_formula("k ~ 1", spread(outcomes(trial(1000))), **LEE).fit(progress=True)
    assert re.search(r"Rows: 100%.* 3/3", capsys.readouterr().err)


def test_a_cluster_gives_the_same_numbers_though_a_worker_is_lost(tmp_path, capsys):
    def dies_once(part, flag):
        try:
            os.remove(flag)
        except FileNotFoundError:
            return part
        os._exit(1)

    flag, data = tmp_path / "die", outcomes(trial(3000), "F")
    frame = spread(data).map_partitions(dies_once, str(flag), meta=data)
    alone = CLP.from_formula("k ~ x", frame, groups="family", **LEE).fit("ols")
    usual = {"dataframe.shuffle.method": "p2p"}
    with local_client(threads=1) as client, dask.config.set(usual, scheduler=client):
        model = CLP.from_formula("k ~ x", frame, groups="family", **LEE)
        flag.touch()
        res = model.fit("ols", progress=True)
    assert not flag.exists()
    assert res.params.equals(alone.params) and res.bse.equals(alone.bse)
    assert re.search(r"Rows: 100%.* 3/3", capsys.readouterr().err)
