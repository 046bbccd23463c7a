"""From users' frames and options to numbers, or to a clear error."""

import os
import pickle
import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from clpmodels import CLP, CLPError, CLPWarning, Design, Target, datasets, designs
from tests.cluster import local_client
from tests.estimate import learners
from tests.estimate.cases import STAGES, assert_same, experiment, model

PUBLISHED = {
    "0n->1r": (0.055, 0.620),
    "1n->1r": (0.382, 0.987),
    "2n->1r": (0.280, 1),
    "0r->0n": (0, 0.170),
    "0r->1n": (0, 0.170),
    "0r->2n": (0, 0.154),
    "0r->1r": (0, 0.170),
    "0r->2u": (0.031, 0.051),
    "2u->1r": (0, 1),
    "take-up work": (0.167, 0.167),
    "take-up welfare": (0.231, 0.445),
    "exit welfare": (0, 0.170),
}
LEVELS = Design.from_restrictions(["low", "high"], lambda a, b: True)


def published_rows():
    shares = datasets.kline_tartari_shares().set_axis([0, 1], axis=1)
    rows = shares.stack().rename_axis(["state", "D"]).rename("share").reset_index()
    return rows.assign(count=(rows.share * 1e7).round().astype(int))


@pytest.mark.parametrize("options", [{"weights": "share"}, {"freq_weights": "count"}])
def test_the_kline_tartari_table(options):
    with pytest.warns(CLPWarning, match="handful") if "weights" in options else nullcontext():
        res = model(published_rows(), "state ~ 1", "kline_tartari", **options).fit()
    raw = res.params.unstack().loc[list(PUBLISHED)]
    assert_allclose(raw, list(PUBLISHED.values()), atol=0.0005)


def test_the_5x9_system_is_looser():
    with pytest.warns(CLPWarning, match="handful"):
        res = model(
            published_rows(), "state ~ 1", designs.kline_tartari("5x9"), weights="share"
        ).fit()
    upper = res.params.unstack().upper[["2n->1r", "0r->2n", "0r->2u", "2u->1r"]]
    assert_allclose(upper, [1.0739, 0.1703, 0.2011, 8.4788], atol=0.00005)
    assert res.bounds.upper["2u->1r"] == 1


# ---- Data as users have it


def survey():
    data = experiment(200)
    return pd.DataFrame(
        {
            "state": np.where(data.y, "high", "low"),
            "D": data.D,
            "age": (40 + 8 * data.x).round().astype(int),
            "flag": data.z > 0,
            "site": data.site.map({0: "a", 1: "b", 2: "c"}),
            "id": data.cluster,
            "weight": data["count"] / 4,
            "p": 0.375 + data.site / 8,
        }
    )


def fit_survey(data):
    options = {"groups": "id", "weights": "weight", "propensity": "p"}
    return model(data, "state ~ age + I(age**2) + flag + site", LEVELS, **options).fit("ridge")


def through(write, read, name):
    def convert(data, folder):
        write(data, folder / name)
        return read(folder / name)

    return convert


FORMS = {
    "stata": through(lambda d, p: d.astype({"age": "int8"}).to_stata(p), pd.read_stata, "a.dta"),
    "excel": through(pd.DataFrame.to_excel, pd.read_excel, "a.xlsx"),
    "csv": through(pd.DataFrame.to_csv, pd.read_csv, "a.csv"),
    "parquet": through(pd.DataFrame.to_parquet, pd.read_parquet, "a.parquet"),
    "small": lambda d, _: d.astype({"age": "int8", "D": bool, "weight": "float32"}),
    "nullable": lambda d, _: d.convert_dtypes(),
    "arrow": lambda d, _: d.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda d, _: d.astype(dict.fromkeys(["state", "site", "id"], "category")),
    "polars": lambda d, _: pytest.importorskip("polars").from_pandas(d),
    "repeated index": lambda d, _: d.set_index(d.site.rename(None)),
    "multi index": lambda d, _: d.set_index([d.index[::-1], d.index % 2]),
    "untidy states": lambda d, _: d.assign(state=d.state.mask(d.flag, " " + d.state.str.upper())),
}


@pytest.mark.parametrize("form", FORMS)
def test_storage_does_not_change_the_numbers(form, tmp_path):
    data = survey()
    for row, name in enumerate(["state", "site", "id", "weight", "p"]):
        data[name] = data[name].mask(data.index == 7 * row)
    found, expected = fit_survey(FORMS[form](data, tmp_path)), fit_survey(data.dropna())
    assert_same(found, expected)
    assert_allclose(found.influence, expected.influence, atol=1e-10)


def test_everything_stays_aligned_when_rows_drop():
    data = experiment().assign(p=lambda d: 0.4 + d.site / 10).rename(index="row {}".format)
    data.loc[data.index[::9], "x"] = np.nan
    before, kept = data.copy(deep=True), data[data.x.notna() & (data.z > -1) & (data.site > 0)]
    formula = "y ~ x + np.log(z + 1)"
    with pytest.warns(CLPWarning, match="were dropped"):
        found = model(
            data,
            formula,
            subset=data.site > 0,
            groups=data.cluster.to_numpy(),
            weights=data.weight.iloc[::-1],
            propensity=data.p.sort_values(),
        ).fit("logit", folds=data.cluster.sort_values() % 3)
    clean = model(kept, formula, groups="cluster", weights="weight", propensity="p")
    assert_same(found, clean.fit("logit", folds=kept.cluster.to_numpy() % 3))
    assert found.influence.index.equals(kept.index) and found.nobs == len(kept)
    pd.testing.assert_frame_equal(data, before)


def test_hundreds_of_terms():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 520))).add_prefix("c")
    given = model(experiment(100).join(wide), "y ~ " + " + ".join(wide))
    assert given.exog.shape == (100, 520)
    assert np.isfinite(given.fit("logit-lasso", folds=2).bse).all()


@pytest.mark.parametrize(
    "first_stage", [*STAGES, LogisticRegressionCV(Cs=2, cv=2, scoring="neg_log_loss")], ids=str
)
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:The least populated")
def test_a_state_and_a_level_that_one_row_alone_has(first_stage):
    data = experiment(200)
    data.loc[0, "y"], data.loc[1, "site"] = 2, 9
    res = model(data, "y ~ x + C(site)").fit(first_stage, folds=2, targets=["helped", "ate"])
    assert res.nobs == 200 and np.isfinite(res.conf_int().to_numpy()).all()
    assert abs(res.params["ate", "upper"] - res.pooled.params["ate", "upper"]) < 0.15


def test_arms_set_the_sign():
    data = experiment()
    named = data.assign(D=data.D.map({0: "usual", 1: "new"}))
    ordered = named.assign(D=pd.Categorical(named.D, ["usual", "new"], ordered=True))
    expected = model(data, "y ~ 1").fit()
    assert_same(model(named, "y ~ 1", arms=["usual", "new"]).fit(), expected)
    assert_same(model(ordered, "y ~ 1").fit(), expected)
    assert_allclose(model(data, "y ~ 1", arms=[1, 0]).fit().params["ate"], -expected.params["ate"])


def changed(**columns):
    return {"data": experiment(60).assign(**columns)}


NAMED = changed(D=lambda d: d.D.map({0: "usual", 1: "new"}))
ONE_WAY = Design.from_types([(0, 0), (0, 1)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ age"}, "'age'.*'x'"),
        ({"groups": "school"}, "'school'.*'cluster'"),
        ({"design": LEVELS}, "states that the design lacks.*'low', 'high'"),
        ({"design": "trimming"}, "not a preset.*'lee'"),
        (changed(x=lambda d: d.x.map("{:.2f}".format).str.replace(".", ",")), "text"),
        (changed(x=lambda d: (1000 + 100 * d.x).map("${:,.0f}".format)), "text"),
        (NAMED, "order of the labels.*arms="),
        (NAMED | {"arms": {"usual", "new"}}, "gives no order"),
        ({"arms": 1}, "gives no order"),
        (changed(D=1), "arm is empty"),
        ({"arms": [0, 1, 2]}, "Arm 2 is empty"),
        ({"groups": "D"}, "only 1 cluster"),
        (changed(x=np.inf), "infinite"),
        (changed(weight=-1.0) | {"weights": "weight"}, "negative"),
        (changed(p=lambda d: 0.5 * (d.site > 0)) | {"propensity": "p"}, "zero for arm 1"),
        ({"propensity": [0.5, 0.25, 0.25]}, "each of the arms"),
        ({"formula": "y ~ x + D"}, "treatment"),
        ({"formula": "y ~ x + I(2 * y)"}, "outcome"),
        ({"design": ONE_WAY}, "no type of the design can produce"),
        ({"design": "lee"}, "needs selection="),
        ({"selection": "selected"}, "no use for selection="),
        (changed(x=lambda d: d.x.mask(d.index == 0)) | {"missing": "raise"}, "missing"),
        ({"data": None, "propensity": "logit"}, "data"),
    ],
)
def test_bad_data_are_refused_before_the_fit(options, message):
    with pytest.raises(CLPError, match=message):
        model(**changed() | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"first_stage": "probit"}, "unknown.*'logit'"),
        ({"first_stage": None}, "ambiguous"),
        ({"first_stage": LogisticRegression}, "is a class"),
        ({"first_stage": np.ones((60, 3))}, r"not \(60, 4\)"),
        ({"first_stage": np.full((60, 4), np.nan)}, "missing"),
        ({"targets": "hurt"}, "Unknown target.*'harmed'"),
        ({"folds": 0}, "folds=0"),
        ({"folds": 50}, "fewer folds"),
        ({"folds": "site"}, "one cluster in different folds"),
        ({"folds": np.zeros(60)}, "within one fold"),
        ({"folds": "cluster", "repeats": 2}, "cannot be repeated"),
        ({"signal": "dr"}, "signal="),
        ({"smoothing": -1}, "smoothing="),
        ({"random_state": -1}, "random_state="),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_options_are_refused_before_a_learner_can_fail(options, message):
    given = model(experiment(60), groups="cluster")
    with pytest.raises(CLPError, match=message):
        given.fit(**{"first_stage": learners.Broken()} | options)


def test_missing_predictions_are_refused():
    with pytest.raises(CLPError, match="Broken made missing"):
        model(experiment(60)).fit(learners.Broken())


# ---- Options


def test_an_estimated_propensity_removes_confounding():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    D = rng.random(4000) < 1 / (1 + np.exp(-x))
    data = pd.DataFrame({"x": x, "D": D, "y": x + rng.normal(size=4000) > 0})
    assert model(data, "y ~ 1").fit().params["ate", "upper"] > 0.2
    given = model(data, "y ~ x", propensity=LogisticRegression(C=0.1))
    for first_stage in ("none", "logit", np.full((4000, 4), 0.5)):
        res = given.fit(first_stage, targets="ate")
        assert abs(res.params).max() < 0.04 and abs(res.pooled.params).max() < 0.04


def test_an_extreme_propensity_is_limited_and_counted():
    data = experiment().assign(D=lambda d: 3 * d.x + d.v > 0)
    with pytest.warns(CLPWarning, match=r"limited to \[0.01, 0.99\] in \d+ row"):
        res = model(data, propensity="logit").fit("ols", targets="ate")
    assert res._record.fit.propensity.min() == 0.01


def test_the_forms_of_a_known_propensity_agree():
    data = experiment().assign(p=0.55, rest=0.45)
    first, *others = (
        model(data, propensity=form).fit("ols", signal="ipw")
        for form in (0.55, "p", [0.45, 0.55], ["rest", "p"], data[["rest", "p"]].to_numpy())
    )
    for other in others:
        assert_same(other, first)
    weight = np.where(data.D, 1 / 0.55, -1 / 0.45)
    assert_allclose(first.params["ate"], np.mean(weight * (data.y - 0.5)))


def test_columns_that_are_named_for_the_arms_or_rows_are_matched_by_name():
    data = experiment().assign(
        p=lambda d: 0.52 + 0.01 * d.site, arm=lambda d: np.where(d.D, "a", "b")
    )
    roles = {"treatment": "arm", "arms": ["b", "a"], "design": "frechet_hoeffding"}
    forms = "p", pd.DataFrame({"a": data.p, "b": 1 - data.p}), [1 - data.p, data.p]
    first, *others = (CLP.from_formula("y ~ x", data, propensity=p, **roles) for p in forms)
    shares = np.column_stack([data.x < 0, data.x > 0, data.x < 1, data.x > 1]) * 0.8 + 0.1
    named = pd.DataFrame(shares, columns=first.design.rows).iloc[:, ::-1]
    for other in others:
        assert_same(other.fit(named, targets="harmed"), first.fit(shares, targets="harmed"))
    assert_same(*(CLP.from_signals(s, design=first.design).fit() for s in (named, shares)))


def test_a_propensity_that_the_arms_contradict_warns():
    data = experiment().assign(D=lambda d: d.site == 0)
    with pytest.warns(CLPWarning, match="arm 1 averages 0.667, but that arm holds 0.3"):
        res = model(data, "y ~ 1", propensity=2 / 3).fit()
    # A constant cancels from the arms' shares, and so it must from their standard errors.
    assert_same(res, model(data, "y ~ 1").fit())
    with warnings.catch_warnings(action="error"):
        model(data, "y ~ 1", propensity=1 / 3).fit()


def test_one_fold_warns():
    with pytest.warns(CLPWarning, match="in sample"):
        model(experiment()).fit("ols", folds=1)


@pytest.mark.filterwarnings("ignore:.*wider than with no covariates")
def test_own_predictions_in_a_frame_are_matched_by_index():
    data = experiment().rename(index="row {}".format)
    predicted = pd.DataFrame(np.random.default_rng(0).random((400, 4)), data.index)
    given = model(data, propensity="logit", freq_weights="count")
    assert_same(given.fit(predicted[::-1], repeats=2), given.fit(predicted.to_numpy(), repeats=2))


def test_signals_with_a_learner():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 1))
    signals = x * [1, -1] + rng.normal(size=(3000, 2))
    res = CLP.from_signals(signals, x, design=designs.envelope(2)).fit("ols")
    assert_allclose(res.params["max"], np.abs(x).mean(), atol=0.06)
    assert_allclose(res.pooled.params["max"], signals.mean(axis=0).max())


def test_the_seed_reaches_the_users_learner():
    given, learner = model(experiment()), make_pipeline(StandardScaler(), ExtraTreesClassifier(2))
    first, again, other = (given.fit(learner, folds="site", random_state=s) for s in (1, 1, 2))
    assert_same(first, again, 0)
    assert not first.params.equals(other.params)
    assert learner[-1].random_state is None and not hasattr(learner[-1], "classes_")
    own = ExtraTreesClassifier(2, random_state=3)
    assert_same(*(given.fit(own, folds="site", random_state=s) for s in (1, 2)), 0)


def test_a_learner_that_takes_no_weights_is_given_a_weighted_sample():
    # Nearly all the weight is on rows where y follows x, and most rows are the other way round.
    data = experiment(900).assign(weight=lambda d: np.where(d.site == 0, 1.0, 1e-9))
    data["y"] = (data.x > 0) == (data.site == 0)
    res = model(data, "y ~ x", weights="weight").fit(KNeighborsClassifier(), targets="always")
    assert res.params["always", "lower"] > 0.35


def test_an_interrupt_leaves_the_model_usable():
    given = model(experiment(), propensity="logit")
    before = given.fit("ols")
    with pytest.raises(KeyboardInterrupt):
        given.fit(["ols", learners.Interrupted()])
    assert_same(given.fit("ols"), before, 0)


def test_a_model_pickles_with_lambda_targets():
    design = designs.frechet_hoeffding().with_targets({"up": Target(lambda a, b: b > a + 1)})
    given = model(experiment(), "y3 ~ center(x) + C(site)", design, propensity="logit")
    assert_same(pickle.loads(pickle.dumps(given)).fit("ols"), given.fit("ols"), 0)


# ---- Workers


def assert_identical(a, b):
    assert_array_equal(a.influence, b.influence)
    assert_same(a, b, 0)
    assert_array_equal(a.conf_int(), b.conf_int())


def test_two_jobs_give_the_same_numbers():
    given = model(experiment(), "y3 ~ x + z", groups="cluster", propensity="logit")
    assert_identical(*(given.fit(folds=2, repeats=2, n_jobs=n) for n in (1, 2)))


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_dask_gives_the_same_numbers_though_a_worker_is_lost(tmp_path):
    given, marker = model(experiment(), groups="cluster", propensity="logit"), tmp_path / "killed"
    stages = ["logit", learners.Fatal(str(marker), os.getpid())]
    expected = given.fit(stages)
    with local_client(threads=1) as client, parallel_config(backend="dask", client=client):
        found = given.fit(stages, n_jobs=-1)
    assert marker.exists()
    assert_identical(found, expected)
