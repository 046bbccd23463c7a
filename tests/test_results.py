import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from clpmodels import CLP, CLPError, CLPResults, CLPWarning, Target, designs
from tests.estimate.cases import SIDES, assert_same, experiment, model

TARGETS = {
    "helped": "helped",
    "up": Target(lambda a, b: b > a, per=lambda a, b: a == 0),
    "ratio": Target(lambda a, b: b > a, per=lambda a, b: a <= b),
    "gain": Target.varying(lambda rows: np.outer(rows.weight, [0, 1, 0, 0])),
}


@pytest.fixture(scope="module")
def data():
    return experiment().rename(index="row {}".format)


@pytest.fixture(scope="module")
def res(data):
    return model(data).fit("logit", targets=TARGETS)


def test_labels(res, data):
    ends = [(name, side) for name in TARGETS for side in SIDES]
    assert list(res.params.index) == list(res.bse.index) == list(res.influence) == ends
    assert list(res.cov_params().index) == list(res.cov_params()) == ends
    for table in (res.bounds, res.conf_int()):
        assert list(table.index) == list(TARGETS) and list(table) == SIDES
    assert res.influence.index.equals(data.index)
    assert list(res.duals("up", "lower")) == res.model.design.rows
    assert (res.nobs, res.n_groups) == (400, 400)


def test_bse_is_the_spread_of_the_centred_influence(res):
    assert_allclose(res.influence.mean(), 0, atol=1e-12)
    assert_allclose(res.bse, res.influence.std(ddof=0) / 20)


def test_bounds_are_held_to_the_logical_range_and_params_are_not(data):
    with pytest.warns(CLPWarning, match="wider than with no covariates"):
        res = model(data).fit(np.tile([0.2, 0.8, 0.8, 0.2], (400, 1)), targets="harmed")
    assert res.params["harmed", "lower"] < -0.05 and res.bounds.lower["harmed"] == 0
    assert res.conf_int().lower["harmed"] == 0


def test_duals_average_to_the_ends(res):
    signals = res._record.fit.signals @ np.eye(len(res.model.design.rows))
    for side in SIDES:
        means = {name: np.mean(np.sum(res.duals(name, side) * signals, axis=1)) for name in TARGETS}
        joint = res.rescale("beta").params
        assert_allclose([means[n] for n in ("up", "gain")], joint[:, side][["up", "gain"]])
        assert abs(means["ratio"]) < 0.002


def test_changing_a_table_leaves_the_results_alone(res):
    before = res.params.copy(), res.bse.copy()
    for table in (res.bounds, res.params, res.bse, res.cov_params(), res.influence):
        table.iloc[:] = 9.0
    assert res.params.equals(before[0]) and res.bse.equals(before[1])
    assert abs(res.influence.mean()).max() < 1e-12


def test_pooled_is_the_fit_without_covariates(res, data):
    assert_same(res.pooled, model(data, "y ~ 1").fit(targets=TARGETS))
    assert_same(res.pooled, model(data).fit("none", targets=TARGETS))
    assert res.pooled.pooled is res.pooled
    assert res.bounds.upper["helped"] < res.pooled.bounds.upper["helped"] - 0.1


def test_rescale(res):
    joint = res.rescale("beta")
    for name in ("up", "ratio"):
        assert_array_equal(joint.params[name], res.params["helped"])
    assert_same(joint.rescale("pi"), res, 0)
    assert_same(joint.pooled, res.pooled.rescale("beta"), 0)


def test_evaluate_equals_a_new_fit(res, data):
    assert_same(model(data).fit("logit", targets="ate").evaluate(TARGETS), res, 0)
    assert_same(res.evaluate(None), model(data).fit("logit"), 0)


@pytest.mark.parametrize("names", ["up", ["up"], pd.Index(["up"]), {"up": "up"}], ids=type)
def test_names_stay_on_the_scale_of_the_results(res, names):
    joint = res.rescale("beta")
    assert_array_equal(joint.evaluate(names).params, joint.params["up"])


def test_a_stated_target_keeps_its_denominator(res):
    assert_array_equal(res.rescale("beta").evaluate(TARGETS["up"]).params, res.params["up"])


@pytest.mark.filterwarnings("ignore:.*predict the arm")
@pytest.mark.parametrize("options", [{}, {"groups": "cluster"}, {"freq_weights": "count"}])
def test_subgroups_average_to_the_whole(data, options):
    res = model(data, weights="weight", **options).fit(
        "ols", targets=TARGETS, repeats=2, smoothing="auto"
    )
    joint, weight = res.rescale("beta"), data.weight * data["count"] ** ("freq_weights" in options)
    groups, shares = joint.by("site"), weight.groupby(data.site).sum() / weight.sum()
    assert list(groups) == [0, 1, 2] and sum(part.nobs for part in groups.values()) == res.nobs
    assert_allclose(sum(shares[k] * part.params for k, part in groups.items()), joint.params)
    rows = data.index[data.site == 1]
    assert groups[1].duals("up", "upper").equals(joint.duals("up", "upper").loc[rows])


def test_pooled_subgroups_are_fits_on_subsets(data):
    options = {"formula": "y ~ 1", "weights": "weight", "groups": "cluster"}
    for level, part in model(data, **options).fit(targets=TARGETS).by("site").items():
        alone = model(data, subset=data.site == level, **options).fit(targets=TARGETS)
        assert_same(part, alone)
        assert part.n_groups == alone.n_groups
        assert_allclose(part.conf_int(), alone.conf_int(), atol=1e-6)


def test_rows_in_no_subgroup_are_counted(res, data):
    with pytest.warns(CLPWarning, match=f"missing in {sum(data.site == 2)} row"):
        assert list(res.by(data.site.where(data.site < 2))) == [0, 1]


def test_subgroups_must_be_fixed_before_treatment(data):
    res = model(data, design="lee", selection="selected").fit("none")
    for column in ("D", "y", "selected", data.y > 0):
        with pytest.raises(CLPError, match="baseline column"):
            res.by(column)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.by(np.arange(400) == 0), "merge that level"),
        (lambda res: res.by("x"), "400 levels"),
        (lambda res: res.by("school"), "'school'"),
        (lambda res: res.duals("hurt", "upper"), "no target 'hurt'"),
        (lambda res: res.duals("up", "top"), "side="),
        (lambda res: res.rescale("percent"), "scale="),
        (lambda res: res.evaluate("ate").rescale("pi"), "No target has a denominator"),
        (lambda res: res.support_function([1], targets=["ratio"]), "not linear"),
        (lambda res: CLPResults(), "CLP.fit"),
    ],
)
def test_misuse(res, call, message):
    with pytest.raises(CLPError, match=message):
        call(res)


def test_results_pickle_with_lambda_targets(res):
    intervals = res.conf_int()
    copy = pickle.loads(pickle.dumps(res))
    assert_same(copy, res, 0)
    assert copy.conf_int().equals(intervals)
    assert_same(copy.by("site")[0], res.by("site")[0], 0)


def test_reading_a_property_changes_nothing():
    built = model(experiment(), "y ~ 1")
    first, last = built.fit(targets="ate"), built.fit(targets="harmed")
    before = [dict(vars(built)), dict(vars(first))]
    for name, member in vars(CLPResults).items():
        if isinstance(member, property):
            getattr(first, name)
    assert [vars(built), vars(first)] == before
    assert last.model is built and first.model.data.param_names == ["ate lower", "ate upper"]


def test_labelled_directions_are_never_read_by_position(res):
    by_type = pd.DataFrame([[1.0, 0, 0, 0]], columns=pd.Index([(0, 1), (0, 0), (1, 0), (1, 1)]))
    assert_allclose(res.support_function(by_type).value, res.params["helped", "upper"])
    unfitted = by_type.set_axis(["helped", "harmed", "always", "never"], axis=1)
    for frame, targets in ((unfitted, None), (unfitted.iloc[:, :2], ["up", "helped"])):
        with pytest.raises(CLPError, match="directions has the columns"):
            res.support_function(frame, targets=targets)


def test_a_numerator_beside_a_ratio_is_named(res):
    mixed = res.rescale("beta").evaluate({"up": "up", "own": TARGETS["up"]})
    assert "'up' is on the joint scale" in " ".join(str(mixed.summary()).split())


@pytest.mark.parametrize("design", ["manski", "marginal_sensitivity", "kling_liebman"])
def test_a_negative_mean_is_not_held_at_zero(design):
    rows = pd.DataFrame({"y": np.arange(40) % 7 - 9.0, "d": np.arange(40) % 2})
    roles = {"selection": np.arange(40) % 5 > 0} if design == "kling_liebman" else {}
    res = CLP.from_formula("y ~ 1", rows, treatment="d", design=design, **roles).fit(
        targets={"mean": "mean[0]", "own": Target({"Y(0)": 1})}
    )
    assert (res.bounds.upper < -3).all()
    assert_allclose(res.bounds.loc["own"], res.bounds.loc["mean"])
    assert_allclose(res.rescale("beta").conf_int(), res.conf_int())


def test_a_ratio_over_a_mean_of_either_sign_is_unbounded():
    table = pd.DataFrame([[50, 10], [50, 90]], index=[-1, 1])
    rows = table.stack().rename_axis(["y", "d"]).reset_index(name="n")
    design, ratio = designs.marginal_sensitivity(1.5), Target({"Y(1)": 1}, per={"Y(0)": 1})
    model = CLP.from_formula("y ~ 1", rows, treatment="d", freq_weights="n", design=design)
    with pytest.warns(CLPWarning, match="denominator can be negative"):
        found = [design.bounds(table, ratio), model.fit(targets=ratio).conf_int()]
    assert_array_equal(found, [[[-np.inf, np.inf]]] * 2)
