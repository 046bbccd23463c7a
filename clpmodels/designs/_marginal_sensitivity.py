"""Effects when unseen confounders may change the odds of treatment by a bounded factor."""

from functools import partial
from numbers import Real

import numpy as np

from clpmodels._typing import Floats
from clpmodels.designs._arguments import seen_numbers
from clpmodels.designs._marginal_sensitivity_bounds import MEANS, Odds
from clpmodels.designs._parts import MEANINGS, mean_targets, of_means
from clpmodels.exceptions import CLPError, listing
from clpmodels.outcomes.observational import Observational
from clpmodels.outcomes.seen import Seen
from clpmodels.problem.about import describe
from clpmodels.problem.design import Design, Preset
from clpmodels.problem.problem import Problem
from clpmodels.problem.target import Target

#: The quantiles of the outcome among which a row's dual picks its kink.
_KNOTS = 33

_TITLE = describe(
    "Marginal sensitivity",
    "bounds under the marginal sensitivity model of {tan2006}, as sharpened by {dorn2023}",
    MEANINGS,
    numbered="position",
)


def marginal_sensitivity(odds: float = 1) -> Design:
    r"""Bounds on the effect of a binary treatment under limited unobserved confounding.

    The propensity is estimated from the covariates, unless the model has a ``propensity=``. The
    results' ``sensitivity``, ``breakdown`` and ``plot_sensitivity`` run over the odds, with no new
    fit.

    Parameters
    ----------
    odds : float
        The largest factor by which unobserved confounders change the odds of treatment, given the
        covariates. At one there is no confounding, and the estimate is the augmented
        inverse-propensity weighted mean.

    Returns
    -------
    Design
        Its targets are ``"ate"``, ``"att"``, ``"mean[0]"`` and ``"mean[1]"``.

    Notes
    -----
    Let :math:`\Lambda` be the odds and :math:`e` the propensity. For any :math:`c`, let
    :math:`R = c + \Lambda (Y - c)_+ - (c - Y)_+ / \Lambda` and :math:`\rho = E[R \mid X, D = 1]`.
    Then the mean of

    .. math:: D Y + (1 - D) \rho + D (R - \rho) \frac{1 - e}{e}

    is an upper bound on :math:`E[Y(1)]`. It is sharp if :math:`c` is the
    :math:`\Lambda / (\Lambda + 1)` quantile of :math:`Y` given :math:`X` among the treated. Each
    row takes the best :math:`c` for its predicted distribution, among 33 quantiles of the outcome.
    A pooled fit uses the exact quantile.

    References
    ----------
    Tan (2006). A Distributional Approach for Causal Inference Using Propensity Scores. *Journal of
    the American Statistical Association* 101, 1619–1637.

    Dorn and Guo (2023). Sharp Sensitivity Analysis for Inverse Propensity Weighting via Quantile
    Balancing. *Journal of the American Statistical Association* 118, 2645–2657.

    Examples
    --------
    >>> import pandas as pd
    >>> from clpmodels import CLP, designs
    >>> data = pd.DataFrame({"d": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [30, 20, 10, 40]})
    >>> design = designs.marginal_sensitivity(2)
    >>> model = CLP.from_formula("y ~ 1", data, treatment="d", freq_weights="n", design=design)
    >>> model.fit(targets="ate").bounds
         lower  upper
    ate   0.15   0.55
    """
    if isinstance(odds, bool) or not isinstance(odds, Real) or not 1 <= float(odds) < np.inf:
        raise CLPError(
            f"odds={odds!r} is not a factor of one or more. Give the odds ratio itself, not its "
            "logarithm: 1 means no confounding. For no limit at all, use manski()."
        )
    return Preset(partial(_build, float(odds)))


def _build(odds: float, seen: Seen) -> Problem:
    if seen.n_arms != 2:
        raise CLPError(
            f"marginal_sensitivity compares two treatments, but the data show {seen.n_arms}: "
            f"{listing(seen.arms, 8)}. Choose two with subset=, or merge them."
        )
    knots = _knots(seen_numbers(seen, "marginal_sensitivity"), seen.table)
    outcome = Observational(
        ("outcome",), edges=knots, assumptions=Odds(odds), ordered=len(knots) > 2
    )
    assumed = f"unseen confounders change the odds of assignment by a factor of at most {odds:.4g}"
    structure = of_means(outcome, knots, MEANS, _TITLE, (assumed,), ())
    # A sample's range says nothing of what is possible, unless the outcome is binary.
    low, high = knots if knots == (0, 1) else (-np.inf, np.inf)
    targets = mean_targets((0, 1), (low, high))
    # Y − Y(0) is the effect on the treated, and zero for the others.
    att = Target({"Y": 1, "Y(0)": -1}, {"D": 1}, limits=(low - high, high - low))
    return Problem(structure, {"ate": targets.pop("ate"), "att": att, **targets})


def _knots(values: Floats, every: bool) -> tuple[float, ...]:
    knots = np.unique(np.append(values, values[0] + (np.ptp(values) == 0)))
    if len(knots) > _KNOTS and not every:
        knots = np.unique(np.quantile(values, np.linspace(0, 1, _KNOTS), method="inverted_cdf"))
    return tuple(knots.tolist())
