"""What holds for every sample: feasible duals, no leak from a fold, and counts as rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.neighbors import KNeighborsRegressor

from clpmodels import Target
from clpmodels.problem.design import problem_of
from tests.estimate.cases import (
    SIDES,
    STAGES,
    assert_same,
    experiment,
    model,
    random_case,
)

pytestmark = pytest.mark.filterwarnings("ignore::clpmodels.CLPWarning")
seeds = st.integers(0, 2**32 - 1)


def examples(count):
    return settings(max_examples=count, derandomize=True, deadline=None, database=None)


@examples(40)
@given(
    seed=seeds,
    shape=st.sampled_from([(2, 2), (2, 4), (3, 3), (2, 8)]),
    size=st.sampled_from([0.0, 1e-12, 1.0, 1e9]),
    whole=st.booleans(),
    smoothing=st.sampled_from([None, None, "auto", 0.01, 1e6]),
)
def test_duals_are_feasible_for_absurd_predictions(seed, shape, size, whole, smoothing):
    case = random_case(seed, 60, *shape, kept=0.6)
    noise = np.random.default_rng(seed).normal(size=case.predicted.shape)
    q, noise = (case.q.round(), noise.round()) if whole else (case.q, noise)
    res = model(case.data, "y ~ x", case.design).fit(
        size * noise, targets=Target(q), smoothing=smoothing
    )
    assert np.all(res.duals("target", "upper").to_numpy() @ case.A >= q - 1e-9)
    assert np.all(res.duals("target", "lower").to_numpy() @ case.A <= q + 1e-9)
    assert np.isfinite(res.params).all()


def assert_no_leak(seed, first_stage, smoothing, **options):
    data = experiment(180, seed)
    fold = (data.cluster % 3).to_numpy()
    changed = data.assign(y3=np.where(fold == 0, 2 - data.y3, data.y3))
    fits = [
        model(frame, "y3 ~ x + z", groups="cluster", **options).fit(
            first_stage, targets="harmed", folds=fold, smoothing=smoothing
        )
        for frame in (data, changed)
    ]
    # The choice between these and a pooled vertex uses all the rows.
    basis = pd.concat([res.conf_int_details()["basis"]["harmed"] for res in fits], axis=1)
    sides = [side for side in SIDES if set(basis.loc[side]) == {"covariates"}]
    before, after = (
        np.hstack([res.fittedvalues, *(res.duals("harmed", side) for side in sides)])
        for res in fits
    )
    assert_array_equal(before[fold == 0], after[fold == 0])
    assert not np.array_equal(before[fold != 0], after[fold != 0])


@pytest.mark.parametrize("first_stage", [stage for stage in STAGES if stage != "none"])
def test_a_folds_outcomes_never_reach_its_duals(first_stage):
    # Smoothed duals move with the least change in a prediction, where a vertex would stay put.
    assert_no_leak(0, first_stage, "auto", weights="weight", propensity="logit")


def test_nor_through_the_default_fit():
    assert_no_leak(1, "auto", None)


@examples(12)
@given(
    seed=seeds,
    first_stage=st.sampled_from(["lasso", ExtraTreesClassifier(3), KNeighborsRegressor()]),
    smoothing=st.sampled_from([None, "auto", 20.0]),
    weights=st.sampled_from([None, "weight"]),
    propensity=st.sampled_from([None, 0.5, "logit"]),
)
def test_nor_through_any_option(seed, first_stage, smoothing, weights, propensity):
    assert_no_leak(seed, first_stage, smoothing, weights=weights, propensity=propensity)


@examples(15)
@given(
    seed=seeds,
    weights=st.sampled_from([None, "weight"]),
    groups=st.sampled_from([None, "cluster"]),
)
def test_counts_equal_repeated_rows(seed, weights, groups):
    data, options = experiment(60, seed), {"weights": weights, "groups": groups}
    targets = {"helped": "helped", "ratio": Target(lambda a, b: b > a, per=lambda a, b: a < 2)}
    counted = model(data, "y3 ~ 1", freq_weights="count", **options).fit(targets=targets)
    repeated = model(data.loc[data.index.repeat(data["count"])], "y3 ~ 1", **options)
    repeated = repeated.fit(targets=targets)
    assert_same(counted, repeated)
    assert (counted.nobs, counted.n_groups) == (repeated.nobs, repeated.n_groups)
    assert_allclose(counted.conf_int(), repeated.conf_int(), atol=1e-6)


@pytest.mark.parametrize("first_stage", ["ols", "logit"])
def test_counts_equal_repeated_rows_in_the_same_folds(first_stage):
    data = experiment(150)
    counted = model(data, freq_weights="count", weights="weight").fit(first_stage, folds="site")
    repeated = model(data.loc[data.index.repeat(data["count"])], weights="weight")
    assert_same(counted, repeated.fit(first_stage, folds="site"), 1e-7)


def test_a_count_is_dealt_among_the_folds():
    people = experiment(3000).assign(x=lambda data: np.sign(data.x))
    table = people.groupby(["y", "D", "x"]).size().rename("count").reset_index()
    counted = model(table, "y ~ x", freq_weights="count").fit("ols", targets="helped", repeats=2)
    listed = model(people, "y ~ x").fit("ols", targets="helped")
    assert counted.nobs == 3000 and counted.influence.index.equals(table.index)
    assert_allclose(counted.params, listed.params, atol=0.002)
    assert_allclose(counted.bse, listed.bse, rtol=0.02)


def test_copies_within_a_cluster_add_nothing():
    data = experiment(150).assign(person=range(150))
    once = model(data).fit("logit", folds="site")
    thrice = model(data.loc[data.index.repeat(3)], groups="person").fit("logit", folds="site")
    assert_same(once, thrice, 1e-8)


@pytest.mark.parametrize("tau", [0.5, 10.0, 300.0])
def test_smoothing_costs_at_most_log_vertices_over_tau(tau):
    case = random_case(3)
    given = model(case.data, "y ~ x", case.design)
    sharp, smooth = (
        given.fit(case.predicted, targets=Target(case.q), smoothing=t) for t in (None, tau)
    )
    for side, sign in (("lower", -1), ("upper", 1)):
        vertices = problem_of(case.design).structure.system.program(sign * case.q).vertices()
        change = smooth.duals("target", side) - sharp.duals("target", side)
        cost = sign * np.sum(change.to_numpy() * case.predicted, axis=1)
        assert cost.min() > -1e-12 and 0 < cost.max() <= np.log(len(vertices)) / tau


@pytest.mark.parametrize("first_stage", ["none", "ols"])
@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_units_do_not_matter(first_stage, unit):
    def fits(unit):
        data = experiment().assign(v=lambda d: d.v * unit, weight=lambda d: d.weight * unit**10)
        targets = {
            "q": Target({(0, 1): unit}),
            "identified": Target({(0, 1): 1}, per=lambda a, b: (a == 0) / unit),
            "unidentified": Target({(0, 1): 1}, per=lambda a, b: (a <= b) / unit),
        }
        yield model(data, weights="weight").fit(first_stage, targets=targets)
        yield model(data, "v ~ x", "robins").fit(first_stage)

    for plain, scaled in zip(fits(1.0), fits(unit), strict=True):
        assert_allclose(scaled.params / unit, plain.params, atol=1e-8)
        assert_allclose(scaled.bse / unit, plain.bse, atol=1e-6)
        assert_allclose(scaled.conf_int() / unit, plain.conf_int(), atol=1e-6)
