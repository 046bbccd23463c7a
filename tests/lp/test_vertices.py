from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from clpmodels.lp import System
from tests.lp.cases import (
    coarse,
    coupling,
    granular,
    highs,
    incidence,
    instrument,
    random_program,
    shares,
)


def brute_force(A, q):
    """The least-norm dual of every dual-feasible basis."""
    rank = np.linalg.matrix_rank(A)
    subsets = np.array(list(combinations(range(A.shape[1]), rank)))
    subsets = subsets[np.linalg.matrix_rank(A.T[subsets]) == rank]
    duals = (np.linalg.pinv(A.T[subsets]) @ q[subsets][:, :, None])[:, :, 0]
    return duals[(duals @ A >= q - 1e-9).all(axis=1)]


def assert_same_points(found, expected):
    """Each expected point, repeated or not, is found exactly once, and nothing else is."""
    close = np.abs(found[:, None] - expected).max(axis=2) < 1e-7
    assert (close.sum(axis=0) == 1).all()
    assert close.any(axis=1).all()


def test_vertices_of_random_programs_match_brute_force():
    for seed in range(250):
        A, q, _ = random_program(seed)
        if A.any() and A.shape[1] <= 13:
            assert_same_points(System(A).program(q).vertices(), brute_force(A, q))


@pytest.mark.parametrize("sign", [1, -1])
def test_balke_pearl_has_eight_vertices_a_side(sign):
    A, effect = instrument()
    program = System(A).program(sign * effect)
    assert len(program.vertices()) == len(program.vertices(limit=8)) == 8
    assert program.vertices(limit=7) is None
    assert_same_points(program.vertices(), brute_force(A, sign * effect))


def test_kline_tartari_vertices_match_brute_force():
    A, targets = coarse()
    for q in [*targets, *-targets]:
        assert_same_points(System(A).program(q).vertices(), brute_force(A, q))


def test_counts_for_couplings():
    A, y0, y1 = coupling(6)
    assert len(System(A).program(y1 < y0).vertices()) == 6
    assert len(System(A).program(y1 - y0).vertices()) == 1
    # The bound is the sum over outcomes of the smaller share, and one arm cannot always have it.
    assert len(System(A).program(y1 == y0).vertices()) == 2**6 - 2


def test_a_larger_limit_lists_more_and_leaves_the_default_alone():
    A, y0, y1 = coupling(10)
    program = System(A).program(y1 == y0)
    assert len(program.vertices(limit=1100)) == 2**10 - 2
    assert program.vertices() is None


def test_few_vertices_are_listed_beside_thousands_of_facets():
    A, targets = granular()
    assert len(System(A).program(-targets[0]).vertices()) == 2


@pytest.mark.parametrize("design", ["lee", "repeated columns"])
def test_the_best_vertex_is_the_optimum(design):
    rng = np.random.default_rng(0)
    if design == "lee":
        types = np.array([(a, b) for a in range(7) for b in range(7) if a == 0 or b > 0])
        A, q = incidence(types, range(7)), np.where(types[:, 0] > 0, np.diff(types)[:, 0], 0)
    else:
        A, q = incidence(rng.integers(0, 6, (256, 2)), range(6)), rng.integers(-1, 2, 256)
    b = shares(A, 30)
    vertices = System(A).program(q).vertices()
    assert_allclose((b @ vertices.T).min(axis=1), [highs(A, q, row) for row in b], atol=1e-9)


def test_vertices_keep_their_order_whatever_the_callers_do():
    A, effect = instrument()
    program = System(A).program(effect)
    program.vertices()[:] = 0
    assert_array_equal(program.vertices(), System(A).program(effect).vertices())
    assert (np.diff(np.linalg.norm(program.vertices(), axis=1)) > -1e-9).all()
