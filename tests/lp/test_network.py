"""The route for designs with two arms, beside HiGHS and the general simplex method."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from clpmodels.lp import System, pools, solve_all, trees
from clpmodels.lp.listing import Lister
from tests.lp.cases import assert_dual_feasible, coupling, granular, highs, instrument, shares

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def unlisted(monkeypatch):
    monkeypatch.setattr(Lister, "facets", lambda self, effort: None)


def by_general_method(A, q, b):
    system = System(A)
    system._network = None
    return system.program(q).solve(b)


def test_which_systems_are_networks():
    assert System(granular()[0])._network is not None
    assert System(instrument()[0])._network is not None
    assert System([[1, 1, 0], [0, 1, 1], [1, 0, 1]])._network is None  # an odd cycle
    assert System([[1, 1], [1, 0], [1, 3]])._network is None


@pytest.mark.parametrize("guided", [False, True])
def test_values_and_feasibility_match_the_general_method(monkeypatch, guided):
    if guided:
        monkeypatch.setattr(pools, "FEWEST_GUIDED", 128)
    A, targets = granular()
    b = shares(A, 600)
    noise = np.random.default_rng(1).normal(scale=0.01, size=(300, 2, 18))
    b[::2] += (noise - noise.mean(axis=2, keepdims=True)).reshape(300, 36)
    objectives = [targets[0], -targets[4], targets[5], np.random.default_rng(0).normal(size=115)]
    system = System(A)
    solved = solve_all([system.program(q) for q in objectives], b, np.split(np.arange(600), 2))
    for q, found in zip(objectives, solved, strict=True):
        duals, inside = by_general_method(A, q, b)
        assert 300 < inside.sum() < 600
        assert_array_equal(found.inside, inside)
        assert_dual_feasible(A, q, found.vertices)
        assert_allclose(found.values(b)[inside], np.vecdot(duals, b)[inside], atol=1e-10)
        assert_allclose(found.values(b)[1], highs(A, q, b[1]), atol=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_random_graphs_match_highs(seed):
    """Flows through nodes, arcs to the root, signs flipped, and ties in both q and b."""
    rng = np.random.default_rng(seed)
    ends = np.array([rng.choice(9, 2, replace=False) for _ in range(24)])
    A = (np.eye(9)[ends[:, 0]] - np.eye(9)[ends[:, 1]]).T[seed % 2 :]
    A *= rng.choice([-1, 1], (len(A), 1))
    q = rng.integers(-1, 2, len(A)) @ A - rng.integers(0, 2, 24)
    b = (rng.poisson(0.3, (100, 24)) - (rng.random((100, 24)) < 0.03)) @ A.T
    system = System(A)
    duals, inside = system.program(q).solve(b)
    assert system._network is not None
    assert_dual_feasible(A, q, duals)
    expected = [highs(A, q, row) for row in b[:12]]
    assert_allclose(np.where(inside, np.vecdot(duals, b), np.nan)[:12], expected, atol=1e-9)


def test_no_answer_depends_on_another_fold_or_another_objective():
    A, targets = granular()
    rng, system = np.random.default_rng(0), System(A)
    tied = rng.poisson(0.3, (400, 115)) @ A.T + (rng.random((400, 36)) < 0.01)
    folds, programs = np.split(np.arange(400), 2), [system.program(q) for q in targets]
    together = solve_all(programs, tied, folds)[6].duals
    tied[200:] = shares(A, 200, noise=0.05)
    assert_array_equal(solve_all(programs[6:7], tied, folds)[0].duals[:200], together[:200])


def test_rows_that_run_out_of_steps_go_to_the_general_method(monkeypatch):
    monkeypatch.setattr(trees, "MOST_STEPS", 0)
    A, y0, y1 = coupling(6)
    b = shares(A, 100)
    duals, inside = System(A).program(y0 == y1).solve(b)
    assert inside.all()
    assert_allclose(np.vecdot(duals, b), np.minimum(b[:, :6], b[:, 6:]).sum(axis=1), atol=1e-10)


def test_an_unbounded_program_among_others():
    system = System([[1, -1, 1]])
    programs = [system.program(q) for q in ([1, 0, 0], [1, -2, 0])]
    unbounded, bounded = solve_all(programs, [[2.0]])
    assert np.isnan(unbounded.duals).all() and not unbounded.inside.any()
    assert_allclose(bounded.duals, [[1.0]])
