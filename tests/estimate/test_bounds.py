"""Ratios with an unidentified denominator, and ends that are exact, equal or infinite."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from clpmodels import CLPError, CLPWarning, Target, designs
from tests import oracle
from tests.estimate.cases import METHODS, SIDES, experiment, from_counts, model, random_case


def unidentified(seed, n):
    case = random_case(seed, n, kept=1.0)
    return case, np.random.default_rng(seed).uniform(0.2, 2, len(case.q))


@pytest.mark.parametrize("seed", range(4))
def test_a_pooled_ratio_matches_charnes_cooper_and_its_derivative(seed):
    case, r = unidentified(seed, 300)
    arm, state, weights, groups = case.arrays("D", "y", "weight", "cluster")
    res = model(case.data, "y ~ 1", case.design, weights="weight", groups="cluster").fit(
        targets=Target(case.q, r)
    )

    def ends(weights):
        b = oracle.state_shares(arm, state, 3, weights)
        return np.array([oracle.charnes_cooper(case.A, case.q, r, b, side) for side in SIDES])

    assert_allclose(res.params, ends(weights), atol=1e-8)
    influence = np.empty((len(arm), 2))
    for cell in range(6):
        rows = 3 * arm + state == cell
        slope = (ends(weights * (1 + 1e-5 * rows)) - ends(weights * (1 - 1e-5 * rows))) / 2e-5
        influence[rows] = slope * weights.sum() / weights[rows].sum()
    assert_allclose(res.cov_params(), oracle.sandwich(influence, weights, groups), rtol=1e-3)


def test_a_cross_fitted_ratio_is_the_root_and_divides_by_the_mass_at_the_optimum():
    case, r = unidentified(0, 1500)
    # With few distinct predictions the oracle has few programs to solve.
    b = case.predicted[np.arange(1500) % 10]
    b = 0.5 * b + 0.5 * case.predicted.mean(axis=0)
    arm, state, ones = *case.arrays("D", "y"), np.ones(1500)
    res = model(case.data, "y ~ x", case.design).fit(b, targets=Target(case.q, r))
    splits = [(b, oracle.signals(arm, state, b, oracle.arm_shares(arm, ones)))]
    for side in SIDES:
        t = res.params["target", side]
        (below, _), (at, influence), (above, _) = (
            oracle.end(case.A, case.q - (t + step) * r, splits, ones, side)
            for step in (-1e-3, 0, 1e-3)
        )
        assert abs(at) < 1e-8 and below > 0 > above
        mass = (below - above) / 2e-3
        assert_allclose(res.bse["target", side], influence.std() / mass / 1500**0.5, rtol=0.03)


def test_a_denominator_that_can_vanish_gives_the_logical_range():
    target = Target({(1, 1): 1}, per={(1, 1): 1, (0, 0): 1})
    with pytest.warns(CLPWarning, match="denominator can be zero"):
        res = from_counts([[30, 40], [35, 30], [35, 30]]).fit(targets=target)
    assert_array_equal(res.conf_int(), [[0, 1]])


@pytest.mark.parametrize("first_stage", ["none", "ols"])
def test_a_source_that_nobody_is_in_gives_the_logical_range(first_stage):
    data = experiment().assign(y=lambda d: d.y * d.D)
    with pytest.warns(CLPWarning, match="denominator is estimated at zero"):
        res = model(data).fit(first_stage, targets=Target({(1, 0): 1}, per=lambda a, b: a))
    assert_array_equal(res.bounds, [[0, 1]])
    assert_array_equal(res.conf_int(), [[0, 1]])


@pytest.mark.parametrize("method", METHODS)
def test_an_end_with_no_variance(method):
    res = from_counts([[800, 300], [200, 700]]).fit(targets="harmed")
    se = np.sqrt(0.2 * 0.8 / 1000)
    assert_allclose(res.params, [0, 0.2])
    assert_allclose(res.bse, [0, se])
    assert np.isnan(res.tvalues.iloc[0])
    ((lower, upper),) = res.conf_int(method=method).to_numpy()
    assert lower == 0 and 1.64 < (upper - 0.2) / se < 2.45


@pytest.mark.parametrize("method", ["auto", "stoye", "imbens-manski", "set", "moment-inequality"])
def test_a_point_gets_the_two_sided_interval(method):
    res = from_counts([[800, 300], [200, 700]]).fit(targets="ate")
    se = np.sqrt(0.2 * 0.8 / 1000 + 0.3 * 0.7 / 1000)
    assert_allclose(res.conf_int(0.1, method), [norm.interval(0.9, 0.5, se)], atol=1e-7)


@pytest.mark.parametrize("first_stage", ["none", "ols"])
def test_an_infinite_end(first_stage):
    data = experiment().assign(v=lambda d: d.v.abs())
    target = Target.between(lambda a, b: b, lambda a, b: np.inf if b == 2 else b + 1)
    with pytest.warns(CLPWarning, match="upper bound of 'target' is infinite"):
        res = model(data, "v ~ x", designs.frechet_hoeffding(bins=[0, 1, 2, np.inf])).fit(
            first_stage, targets=target
        )
    for method in METHODS:
        ((lower, upper),) = res.conf_int(method=method).to_numpy()
        assert upper == np.inf and 1.6 < (res.params.iloc[0] - lower) / res.bse.iloc[0] < 2.5
    with pytest.raises(CLPError, match="infinite, so it has no duals"):
        res.duals("target", "upper")
