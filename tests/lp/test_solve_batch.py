import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from clpmodels.exceptions import CLPError, CLPWarning
from clpmodels.lp import solve_batch

A = [[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]]
Q = [0, 0, 1, 0]
B = [[0.7, 0.3, 0.4, 0.6], [1.1, -0.1, 0.5, 0.5]]


def test_frames_lists_and_single_rows_agree():
    solution = solve_batch(A, Q, B)
    assert_allclose(solution.value, [0.3, -0.1])
    assert_array_equal(solution.feasible, [True, False])
    frames = solve_batch(pd.DataFrame(A), pd.Series(Q), pd.DataFrame(B).convert_dtypes())
    assert_allclose(frames.dual, solution.dual)
    assert_allclose(solve_batch(A, Q, B[0]).dual, solution.dual[:1])


def test_an_unbounded_program_is_infinite_with_a_reason(path):
    with pytest.warns(CLPWarning, match="unbounded"):
        solution = solve_batch([[1, -1], [0, 0]], [1, 0], [[1, 0], [1, 1]])
    assert_array_equal(solution.value, np.inf)
    assert np.isnan(solution.dual).all()
    assert_array_equal(solution.feasible, [True, False])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((A[0], Q, B), "A must be 2-dimensional"),
        (([[]], [], [1]), "at least one row and one column"),
        ((A, Q[:3], B), r"q has shape \(3,\), but must have shape \(4,\)"),
        ((A, Q, np.transpose(B)), r"b has shape \(4, 2\)"),
        ((A, Q, [[1, 2], [3]]), "b must be an array of real numbers"),
        ((A, list("abcd"), B), "q must be an array of real numbers"),
        ((A, np.array(Q) * 1j, B), "q must be an array of real numbers"),
        ((A, Q, [B[0], [0, 0, np.nan, 0]]), r"missing or infinite value at position \[1, 2\]"),
        ((np.full((4, 4), np.inf), Q, B), "A has a missing or infinite value"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(CLPError, match=message):
        solve_batch(*arguments)
