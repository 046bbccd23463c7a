import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from clpmodels.lp import System
from tests.lp.cases import coarse, granular, instrument, random_program, shares


def test_rank_and_identification_match_the_pseudoinverse():
    for seed in range(200):
        A, q, _ = random_program(seed)
        system, inverse = System(A), np.linalg.pinv(A, rcond=1e-12)
        assert system.rank == np.linalg.matrix_rank(A)
        for r in q, np.arange(len(A)) @ A:
            w = r @ inverse
            if np.allclose(w @ A, r, atol=1e-8):
                assert_allclose(system.identify(r), w, atol=1e-8)
            else:
                assert system.identify(r) is None


def test_balke_pearl_inequalities():
    """Eight shares are not negative, four instrumental inequalities hold, and the arms agree."""
    A, _ = instrument()
    rows = System(A).inequalities()
    facets, equalities = rows[:-2], rows[-2:]
    assert len(facets) == 12
    assert_allclose(equalities @ A, 0, atol=1e-12)
    assert_allclose(facets @ equalities.T, 0, atol=1e-12)
    for slack in facets @ A:
        assert slack.min() > -1e-12
        assert np.linalg.matrix_rank(A[:, slack < 1e-9]) == 6
    assert System(A).inequalities(limit=13) is None


def test_inequalities_describe_the_cone():
    for seed in range(200):
        A, _, b = random_program(seed)
        system = System(A)
        assert_array_equal((b @ system.inequalities().T > -1e-8).all(axis=1), system.feasible(b))


def test_the_granular_design_has_more_inequalities_than_the_default_limit():
    system = System(granular()[0])
    assert system.inequalities() is None
    assert (system.inequalities(limit=5000) @ system.A > -1e-12).all()


def test_a_broken_inequality_separates_b_from_the_cone(path):
    for seed in range(100):
        A, _, b = random_program(seed)
        system = System(A)
        for row, feasible in zip(b, system.feasible(b), strict=True):
            y = system.broken_inequality(row)
            assert (y is None) == feasible
            assert feasible or ((y @ A).min() > -1e-9 and y @ row < -1e-9)


def test_the_broken_inequality_is_the_worst():
    A, _ = coarse()
    system = System(A)
    for row in shares(A, 20, noise=0.2):
        worst = (system.inequalities() @ row).min()
        assert system.broken_inequality(row) @ row == pytest.approx(worst)
