"""A randomized treatment, and missing outcomes of which only the range is known."""

from functools import partial
from typing import Any

import numpy as np

from clpmodels.designs._arguments import Limits, range_of, read_limits, seen_numbers
from clpmodels.designs._parts import MEANINGS, documented, suffix
from clpmodels.labels import plain
from clpmodels.outcomes.bins import Binned
from clpmodels.outcomes.kind import Outcome
from clpmodels.outcomes.seen import UNSELECTED, Seen
from clpmodels.outcomes.states import States
from clpmodels.problem.about import describe
from clpmodels.problem.design import Design, Preset
from clpmodels.problem.problem import Problem
from clpmodels.problem.selection import Selection
from clpmodels.problem.structure import check_size, count_tuples, from_paths, product
from clpmodels.problem.target import OfValues, Target

#: With more types than this, the states are the least and the greatest value alone.
_FEW_TYPES = 150
_READS = ("selection", "outcome")

_TITLE = describe(
    "Horowitz-Manski",
    "the worst-case bounds of {horowitz2000} for missing outcomes",
    MEANINGS,
    numbered="position",
)


@documented
def horowitz_manski(limits: tuple[float, float] | None = None) -> Design:
    r"""Worst-case bounds on the effect among everyone, when some outcomes are missing.

    Give the model ``selection=``, and for double sampling also ``tracked=``. There may be up to
    eight arms.

    Parameters
    ----------
    {limits}

    Returns
    -------
    Design
        Its targets are ``"ate"``, ``"mean[0]"`` and ``"mean[1]"``. With more than two arms, each is
        compared with the control, as in ``"ate[2]"``.

    Notes
    -----
    In an arm with the rate of response :math:`p` and the respondents' mean :math:`m`, limits
    :math:`a` and :math:`b` give

    .. math:: p m + (1 - p) a \le E[Y(d)] \le p m + (1 - p) b.

    These bounds are linear in the data, so covariates lower the standard errors and cannot narrow
    the bounds. A value beyond the limits raises an error, and a bound that needs an infinite limit
    is infinite.

    References
    ----------
    Horowitz and Manski (2000). Nonparametric Analysis of Randomized Experiments with Missing
    Covariate and Outcome Data. *Journal of the American Statistical Association* 95, 77–84.

    Coppock, Gerber, Green and Kern (2017). Combining Double Sampling and Bounds to Address
    Nonignorable Missing Outcomes in Randomized Experiments. *Political Analysis* 25, 188–206.

    Examples
    --------
    The rows are the outcomes 0 and 1, and then the unselected:

    >>> from clpmodels import designs
    >>> designs.horowitz_manski().bounds([[0.5, 0.2], [0.3, 0.7], [0.2, 0.1]])
             lower  upper
    ate        0.2    0.5
    mean[0]    0.3    0.5
    mean[1]    0.7    0.8
    """
    return Preset(partial(_build, read_limits(limits)))


def _build(limits: Limits | None, seen: Seen) -> Problem:
    (low, high), notes = range_of(limits, seen, "horowitz_manski")
    values, arms = np.unique(seen_numbers(seen, "horowitz_manski")), range(seen.n_arms)
    if low <= 0 and high >= 1 and np.isin(values, (0, 1)).all():
        values = np.array([0, 1])
    elif seen.outcome is None:
        values = np.array([limit for limit in (low, high) if np.isfinite(limit)])
    outcome: Outcome = States(_READS, ordered=True)
    if len(values) > 2 and not seen.table and count_tuples(len(values) + 1, len(arms)) > _FEW_TYPES:
        values = values[[0, -1]]
        outcome = Binned(_READS, tuple(values.tolist()), "extremes", ordered=False)
    check_size(
        count_tuples(len(values) + 1, len(arms)),
        cause=f"There are too many arms, {len(arms):,}, or values. Choose some with subset=.",
    )
    states = [(*plain(values), UNSELECTED)] * len(arms)
    structure = from_paths(
        product(states),
        states,
        title=_TITLE,
        outcome=outcome,
        notes=notes,
        assumptions=(f"a missing outcome lies between {low:.6g} and {high:.6g}",),
        selection=Selection(),
    )

    def filled(weights: dict[int, int], side: int, type_: tuple[Any, ...]) -> float:
        """A missing outcome is at the limit that makes the sum least (-1) or greatest (1)."""
        return sum(
            sign * (type_[z] if type_[z] != UNSELECTED else high if sign == side else low)
            for z, sign in weights.items()
        )

    def combination(weights: dict[int, int]) -> Target:
        # With stated limits, a target that is taken before there are data holds for any.
        kind = OfValues if limits and seen.outcome is None else Target
        return kind.between(partial(filled, weights, -1), partial(filled, weights, 1))

    effects = {"ate" + suffix(z, len(arms)): combination({z: 1, 0: -1}) for z in arms[1:]}
    return Problem(structure, effects | {f"mean[{z}]": combination({z: 1}) for z in arms})
