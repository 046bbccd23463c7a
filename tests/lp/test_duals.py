import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from clpmodels.exceptions import CLPError, CLPWarning
from clpmodels.lp import System, pivoting, sides, solve_batch
from tests.lp.cases import (
    assert_dual_feasible,
    coarse,
    coupling,
    granular,
    highs,
    instrument,
    random_program,
    shares,
)

pytestmark = pytest.mark.filterwarnings("error")


def test_pivoting_matches_the_closed_form_on_many_rows():
    A, y0, y1 = coupling(12)
    b = shares(A, 3000)
    b[::2] = np.random.default_rng(0).poisson(0.1, (1500, 144)) @ A.T
    duals = System(A).program(y0 == y1).duals(b)
    assert_dual_feasible(A, 1.0 * (y0 == y1), duals)
    assert_allclose(np.vecdot(duals, b), np.minimum(b[:, :12], b[:, 12:]).sum(axis=1), atol=1e-10)


def test_granular_rows_match_highs():
    A, targets = granular()
    b = shares(A, 300)
    for q in targets[0], -targets[2], np.random.default_rng(0).normal(size=115):
        found = np.vecdot(System(A).program(q).duals(b), b)
        assert_allclose(found[:15], [highs(A, q, row) for row in b[:15]], atol=1e-9)


def test_a_wide_sparse_system_matches_highs():
    A, _, _ = coupling(70)
    q, b = np.random.default_rng(0).normal(size=A.shape[1]), shares(A, 2)
    system = System(A)
    found = np.vecdot(system.program(q).duals(b), b)
    assert_allclose(found, [highs(A, q, row) for row in b], atol=1e-8)
    assert system.inequalities(limit=100) is None


@pytest.mark.parametrize("gap", 10.0 ** np.arange(-14, -4))
def test_near_ties_in_q_are_resolved_by_both_methods(monkeypatch, gap):
    A, _, _ = coupling(4)
    rng = np.random.default_rng(0)
    q, b = rng.integers(-1, 2, 16) + gap * rng.normal(size=16), shares(A, 100)
    listed = System(A).program(q).duals(b)
    program = System(A).program(q)
    monkeypatch.setattr(program, "_listing", lambda effort: None)
    pivoted = program.duals(b)
    assert_dual_feasible(A, q, np.vstack([listed, pivoted]))
    assert_allclose(np.vecdot(pivoted, b), np.vecdot(listed, b), rtol=0, atol=1e-10)


@pytest.mark.parametrize("design", [coarse, granular])
def test_absurd_rows_get_a_vertex_of_least_norm(path, design):
    A, targets = design()
    noise = np.random.default_rng(0).normal(size=(40, len(A)))
    b = np.vstack([noise, 1e307 * noise, 1e-310 * noise, -np.abs(noise), 0 * noise])
    duals = System(A).program(targets[4]).duals(b)
    assert_dual_feasible(A, targets[4], duals)
    assert_allclose(duals @ A @ np.linalg.pinv(A), duals, atol=1e-10)
    for slack in duals @ A - targets[4]:
        assert np.linalg.matrix_rank(A[:, slack < 1e-9]) == len(A) - 1


def test_outside_the_cone_a_listed_design_gives_the_best_vertex():
    A, targets = coarse()
    program, b = System(A).program(targets[0]), shares(A, 500, noise=0.2)
    best = (b @ program.vertices().T).min(axis=1)
    assert_allclose(np.vecdot(program.duals(b), b), best, atol=1e-12)


def test_outside_the_cone_pivoting_nearly_always_finds_the_best_vertex():
    A, targets = granular()
    program, b = System(A).program(targets[6]), shares(A, 1000, noise=0.03)
    excess = np.vecdot(program.duals(b), b) - (b @ program.vertices().T).min(axis=1)
    assert excess.min() > -1e-12
    assert (excess < 1e-9).mean() > 0.95


@pytest.mark.parametrize("design", [coarse, granular])
def test_ties_do_not_depend_on_earlier_calls_or_on_the_order_of_rows(path, design):
    A, targets = design()
    rng = np.random.default_rng(0)
    tied = np.tile(rng.poisson(0.3, (200, A.shape[1])) @ A.T, (2, 1))
    fresh = System(A).program(targets[6]).duals(tied)
    assert_array_equal(fresh[:200], fresh[200:])

    system = System(A)
    system.inequalities(limit=5000)
    used = system.program(targets[6])
    used.vertices(limit=5000)
    used.duals(shares(A, 200, noise=0.05))
    assert_array_equal(used.duals(tied), fresh)
    assert_array_equal(pickle.loads(pickle.dumps(used)).duals(tied), fresh)
    order = rng.permutation(len(tied))
    assert_array_equal(used.duals(tied[order]), fresh[order])


def test_beales_cycling_example(path):
    block = [[0.25, -8, -1, 9], [0.5, -12, -0.5, 3], [0, 0, 1, 0]]
    program = System(np.hstack([np.eye(3), block])).program([0, 0, 0, 0.75, -20, 0.5, -6])
    assert_allclose(program.duals([[0, 0, 1]]) @ [0, 0, 1], 1.25)


def test_rows_that_run_out_of_pivots_keep_a_valid_dual_and_warn(monkeypatch):
    A, targets = granular()
    program = System(A).program(targets[0])
    assert program.bounded
    monkeypatch.setattr(pivoting, "MOST_PIVOTS", 0.1)
    with pytest.warns(CLPWarning, match="valid but may be loose"):
        assert_dual_feasible(A, targets[0], program.duals(shares(A, 5)))


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_a_rows_dual_depends_on_no_other_row(noise):
    """Rows full of ties, inside the cone and outside it: together, alone, and with their own q."""
    A, targets = granular()
    rng = np.random.default_rng(0)
    b = rng.poisson(0.3, (120, 115)) @ A.T - (rng.random((120, 36)) < noise)
    system = System(A)
    together = np.array([system.program(q).duals(b) for q in targets])
    alone = [[system.program(q).duals(row[None])[0] for row in b[:30]] for q in targets]
    assert_allclose(alone, together[:, :30], atol=1e-14)
    which = np.arange(120) % len(targets)
    assert_allclose(
        system.varying_duals(targets[which], b), together[which, np.arange(120)], atol=1e-14
    )


def test_a_pivoted_tie_goes_to_the_least_slacks():
    """At b = 0 all vertices tie. None may have slacks that are nowhere larger than the chosen."""
    A, y0, y1 = coupling(10)
    program = System(A).program(y0 == y1)
    assert not program.listed
    slacks, (chosen,) = program.vertices(limit=1100) @ A, program.duals(np.zeros((1, 20))) @ A
    assert (slacks <= chosen + 1e-9).all(axis=1).sum() == 1
    assert chosen.sum() == pytest.approx(slacks.sum(axis=1).min())


def test_rows_that_differ_only_in_the_middle_are_solved_anew():
    A, targets = granular()
    program, b = System(A).program(targets[6]), shares(A, 50)
    program.duals(b)
    b[1:-1] = shares(A, 48, seed=1)
    assert_array_equal(program.duals(b), System(A).program(targets[6]).duals(b))


@pytest.mark.parametrize("seed", range(6))
def test_rounding_does_not_build_up_over_many_rows_of_a_dense_system(seed):
    rng = np.random.default_rng(seed)
    grid = np.sort(rng.random(120))
    A = rng.normal(size=(15, 120)) if seed % 2 else grid ** np.arange(7)[:, None]
    A[0] = 1
    q, b = rng.normal(size=120), rng.dirichlet(np.full(120, 0.05), 2000) @ A.T
    found = solve_batch(A, q, b)
    assert found.feasible.all()
    assert (found.dual @ A - q).min() > -1e-7
    assert_allclose(found.value[::250], [highs(A, q, row) for row in b[::250]], atol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_flows_in_random_graphs_match_highs(path, seed):
    """Flows through nodes, arcs to a root, signs flipped, and ties in both q and b."""
    rng = np.random.default_rng(seed)
    ends = np.array([rng.choice(9, 2, replace=False) for _ in range(24)])
    A = (np.eye(9)[ends[:, 0]] - np.eye(9)[ends[:, 1]]).T[seed % 2 :]
    A *= rng.choice([-1, 1], (len(A), 1))
    q = rng.integers(-1, 2, len(A)) @ A - rng.integers(0, 2, 24)
    b = (rng.poisson(0.3, (100, 24)) - (rng.random((100, 24)) < 0.03)) @ A.T
    found = solve_batch(A, q, b)
    assert_dual_feasible(A, q, found.dual)
    expected = [highs(A, q, row) for row in b[:8]]
    assert_allclose(np.where(found.feasible, found.value, np.nan)[:8], expected, atol=1e-9)


def test_no_rows_and_missing_values(path):
    A, effect = instrument()
    system = System(A)
    assert system.program(effect).duals(np.empty((0, 8))).shape == (0, 8)
    assert system.varying_duals(np.empty((0, 16)), np.empty((0, 8))).shape == (0, 8)
    assert system.feasible(np.empty((0, 8))).shape == (0,)
    with pytest.raises(CLPError, match="missing or infinite"):
        system.program(effect).duals(np.full((1, 8), np.nan))


def test_varying_duals_match_highs():
    for seed in range(150):
        A, q, b = random_program(seed)
        q = q + np.random.default_rng(seed).integers(-1, 2, (len(b), len(q)))
        for row_q, row_b, dual in zip(q, b, System(A).varying_duals(q, b), strict=True):
            if highs(A, row_q, 0 * row_b) == np.inf:
                assert np.isnan(dual).all(), seed
                continue
            assert_dual_feasible(A, row_q, dual[None])
            value = highs(A, row_q, row_b)
            assert np.isnan(value) or dual @ row_b == pytest.approx(value, abs=1e-7), seed


def test_varying_duals_with_common_and_rare_objectives():
    A, targets = granular()
    rng = np.random.default_rng(0)
    which = rng.choice(9, 700, p=[0.6] + [0.05] * 8)
    b, system = shares(A, 700), System(A)
    found = np.vecdot(system.varying_duals(targets[which], b), b)
    for index, q in enumerate(targets):
        rows = b[which == index]
        assert_allclose(found[which == index], np.vecdot(system.program(q).duals(rows), rows))


@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_earlier_objectives_spare_pivots_and_change_no_dual(monkeypatch, noise):
    """Rows full of ties, some outside the cone, with room for few of their bases."""
    monkeypatch.setattr(sides, "MOST_BASES", 3)
    A, targets = granular()
    rng = np.random.default_rng(0)
    b = rng.poisson(0.5, (400, 115)) @ A.T - (rng.random((400, 36)) < noise)
    system = System(A)
    objectives = [*targets, *-targets, rng.normal(size=115)]
    alone = [System(A).program(q).solve(b) for q in objectives]

    for q, expected in zip(objectives, alone, strict=True):
        found = system.program(q).solve(b)
        assert_allclose(found.duals, expected.duals, atol=1e-12)
        assert_array_equal(found.inside, expected.inside)
    # A side's basis is kept each time that it is pivoted inside the cone.
    pivoted = system._simplex._arranged(b.astype(float)).kept.written.sum()
    assert 0 < pivoted < 0.95 * sum(each.inside.sum() for each in alone)
