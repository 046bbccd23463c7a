"""Assignment within strata, and the warnings of an assignment that is not as the model assumes."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from joblib import parallel_config
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from clpmodels import CLP, CLPError, CLPResults, CLPWarning, Target, datasets, designs
from clpmodels.crossfit import predict
from clpmodels.results import record_of
from clpmodels.sample.folds import assign_folds

pytestmark = pytest.mark.filterwarnings(
    "error::clpmodels.CLPWarning",
    "ignore:With their errors, the bounds are wider",
)
FH = "frechet_hoeffding"


def trial(sizes, shares, seed=0):
    """Fixed numbers treated in each site. Sites differ in level, and the effect is one."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(len(sizes)), sizes)
    treated = np.broadcast_to(shares, len(sizes))
    z = np.concatenate(
        [rng.permutation(n) < round(n * p) for n, p in zip(sizes, treated, strict=True)]
    ).astype(int)
    x = rng.normal(size=len(z))
    y = 3 * (site % 2) + z + x + rng.normal(size=len(z))
    w = rng.uniform(0.5, 2, len(z))
    return pd.DataFrame({"site": site, "z": z, "x": x, "y": y, "b": 1 * (y > 2), "w": w})


def model(formula, data, design="robins", **roles):
    return CLP.from_formula(formula, data, treatment="z", design=design, **roles)


def ate(res):
    return res.params["ate", "upper"], res.bse["ate", "upper"]


@pytest.fixture(scope="module")
def sites():
    return trial([200, 400, 300], [0.15, 0.85, 0.5])


@pytest.fixture(scope="module")
def pairs():
    return trial([2] * 100, 0.5)


@pytest.mark.parametrize("weights", [None, "w"])
def test_sites_give_the_blocked_difference_in_means(sites, weights):
    data = sites.assign(w=sites.w if weights else 1.0)
    parts = []
    for _, site in data.groupby("site"):
        fit = smf.wls("y ~ z", site, weights=site.w).fit(cov_type="HC2")
        parts.append([site.w.sum(), (site.w**2).sum(), fit.params.z, fit.bse.z])
    mass, squares, effect, se = np.array(parts).T
    mean = mass @ effect / mass.sum()
    variance = (mass**2 @ se**2 + squares @ (effect - mean) ** 2) / mass.sum() ** 2
    found = ate(model("y ~ 1", data, strata="site", weights=weights).fit(targets="ate"))
    assert found[0] == pytest.approx(mean)
    assert found[1] == pytest.approx(variance**0.5, rel=0.01)


def test_a_cross_fitted_error_does_not_hold_the_levels_of_sites(sites):
    short, full = (
        ate(model(formula, sites, strata="site").fit("ols", targets="ate"))
        for formula in ("y ~ x", "y ~ x + C(site)")
    )
    assert_allclose(short, full, rtol=0.1)


def test_the_first_stage_does_not_take_the_levels_of_sites_for_an_effect():
    data = trial([1500, 1500], [0.85, 0.15])  # the site that is treated most has the lower level
    shares = data.groupby("site").z.transform("mean")
    for roles in ({"strata": "site"}, {"propensity": shares}):
        res = model("y ~ x", data, **roles).fit("ols", targets="ate")
        assert res.fittedvalues["ate", "lower"].mean() == pytest.approx(1, abs=0.15)


def test_pairs_give_the_paired_t_test(pairs):
    differences = pairs.pivot(index="site", columns="z", values="y").diff(axis=1)[1]
    res = model("y ~ 1", pairs, strata="site").fit(targets="ate")
    assert_allclose(ate(res), [differences.mean(), differences.std(ddof=0) / 10])
    assert res.n_groups == 200 and "shares in 100 strata" in str(res.summary())


def test_weights_in_pairs_are_not_undone(pairs):
    res = model("y ~ 1", pairs, strata="site", weights="w").fit(targets="ate")
    fit = smf.wls("y ~ z", pairs, weights=pairs.w).fit(
        cov_type="cluster", cov_kwds={"groups": pairs.site, "use_correction": False}
    )
    assert_allclose(ate(res), [fit.params.z, fit.bse.z])


def test_pooled_bounds_are_one_program_at_the_weighted_shares_of_three_arms(sites):
    data = sites.assign(z=sites.z + (sites.z * (sites.index % 3 == 0)))
    size = data.site.value_counts(normalize=True)
    ones = data.pivot_table("b", "z", "site") @ size
    design = designs.frechet_hoeffding([0, 1], n_arms=3)
    target = {"t": Target(lambda a, b, c: a < b == c)}
    res = model("b ~ x", data, design, strata="site").fit("ols", targets=target)
    assert_allclose(res.pooled.bounds, design.bounds(np.array([1 - ones, ones]), target))


def test_one_stratum_changes_nothing(sites):
    data = sites.assign(one=1, g=np.arange(900) // 4)
    for roles in ({}, {"weights": "w", "groups": "g"}):
        plain, single = (model("b ~ 1", data, FH, strata=s, **roles).fit() for s in (None, "one"))
        assert_allclose(single.cov_params(), plain.cov_params(), atol=1e-12)
        assert_allclose(single.conf_int(), plain.conf_int(), atol=1e-9)


def test_folds_keep_small_strata_whole_and_share_out_large_ones():
    data = trial([2] * 30 + [100, 200], [0.5] * 30 + [0.1, 0.8])
    stratified = model("b ~ x", data, FH, strata="site")
    fold = pd.Series(record_of(stratified.fit("ols", targets="ate")).fit.splits[0].fold)
    small = data.site < 30
    assert (fold[small].groupby(data.site).nunique() == 1).all()
    table = pd.crosstab([data.site[~small], data.z[~small]], fold[~small])
    assert (table.max(axis=1) == table.min(axis=1)).all()
    with pytest.raises(CLPError, match="small stratum"):
        stratified.fit("ols", folds=data.index % 3)


def test_counts_equal_their_rows():
    data = trial([2] * 20 + [6] * 5 + [100, 200], [0.5] * 25 + [0.1, 0.8])
    data["x"] = data.x > 0
    table = data.value_counts(["site", "z", "b", "x"]).reset_index(name="n")
    rows, counts = (
        model("b ~ x", d, FH, strata="site", freq_weights=n).fit("ols", repeats=2)
        for d, n in ((data, None), (table, "n"))
    )
    assert counts.nobs == rows.nobs
    assert_allclose(counts.pooled.params, rows.pooled.params)
    assert_allclose(counts.pooled.bse, rows.pooled.bse)
    assert_allclose(ate(counts)[1], ate(rows)[1], rtol=0.1)


def test_clusters_that_are_the_strata_keep_their_shares(sites):
    data = trial([40] * 30, [0.25, 0.75] * 15)
    table = data.value_counts(["site", "z", "b"]).reset_index(name="n")
    effects = data.pivot_table("b", "site", "z").diff(axis=1)[1]
    for d, n in ((data, None), (table, "n")):
        res = model("b ~ 1", d, FH, strata="site", groups="site", freq_weights=n).fit()
        assert_allclose(ate(res), [effects.mean(), effects.std(ddof=0) / 30**0.5])


def schools(strata, arms=2, seed=0):
    """In each stratum, 5 of 20 unequal clusters get each treatment. Large ones score higher."""
    rng = np.random.default_rng(seed)
    size = rng.choice([1, 8], 20 * strata, p=[0.75, 0.25])
    arm = np.concatenate([np.minimum(rng.permutation(20) // 5 + 1, arms) for _ in range(strata)])
    g = np.repeat(np.arange(len(size)), size)
    x, noise = rng.normal(size=(2, len(g)))
    columns = {"g": g, "site": g // 20, "z": arm[g] % arms, "x": x, "w": np.exp(x / 2)}
    return pd.DataFrame({**columns, "y": (size[g] > 1) + x + noise})


@pytest.mark.parametrize(
    ("arms", "roles"),
    [(2, {"groups": "g"}), (3, {"groups": "g", "weights": "w"}), (2, {"weights": "w"})],
)
def test_unequal_units_in_strata_get_the_share_of_units(arms, roles):
    data = schools(16, arms)
    data = data if "weights" in roles else data.assign(w=1.0)
    data = data if "groups" in roles else data.drop_duplicates("g")
    chances = [1 - (arms - 1) / 4, *[1 / 4] * (arms - 1)]
    target = "ate" if arms == 2 else "ate[1]"
    res = model("y ~ x", data, strata="site", **roles).fit("ols", targets=target)
    known = model("y ~ x", data, strata="site", propensity=chances, **roles)
    assert_allclose(res.conf_int(), known.fit("ols", targets=target).conf_int())

    # Neyman's variance of the units' totals, and the spread of the effect over the strata.
    means = (data.w * data.y).groupby(data.z).sum() / data.w.groupby(data.z).sum()
    share = data.w / np.take(chances, data.z)
    data = data.assign(
        t=(data.y - means[data.z].to_numpy()) * share / share.groupby(data.z).transform("sum")
    )
    totals = data[data.z < 2].groupby(["site", "z", "g"]).t.sum().groupby(["site", "z"])
    effects = totals.sum().unstack().diff(axis=1)[1]
    variance = (totals.var() * totals.size()).sum() + (effects**2).sum() / 20
    assert res.pooled.params.iloc[0] == pytest.approx(means[1] - means[0])
    assert res.pooled.bse.iloc[0] == pytest.approx(variance**0.5, rel=0.04)


def test_unequal_clusters_in_many_strata_show_no_effect():
    data = schools(400).eval("y = y - x")
    res = model("y ~ 1", data, strata="site", groups="g").fit(targets="ate")
    for part in (res, res.by(data.x > -1)[True]):
        assert abs(ate(part)[0]) < 2.5 * ate(part)[1]
    mass = data.groupby("site").z.transform("mean")
    ratio = smf.wls("y ~ z", data, weights=1 / np.where(data.z, mass, 1 - mass)).fit().params.z
    assert abs(ratio) > 3 * ate(res)[1]


def test_weights_that_undo_the_shares_are_not_applied_twice():
    data = trial([40] * 16, [0.25, 0.75] * 8).assign(g=lambda d: d.index)
    data = pd.concat([data, data], ignore_index=True)
    undo = 1 / data.groupby(["site", "z"]).z.transform("size")
    plain = ate(model("y ~ 1", data, strata="site", groups="g").fit())
    found = ate(model("y ~ 1", data, strata="site", groups="g", weights=undo).fit())
    assert found[0] == pytest.approx(plain[0])


def test_a_subgroup_is_its_own_stratified_sample(sites):
    res = model("y ~ x", sites, strata="site").fit("ols", targets="ate")
    for column in (sites.site, sites.w > 1):
        for level, part in res.by(column).items():
            alone = model("y ~ x", sites[column == level], strata="site").fit("ols", targets="ate")
            assert_allclose(ate(part.pooled), ate(alone.pooled))
    effect, se = ate(res.by("site")[1])
    assert abs(effect - 1) < 2.5 * se and se == pytest.approx((1 / 340 + 1 / 60) ** 0.5, rel=0.25)


def test_one_small_stratum_as_a_subgroup_has_a_standard_error():
    data = trial([8] * 20, 0.5)
    with warnings.catch_warnings(action="ignore"):
        part = model("y ~ x", data, strata="site").fit("ols", targets="ate").by("site")[0]
    assert ate(part)[1] > 0.2


def test_a_stratum_that_lacks_an_arm_is_left_out_and_counted(sites):
    data = pd.concat([sites.head(7).assign(site=9, z=1), sites], ignore_index=True)
    with pytest.warns(CLPWarning, match=r"1 of 4 strata lack an arm.* 7 observation.*: 9\."):
        res = model("y ~ x", data, strata="site").fit("ols", targets="ate")
    assert ate(res) == ate(model("y ~ x", sites, strata="site").fit("ols", targets="ate"))
    assert res.influence.index[0] == 7 and "lack an arm" in str(res.summary())
    with pytest.raises(CLPError, match="give them as groups="):
        model("y ~ 1", sites, strata="z")


def test_a_propensity_is_used_beside_strata(sites):
    shares = sites.groupby("site").z.transform("mean")
    plain = ate(model("y ~ x", sites, strata="site").fit("ols", targets="ate"))
    known = model("y ~ x", sites, strata="site", propensity=shares).fit("ols", targets="ate")
    assert_allclose(ate(known), plain)
    fitted = model("y ~ x", sites, strata="site", propensity="logit").fit("ols", targets="ate")
    assert abs(ate(fitted)[0] - plain[0]) < 0.1
    with pytest.warns(CLPWarning, match="contradict.*the strata"):
        model("y ~ 1", sites, strata="site", propensity=sites.z.mean()).fit()


def test_strata_are_saved(sites, tmp_path):
    res = model("b ~ x", sites, FH, strata="site").fit("ols").by(sites.w > 1)[True]
    res.save(tmp_path / "file")
    loaded = CLPResults.load(tmp_path / "file")
    assert_allclose(loaded.evaluate("ate").conf_int(), res.evaluate("ate").conf_int())
    assert_allclose(loaded.pooled.bse, res.pooled.bse)


# ---- Warnings


def test_covariates_or_groups_that_predict_the_arm_warn(sites):
    with pytest.warns(CLPWarning, match="covariates predict the arm.*site.*strata="):
        res = model("y ~ x + C(site)", sites).fit("none")
    assert "predict the arm" in str(res.summary())
    with pytest.warns(CLPWarning, match="'site' predicts the arm"):
        part = model("y ~ x", sites).fit("ols").by("site")[0]
    assert "predicts the arm" in str(part.summary())
    with pytest.warns(CLPWarning, match="covariates predict the arm"):
        model("y ~ x", sites.assign(z=1 * (sites.x.abs() > 0.7))).fit("none")


def test_pair_dummies_warn_unless_pairs_stay_whole(pairs):
    with pytest.warns(CLPWarning, match=r"C\(site\).* look like small blocks"):
        model("b ~ C(site)", pairs, FH).fit("ols", targets="ate")
    for role in ("strata", "groups"):
        model("b ~ C(site)", pairs, FH, **{role: "site"}).fit("ols", targets="ate")


@pytest.mark.parametrize(("size", "blocks"), [(2, 60), (3, 40), (8, 60)])
def test_blocks_given_as_columns_warn(size, blocks):
    data = trial([size] * blocks, 0.4)
    data["z"] *= 1 + (size == 8) * (data.groupby(["site", "z"]).cumcount() == 0)
    dummies = pd.get_dummies(data.site, prefix="p", dtype=int, drop_first=True)
    formula, data = "y ~ x + " + " + ".join(dummies), data.join(dummies)
    with pytest.warns(CLPWarning, match="'p_.*small blocks"):
        model(formula, data).fit("ols", folds=2)
    model(formula, data, strata="site").fit("ols", folds=2)
    model(formula, data).fit("none")


def test_large_blocks_with_equal_shares_need_no_strata():
    model("y ~ C(site)", trial([60] * 20, 0.5)).fit("ols", folds=2)


def test_one_column_among_many_or_a_wave_predicts_the_arm():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1000, 100))).add_prefix("x").assign(y=rng.random(1000))
    for formula, shift in (
        (" + ".join(data.columns[:-1]), data.x7),
        ("x7", 2 * np.sin(3 * data.x7)),
    ):
        z = rng.random(1000) < 0.5 + 0.09 * shift
        with pytest.warns(CLPWarning, match="predict the arm, most of all 'x7'"):
            model(f"y ~ {formula}", data.assign(z=z)).fit("none")


def test_the_header_names_the_strata_only_if_their_shares_are_used(sites):
    with pytest.warns(CLPWarning, match="Nothing is randomized"):
        res = model("y ~ 1", sites, designs.marginal_sensitivity(1), strata="site").fit()
    assert "3 strata" not in str(res.summary())
    assert ate(res)[0] == pytest.approx(sites.groupby("z").y.mean().diff()[1])


def test_true_experiments_do_not_warn():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        g = np.arange(300) // 5
        z = 1 * (rng.random(60) < 0.3)[g] if seed % 2 else 1 * (rng.random(300) < 0.15)
        data = pd.DataFrame({"z": z, "y": rng.normal(size=300), "x": rng.lognormal(0, 2, 60)[g]})
        data["f"] = rng.integers(40, size=300)
        model("y ~ x + C(f)", data, groups=g if seed % 2 else None).fit("ols", folds=2)


def test_the_other_arms_chance_is_contradicted():
    data = trial([500, 500], [0.2, 0.8])
    with pytest.warns(CLPWarning, match="contradict the known propensity"):
        model("y ~ 1", data, propensity=0.8 - 0.6 * data.site).fit()
    model("y ~ 1", data, propensity=0.2 + 0.6 * data.site).fit()


def test_a_propensity_model_with_no_covariates_warns(sites):
    with pytest.warns(CLPWarning, match="no covariates to fit it on"):
        res = model("y ~ 1", sites, propensity="logit").fit()
    assert "no covariates to fit it on" in " ".join(str(res.summary()).split())


# ---- Signals, folds and settings


def test_no_first_stage_is_still_doubly_robust():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 4000)
    z = 1 * (rng.random(4000) < 0.2 + 0.6 * (x > 0.8))
    data = pd.DataFrame({"x": x, "z": z, "y": z + 5 * x + rng.normal(size=4000)})
    wrong = model("y ~ x", data, propensity="logit")
    with pytest.warns(CLPWarning, match="unbalanced, most of all 'x'"):
        effect, se = ate(wrong.fit("none", targets="ate", folds=2))
        weighted = wrong.fit("none", targets="ate", folds=2, signal="ipw")
    assert abs(effect - 1) < 2.5 * se < 0.15
    assert abs(ate(weighted)[0] - 1) > 0.2 and record_of(weighted).description.signal == "ipw"


@pytest.mark.parametrize("shape", ["sin(3 * a)", "a**2 / (1 + a**2) * 3 - 1", "tanh(a * b)"])
def test_the_default_propensity_follows_curves_and_products(shape):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(2000, 2)), columns=["a", "b"])
    index = data.eval(shape)
    data = data.assign(z=rng.logistic(size=2000) < index, y=index + rng.normal(size=2000))
    unconfounded = designs.marginal_sensitivity(1)
    effect, se = ate(model("y ~ a + b", data, unconfounded).fit("ols", targets="ate"))
    assert abs(effect) < 2.5 * se < 0.2
    with warnings.catch_warnings(record=True, action="always") as seen:
        res = model("y ~ a + b", data, unconfounded, propensity="logit").fit("ols", targets="ate")
    assert ate(res)[0] > 0.2
    assert "b" in shape or "unbalanced, most of all 'a'" in str(seen[0].message)


def test_the_default_propensity_is_the_logit_where_that_is_right():
    data = trial([600], 0.5)
    data["z"] = np.random.default_rng(0).logistic(size=600) < 0.7 * data.x
    default, logit = (
        model("y ~ x + w", data, designs.manski(mts="increasing"), propensity=p).fit("ols")
        for p in (None, "logit")
    )
    assert_allclose(default.conf_int(), logit.conf_int())


@pytest.mark.parametrize("target", ["variance", "helped"])
def test_rows_repeated_in_their_own_clusters_change_nothing(target):
    data = trial([300], 0.5).reset_index()
    once, thrice = (
        model("y ~ 1", pd.concat([data] * m), FH, groups="index").fit(targets=target).conf_int()
        for m in (1, 3)
    )
    assert_allclose(thrice, once, atol=1e-9)


@pytest.mark.parametrize(("first_stage", "groups"), [("ols", "village"), ("cells", None)])
def test_an_estimated_propensity_knows_the_strata(first_stage, groups):
    """The clusters, and the cells, hold people of both sites."""
    data = trial([1000, 1000], [0.2, 0.8]).eval("x = x > 0").assign(village=np.arange(2000) % 500)
    given = model("y ~ x", data, strata="site", groups=groups, propensity="logit")
    known = model("y ~ x", data, strata="site", groups=groups)
    found, expected = (ate(m.fit(first_stage, targets="ate"))[0] for m in (given, known))
    assert found == pytest.approx(expected, abs=0.1)


def test_an_estimated_propensity_that_misses_the_strata_warns():
    data = trial([300, 300], [0.2, 0.8])
    blind = make_pipeline(make_column_transformer(("passthrough", ["x"])), LinearRegression())
    for propensity, folds in ((blind, 2), ("logit", "site")):
        with pytest.warns(CLPWarning, match="misses the strata's shares"):
            model("y ~ x", data, strata="site", propensity=propensity).fit("ols", folds=folds)


def test_ipw_errors_know_that_the_shares_are_estimated():
    data = trial([600], 0.3).eval("y = y + 100")
    res = model("y ~ x", data).fit("ols", targets="ate", signal="ipw")
    plain = model("y ~ 1", data).fit(targets="ate")
    assert_allclose(ate(res), ate(plain))
    assert_allclose(res.conf_int(), plain.conf_int(), atol=0.005)


def test_fold_labels_on_counts():
    cells = [(x, z, y, 500) for x in range(6) for z in (0, 1) for y in (0, 1)]
    table = pd.DataFrame(cells, columns=list("xzyn"))
    labels = np.random.default_rng(0).permutation(24) % 4
    with pytest.raises(CLPError, match="labels rows of counts"):
        model("y ~ x", table, FH, freq_weights="n").fit("ols", folds=labels)
    twice = pd.concat([table, table], ignore_index=True)
    with pytest.warns(CLPWarning, match="predict the outcome"):
        model("y ~ x", twice, FH, freq_weights="n").fit("ols", folds=np.r_[labels, labels[::-1]])
    for valid in (twice.x % 3, twice.index // 24):
        res = model("y ~ x", twice, FH, freq_weights="n").fit("ols", folds=valid)
        assert ate(res)[0] == pytest.approx(0)


def test_repeats_on_counts_grow_linearly():
    count, rng = np.array([100_000.0, 1, 7, 50_000]), np.random.default_rng(0)
    origin, people, fold = assign_folds(np.arange(4), np.arange(4) % 2, count, 5, 9, rng)
    assert len(origin) <= 4 * (9 * 4 + 1)
    assert_allclose(np.bincount(origin, people), count)
    for labels in fold:
        assert_allclose(np.bincount(labels, people * (origin == 0)), 20_000, rtol=0.03)


def test_named_targets_keep_their_scale_beside_new_ones():
    data = datasets.simulate_jobs_first(random_state=0).head(3000)
    res = CLP.from_formula("state ~ 1", data, treatment="D", design="kline_tartari")
    with warnings.catch_warnings(action="ignore"):
        joint = res.fit(targets="1n->1r").rescale("beta")
    for per in (None, lambda t: t[0] == "1n"):
        own = {"b": Target(lambda t: t[0] == t[1] == "1n", per)}
        both = joint.evaluate({"a": "1n->1r", **own}).bounds
        assert_allclose(both.loc["a"], joint.bounds.iloc[0])
        assert_allclose(both.loc["b"], joint.rescale("pi").evaluate(own).bounds.iloc[0])


def test_a_pipeline_picks_columns_by_name(pairs):
    picked = make_pipeline(make_column_transformer(("passthrough", ["x"])), LinearRegression())
    found = model("y ~ w + x", pairs).fit(picked)
    assert_allclose(found.params, model("y ~ x", pairs).fit(LinearRegression()).params)


def test_joblib_sets_the_default_number_of_jobs(pairs, monkeypatch):
    asked, run = [], predict.run_tasks

    def spy(*args, n_jobs):
        asked.append(n_jobs)
        return run(*args, n_jobs=n_jobs)

    monkeypatch.setattr(predict, "run_tasks", spy)
    with parallel_config(backend="threading", n_jobs=2):
        model("y ~ x", pairs).fit("ols")
    assert asked == [None]


def test_a_cluster_that_is_one_row_of_counts_is_like_its_repeated_rows():
    rng, n = np.random.default_rng(0), 120
    data = pd.DataFrame(rng.integers(2, size=(n, 3)), columns=["y", "d", "site"])
    data = data.assign(id=np.arange(n), count=rng.integers(1, 6, n))
    roles = {"treatment": "d", "design": "robins", "groups": "id", "strata": "site"}
    counted = CLP.from_formula("y ~ 1", data, freq_weights="count", **roles).fit()
    repeated = CLP.from_formula("y ~ 1", data.loc[data.index.repeat(data["count"])], **roles).fit()
    np.testing.assert_allclose(counted.params, repeated.params)
    np.testing.assert_allclose(counted.bse, repeated.bse)
