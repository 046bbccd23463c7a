"""Designs that users state, their shares, and their limits."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from clpmodels import CLPError, CLPWarning, Design, Target, datasets, designs
from tests.designs import population

RISING = Design.from_restrictions([0, 1, 2], lambda a, b: a <= b)
SHARES = np.array([[0.5, 0.2], [0.3, 0.4], [0.2, 0.4]])


def test_three_ways_to_state_one_design():
    types = [(0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2)]
    cells = [(arm, state) for arm in range(2) for state in range(3)]
    A = population.matrix(types, cells, tuple)
    expected = [population.bounds(A, SHARES.T.ravel(), q) for q in np.eye(6)]
    for design in (RISING, Design.from_types(types), Design(A, rows=cells, columns=types)):
        assert (design.types, design.rows, design.states) == (types, cells, [0, 1, 2])
        assert_allclose(design.A, A)
        assert_allclose(design.bounds(SHARES), expected, atol=1e-10)


@pytest.mark.filterwarnings("ignore::clpmodels.CLPWarning")
@pytest.mark.parametrize("seed", range(12))
def test_random_designs_match_the_oracle(seed):
    rng = np.random.default_rng(seed)
    design = Design.from_restrictions(range(3), lambda *t: rng.random() < 0.7, n_arms=2 + seed % 2)
    A, size = design.A, len(design.types)
    b = A @ rng.dirichlet(np.full(size, 0.5))
    q, width = rng.normal(size=size) * 10.0 ** (seed % 4 - 1), rng.random(size)
    subset = np.append(1.0, rng.random(size - 1) < 0.6)
    for per in (None, A[A.sum(axis=1).argmax()], rng.random(size) + 0.1, subset):
        inside = 1.0 if per is None else per > 0
        lower, upper = q * inside, (q + width) * inside
        found = design.bounds(b, Target.between(lower, upper, per)).iloc[0]
        assert_allclose(found, population.bounds(A, b, lower, upper, per), rtol=1e-6, atol=1e-7)


def test_tables_go_by_label_and_may_hold_counts():
    design, shares = designs.kline_tartari(), datasets.kline_tartari_shares()
    shuffled = (shares * 1e9).round().iloc[::-1, ::-1].rename(index=lambda s: f" {s.upper()}")
    assert_allclose(design.bounds(shuffled), design.bounds(shares), atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*code for missing")
@pytest.mark.parametrize(
    "shares, message",
    [
        (SHARES[:2], "2 rows"),
        (SHARES.T, "shape"),
        (SHARES * 1.5, "sum to"),
        (SHARES * np.nan, "missing"),
        (pd.DataFrame(SHARES, [0, 1, 7]), "unknown state 7"),
    ],
)
def test_bad_shares(shares, message):
    with pytest.raises(CLPError, match=message):
        RISING.bounds(shares)


def test_a_share_that_no_type_produces():
    with pytest.raises(CLPError, match="no type can produce"):
        Design.from_types([(0, 0), (0, 1)]).bounds([[0.5, 0.5], [0.5, 0.5]])


def test_refuting_shares_name_the_broken_inequality():
    design = designs.frechet_hoeffding(monotone=True)
    with pytest.warns(CLPWarning, match=r"P\(.\|.\).* >= 0 is required, and it is -0.2"):
        bounds = design.bounds([[0.3, 0.5], [0.7, 0.5]])
    assert_allclose(bounds.loc["ate"], -0.2)


def test_the_instrumental_inequality():
    with pytest.warns(CLPWarning, match=r"1 - P\(0,0\|0\) - P\(0,1\|1\) >= 0"):
        designs.balke_pearl().bounds([[7, 1], [1, 7], [1, 1], [1, 1]], "ate")


def test_an_unbounded_target_is_infinite_with_a_reason():
    with pytest.warns(CLPWarning, match="upper bound of '0' is infinite: the design lets it grow"):
        assert_allclose(Design([[1, -1]]).bounds([0.25], "0").iloc[0], [0.25, np.inf])


def test_a_denominator_that_can_vanish():
    with pytest.warns(CLPWarning, match="denominator can be zero"):
        bounds = designs.lee(monotone=None).bounds([[2, 2], [2, 2], [6, 6]])
    assert_allclose(bounds, [[-1, 1], [0, 0.4]])


def never(*states):
    raise AssertionError("The restriction was tried before the size was checked.")


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: Design.from_restrictions(range(100), never, n_arms=4), "100,000,000 types"),
        (lambda: Design.from_restrictions([0, 1], never, n_arms=10**9), "too large"),
        (lambda: Design.from_restrictions(range(64), lambda *t: True, n_arms=3), "262,144 types"),
        (lambda: Design.from_restrictions([0, 1], lambda a, b: False), "allows no type"),
        (lambda: Design(np.ones((257, 2))), "257 rows"),
        (lambda: Design(np.zeros((2, 2))), "not zero"),
        (lambda: Design([[1, np.nan]]), "missing"),
        (lambda: Design([[1, 1]], columns=["a", "a"]), "distinct"),
        (lambda: Design.from_types([(0, 1), (0, 1, 1)]), "one state for each arm"),
        (lambda: Design.from_types([(0, 1), (0, 1)]), "distinct"),
        (lambda: Design.from_types([(0, 2)], states=[0, 1]), "not among the states"),
    ],
)
def test_refused(build, message):
    with pytest.raises(CLPError, match=message):
        build()


def test_a_design_prints_its_types_rank_and_targets():
    text = repr(designs.kline_tartari())
    assert "12 rows x 15 types, rank 11" in text and "'2n->1r'" in text and "exit welfare" in text
    assert max(map(len, repr(designs.kline_tartari("granular")).splitlines())) <= 100


def test_the_matrix_cannot_be_changed_from_outside():
    RISING.A[:] = 0
    assert RISING.A.any()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda d: pickle.loads(pickle.dumps(d))])
def test_designs_with_lambdas_are_copied(clone):
    design = RISING.with_targets({"up": Target(lambda a, b: a == 0 < b, per=lambda a, b: a == 0)})
    assert_allclose(clone(design).bounds(SHARES), [[0.6, 0.6]])
    assert_allclose(clone(RISING).bounds(SHARES), RISING.bounds(SHARES))


def test_added_targets_follow_a_preset_to_its_support():
    design = designs.frechet_hoeffding().with_targets({"leap": Target(lambda a, b: b - a == 2)})
    bounds = design.bounds(pd.DataFrame(SHARES))
    assert_allclose(bounds.loc["leap"], [0, 0.4])
    assert "harmed" in bounds.index


def test_counts_in_the_order_of_their_size_are_not_read_by_position():
    design = Design.from_types([(0, 0), (0, 1), (1, 1)])
    counts = pd.Series([70, 30, 20, 80], pd.MultiIndex.from_tuples(design.rows))
    assert design.bounds(counts).loc["0->1"].tolist() == pytest.approx([0.5, 0.5])
    for order in ([3, 0, 1, 2], [1, 0, 3, 2], [2, 3, 0, 1]):
        with pytest.raises(CLPError, match="not in the order of design.rows"):
            design.bounds(counts.iloc[order])
