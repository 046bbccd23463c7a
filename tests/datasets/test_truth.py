import numpy as np
import pytest
from scipy.optimize import linprog

from clpmodels.datasets import jobs_first_shares, jobs_first_truth, population, simulate_jobs_first
from clpmodels.datasets.jobs_first import draw_types
from clpmodels.designs import kline_tartari
from clpmodels.exceptions import CLPError
from clpmodels.lp import solve_batch


@pytest.fixture(scope="module")
def truth():
    return jobs_first_truth()


def test_labels(truth):
    flows = "0n->1r 0r->0n 2n->1r 0r->2n 0r->1r 0r->1n 1n->1r 0r->2u 2u->1r".split()  # noqa: SIM905
    assert list(truth.index) == [*flows, "take-up work", "take-up welfare", "exit welfare"]
    assert list(truth.columns) == ["true", "lower", "upper", "pooled_lower", "pooled_upper"]


def test_reference_values(truth):
    expected = {
        "0n->1r": [0.581, 0.369, 0.893, 0.063, 1],
        "2n->1r": [0.507, 0.322, 0.905, 0.055, 1],
        "1n->1r": [0.505, 0.353, 0.848, 0.153, 1],
    }
    np.testing.assert_allclose(truth.loc[list(expected)], list(expected.values()), atol=0.006)


def test_bounds_nest_around_the_truth(truth):
    ordered = truth[["pooled_lower", "lower", "true", "upper", "pooled_upper"]].to_numpy()
    assert np.diff(ordered, prepend=0, append=1).min() > -1e-11


def test_noise_tightens_nothing():
    truth = jobs_first_truth(signal=0)
    shares = jobs_first_shares(simulate_jobs_first(1, 1, random_state=0), signal=0).iloc[0]
    pooled = kline_tartari().bounds(shares.unstack("arm"))
    np.testing.assert_allclose(truth[["lower", "upper"]], pooled, atol=1e-10)
    np.testing.assert_allclose(truth[["pooled_lower", "pooled_upper"]], pooled, atol=1e-10)


def test_a_large_sample_agrees(truth):
    data = simulate_jobs_first(100_000, 1, random_state=5)
    design, b = kline_tartari(), jobs_first_shares(data)
    p = population.mixing_probability({name: data[name].to_numpy() for name in data}, 1.0)
    before, after = np.array(population.STATES)[draw_types(p, np.random.default_rng(0))[0]].T
    exits = np.char.endswith(after[before == "0p"], "n").mean()
    assert truth.loc["exit welfare", "true"] == pytest.approx(exits, abs=0.01)

    q = np.array([float(kind == ("2n", "1p")) for kind in design.types])
    value = solve_batch(design.A, q, b).value
    for row in range(5):
        assert value[row] == pytest.approx(-linprog(-q, A_eq=design.A, b_eq=b.iloc[row]).fun)
    upper = value.mean() / b[0, "2n"].mean()
    assert truth.loc["2n->1r", "upper"] == pytest.approx(upper, abs=0.004)


def test_signal_is_checked():
    with pytest.raises(CLPError, match="signal"):
        jobs_first_truth(signal=np.inf)
