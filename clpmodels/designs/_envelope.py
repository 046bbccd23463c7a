"""The mean of the least and of the greatest of several regression functions."""

import numpy as np

from clpmodels.designs._parts import at_least_two
from clpmodels.problem.about import describe
from clpmodels.problem.design import Design
from clpmodels.problem.problem import Problem
from clpmodels.problem.structure import Structure, check_size
from clpmodels.problem.target import Target, bound_of

_TITLE = describe(
    "envelope",
    "the mean of the least or of the greatest of several regression functions, as in "
    "{khandamiryan2026}",
    {"min": "the mean of the least", "max": "the mean of the greatest"},
)


def envelope(k: int) -> Design:
    r"""The mean of the least and of the greatest of several regression functions.

    Use it with `CLP.from_signals`. The signals may be negative, and need not sum to anything.

    Parameters
    ----------
    k : int
        The number of signals.

    Returns
    -------
    Design
        Its targets are ``"min"`` and ``"max"``. Both are points, so their two bounds are equal.

    Notes
    -----
    With :math:`b_t(X)` the conditional mean of signal :math:`t`, the targets are

    .. math:: E[\min_t b_t(X)] \quad\text{and}\quad E[\max_t b_t(X)].

    Each row contributes the signal that the first stage predicts to be its least, or its greatest.
    Wrong predictions make ``"min"`` too high and ``"max"`` too low.

    References
    ----------
    Khandamiryan and Semenova (2026). Adaptive Estimation of Aggregated Values of Conditional Linear
    Programs. arXiv:2606.08359.

    Examples
    --------
    >>> from clpmodels import designs
    >>> designs.envelope(3).bounds([0.5, -2.0, 1.5])
         lower  upper
    min   -2.0   -2.0
    max    1.5    1.5
    """
    k = at_least_two("k", k)
    check_size(2 * k + 2, k, cause="There are too many signals. Give fewer.")
    # b is a common level plus each signal's own gap. In the dual, the level's two columns make
    # the weights sum to one, and the gaps' columns keep each weight between zero and one.
    types = (("level", 1), ("level", -1), *((t, sign) for sign in (1, -1) for t in range(k)))
    structure = Structure(
        np.column_stack([np.ones(k), -np.ones(k), np.eye(k), -np.eye(k)]) + 0.0,
        tuple(range(k)),
        tuple(f"{part}{'+' if sign > 0 else '-'}" for part, sign in types),
        types,
        title=_TITLE,
        assumptions=("the regression functions may take any values",),
    )
    targets = {
        "min": bound_of(Target(lambda part, sign: sign * (part == "level" or sign < 0)), "upper"),
        "max": bound_of(Target(lambda part, sign: sign * (part == "level" or sign > 0)), "lower"),
    }
    return Design(Problem(structure, targets))
