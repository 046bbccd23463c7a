"""Each interval against its formula."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import norm

from clpmodels import CLPError, CLPWarning, Target
from clpmodels.inference import stoye
from tests.estimate.cases import METHODS, SIDES, experiment, from_counts, model

Z = norm.ppf(0.975)


@pytest.fixture(scope="module")
def res():
    """Two targets with four noisy ends, and no logical range to be held to."""
    free = (-np.inf, np.inf)
    targets = {
        "wide": Target(lambda a, b: b > a, limits=free),
        "narrow": Target(lambda a, b: b - a + 0.2 * (b > a), limits=free),
    }
    given = model(experiment(900), "y3 ~ x", weights="weight", groups="cluster")
    return given.fit("logit", targets=targets)


def critical_values(res, **options):
    margin = res.conf_int(**options).to_numpy().ravel() - res.params.to_numpy()
    return (margin / res.bse.to_numpy()).reshape(-1, 2) * [-1, 1]


@pytest.mark.parametrize(
    ("rho", "c"), [(-1, 1.64), (0, 1.64), (0.8, 1.64), (0.95, 1.70), (0.99, 1.81), (1, 1.96)]
)
def test_stoyes_critical_values(rho, c):
    assert stoye.stoye_critical(0.05, rho) == pytest.approx(c, abs=0.007)


@pytest.mark.parametrize(("alpha", "rho"), [(0.05, 0.0), (0.05, 0.95), (0.05, 0.99), (0.1, 0.97)])
def test_stoyes_critical_value_is_the_least_that_covers(alpha, rho):
    first, other = np.random.default_rng(0).normal(size=(2, 400_000))
    second, c = rho * first + np.sqrt(1 - rho**2) * other, stoye.stoye_critical(alpha, rho)
    band = norm.ppf(1 - alpha / 2) * np.sqrt(2 + 2 * rho)
    coverage = [
        np.mean((first - width <= c) & (second >= -c) | (abs(first + second - width) <= band))
        for width in [*np.arange(0, 2, 0.1), 3, 8]
    ]
    assert min(coverage) == pytest.approx(1 - alpha, abs=0.0015)


def test_stoye(res):
    for name, found in zip(res.bounds.index, critical_values(res, method="stoye"), strict=True):
        rho = res.cov_params().loc[(name, "lower"), (name, "upper")] / res.bse[name].prod()
        assert_allclose(found, stoye.stoye_critical(0.05, rho), atol=1e-3)


def test_stoye_is_never_empty():
    ends = stoye.Bounds(lower=1.0, upper=0.0, se_lower=0.1, se_upper=0.3, rho=0.5)
    se = 0.1 * 0.3 * np.sqrt(3) / 0.4
    assert_allclose(stoye.stoye(ends, 0.05), [0.75 - Z * se, 0.75 + Z * se])


def test_imbens_manski(res):
    found = critical_values(res, method="imbens-manski")
    for name, row in zip(res.bounds.index, found, strict=True):
        width = np.diff(res.params[name][SIDES])[0] / res.bse[name].max()
        c = brentq(lambda c, w=width: norm.cdf(c + w) - norm.cdf(-c) - 0.95, 1, 3)
        assert_allclose(row, c)
    assert found[1, 0] > found[0, 0] + 0.01


def test_set(res):
    assert_allclose(critical_values(res, method="set", alpha=0.1), norm.ppf(0.95))


def test_bootstrap(res):
    data, rng = experiment(900), np.random.default_rng(5)
    weights = rng.exponential(size=(4000, 300))[:, data.cluster] * data.weight.to_numpy()
    changes = weights @ res.influence.to_numpy() / weights.sum(axis=1, keepdims=True)
    expected = np.quantile(abs(changes), 0.975, axis=0) / res.bse.to_numpy()
    assert_allclose(critical_values(res, method="bootstrap", draws=8000).ravel(), expected, 0.06)


def test_the_bootstrap_draws_each_person_of_a_count():
    res = from_counts([[800, 300], [200, 700]]).fit(targets="ate")
    assert_allclose(critical_values(res, method="bootstrap", draws=20_000), norm.isf(0.0125), 0.03)


def test_uniform(res):
    draws = np.random.default_rng(5).multivariate_normal(np.zeros(4), res.cov_params(), 50_000)
    expected = np.quantile(abs(draws / res.bse.to_numpy()).max(axis=1), 0.95)
    assert_allclose(critical_values(res, method="uniform", draws=8000), expected, rtol=0.04)


@pytest.mark.parametrize("method", ["auto", "moment-inequality"])
def test_a_pooled_tie_takes_the_critical_value_of_both_vertices(method):
    # The share harmed is at most P(1|0) and at most P(0|1), which are independent and equal.
    tied = from_counts([[700, 300], [300, 700]]).fit(targets="harmed")
    upper = tied.conf_int(method=method).upper.item()
    assert (upper - 0.3) / np.sqrt(0.21 / 1000) == pytest.approx(norm.ppf(0.95**0.5), abs=0.03)
    clear = from_counts([[700, 500], [300, 500]]).fit(targets="harmed")
    assert_allclose(clear.conf_int(method=method), clear.conf_int(method="stoye"))


def test_the_default_interval_of_a_ratio_is_fiellers():
    target = Target(lambda a, b: b, per=lambda a, b: a)
    res = from_counts([[80, 50], [20, 50]]).fit(targets=target)
    # The roots of (0.5 − 0.2 t)² = z² (0.25 + 0.16 t²) / 100.
    roots = np.roots([0.04 - Z**2 * 0.0016, -0.2, 0.25 - Z**2 * 0.0025])
    ((lower, upper),) = res.conf_int().to_numpy()
    assert_allclose([lower, upper], np.sort(roots))


def test_the_default_interval_holds_stoyes(res):
    found, textbook = critical_values(res), critical_values(res, method="stoye")
    assert np.all(found >= textbook - 1e-9) and np.all(found <= 1.2 * textbook)


def test_moment_inequality_falls_back_on_the_pooled_vertices():
    data = experiment(900)
    wrong = np.repeat(np.random.default_rng(0).random((900, 2)), 2, axis=1) * [1, -1, 1, -1]
    with pytest.warns(CLPWarning, match="wider than with no covariates"):
        res = model(data).fit(wrong + [0, 1, 0, 1], targets="helped")
    best, own = (res.conf_int(method=m).lower.item() for m in ("moment-inequality", "auto"))
    assert own + 0.02 < best <= res.pooled.conf_int().lower.item() + 0.01


@pytest.mark.parametrize("method", METHODS)
def test_intervals_repeat_and_nest(res, method):
    wide, narrow = res.conf_int(0.01, method), res.conf_int(0.2, method)
    assert wide.equals(res.conf_int(0.01, method))
    assert (wide.lower < narrow.lower).all() and (narrow.upper < wide.upper).all()


@pytest.mark.parametrize("options", [{"alpha": 95}, {"alpha": 0.95}, {"method": "x"}, {"draws": 1}])
def test_bad_options(res, options):
    with pytest.raises(CLPError, match=next(iter(options))):
        res.conf_int(**options)
