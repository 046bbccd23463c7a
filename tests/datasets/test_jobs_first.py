import numpy as np
import pandas as pd
import pytest

from clpmodels.datasets import (
    jobs_first_covariates,
    jobs_first_shares,
    population,
    simulate_jobs_first,
)
from clpmodels.datasets.jobs_first import draw_types
from clpmodels.exceptions import CLPError


@pytest.fixture(scope="module")
def people():
    return simulate_jobs_first(100_000, 1, random_state=1)


def test_columns():
    data = simulate_jobs_first(10, 3, random_state=0)
    own = "id quarter D state granular_state earnings welfare poverty_line grant"
    assert list(data.columns) == own.split() + jobs_first_covariates()
    assert len(set(jobs_first_covariates())) == 28
    assert list(data["quarter"]) == [1, 2, 3] * 10


def test_people_repeat_unchanged():
    data = simulate_jobs_first(50, 4, random_state=0).drop(columns="quarter")
    assert len(data.drop_duplicates()) == data["id"].nunique() == 50


def test_seed_fixes_the_sample():
    data = simulate_jobs_first(20, random_state=3)
    assert data.equals(simulate_jobs_first(20, random_state=np.random.default_rng(3)))
    assert not data.equals(simulate_jobs_first(20, random_state=4))


def test_states_follow_from_earnings_and_welfare(people):
    ratio = people["earnings"] / people["poverty_line"]
    receipt = people["welfare"].map({0: "n", 1: "p"})
    coarse = pd.cut(ratio, [-1, 0, 1, np.inf], labels=["0", "1", "2"])
    edges = [-1, 0, 0.2, 0.4, 0.6, 0.8, 1, 1.2, 1.4, np.inf]
    fine = pd.cut(ratio, edges, labels=["0", *(f"b{j}" for j in range(1, 9))])
    assert (coarse.astype(str) + receipt == people["state"]).all()
    assert (fine.astype(str) + receipt == people["granular_state"]).all()
    assert people["granular_state"].nunique() == 18


@pytest.mark.parametrize("column", ["poverty_line", "grant"])
def test_schedules_rise_with_children(people, column):
    by_children = people.groupby("kidcount")[column]
    assert (by_children.nunique() == 1).all()
    assert (np.diff(by_children.first()) > 0).all()


def test_granular_types_are_all_but_the_2p_stayers():
    state, bins = draw_types(np.full(100_000, 0.5), np.random.default_rng(0))
    assert len(np.unique(np.hstack([state, bins]), axis=0)) == 115 - 3
    moved = (state[:, 0] == state[:, 1]) & (bins[:, 0] != bins[:, 1])
    assert {population.STATES[s] for s in state[moved, 0]} == {"1p"}


def test_population_constants_standardize():
    scores = np.array(
        population.standardized(population.draw_covariates(500_000, np.random.default_rng(0)))
    )
    np.testing.assert_allclose(scores.mean(axis=1), 0, atol=0.005)
    # The earnings sum has a lognormal tail, so its spread converges slowly.
    np.testing.assert_allclose(scores[0].std(), 1, atol=0.025)
    np.testing.assert_allclose(scores[1:].std(axis=1), 1, atol=0.004)


@pytest.mark.parametrize("signal", [0, 0.3, 1])
def test_states_are_drawn_from_the_true_shares(signal):
    data = simulate_jobs_first(60_000, 1, signal=signal, random_state=2)
    shares = jobs_first_shares(data, signal=signal)
    informative = jobs_first_shares(data)[0, "0p"]
    third = pd.qcut(informative, 3, labels=False)
    for arm, state in shares.columns:
        error = ((data["state"] == state) - shares[arm, state])[data["D"] == arm].groupby(third)
        assert (error.mean().abs() < 4 * error.sem()).all()


def test_shares_of_a_row_do_not_depend_on_the_others(people):
    shares = jobs_first_shares(people)
    assert list(shares.columns) == [(arm, s) for arm in (0, 1) for s in population.STATES]
    np.testing.assert_allclose(shares.T.groupby(level="arm").sum().iloc[:, :100], 1)
    pd.testing.assert_frame_equal(jobs_first_shares(people.iloc[[7, 2]]), shares.iloc[[7, 2]])


@pytest.mark.parametrize(
    "argument",
    [
        {"n": 0},
        {"n": 2.5},
        {"quarters": -1},
        {"quarters": True},
        {"signal": np.nan},
        {"signal": "aipw"},
        {"random_state": -1},
        {"random_state": "seed"},
    ],
)
def test_bad_arguments_are_named(argument):
    with pytest.raises(CLPError, match=f"^{next(iter(argument))} must"):
        simulate_jobs_first(**argument)


def test_shares_need_the_covariates(people):
    with pytest.raises(CLPError, match="'earn3'"):
        jobs_first_shares(people.drop(columns="earn3"))
    with pytest.raises(CLPError, match="DataFrame"):
        jobs_first_shares(np.ones((2, 28)))
