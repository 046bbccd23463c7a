"""Attrition with non-compliance, where the treatment moves the compliers' selection one way."""

from functools import partial
from typing import Any

from clpmodels.designs import _parts as parts
from clpmodels.exceptions import CLPError
from clpmodels.outcomes.seen import UNSELECTED, Seen
from clpmodels.problem.about import describe
from clpmodels.problem.design import Design, Preset
from clpmodels.problem.problem import Problem
from clpmodels.problem.structure import Structure
from clpmodels.problem.support import Request, Support

_TITLE = describe(
    "Chen-Flores",
    "the bounds of {chen2015} under both sample selection and non-compliance",
    {"late": "the average effect among the compliers who would be selected under either treatment"},
)
_SELECTION = {
    1: "the treatment removes no complier from the selected",
    -1: "the treatment adds no complier to the selected",
    0: "nothing is assumed of which compliers are selected",
}


def chen_flores(monotone: str | bool | None = "increasing") -> Design:
    r"""Bounds on the effect among compliers whose outcome is observed under either treatment.

    Give the model a binary ``instrument=``, a binary ``treatment=`` and ``selection=``. There are
    no defiers, and the instrument moves selection and the outcome only through the treatment. A
    state is (treatment, outcome) or (treatment, ``"unselected"``). A type is ((D(z) for each arm),
    (Y(d) or ``"unselected"`` for each treatment)).

    Parameters
    ----------
    monotone : {"increasing", "decreasing", None}
        Assume that the treatment removes no complier from the selected, or that it adds none. None
        assumes neither.

    Returns
    -------
    Design
        Its target is ``"late"``, the average effect among the always-selected compliers.

    Notes
    -----
    Write :math:`\Delta[f] = E[f \mid Z = 1] - E[f \mid Z = 0]`, in which always-takers and
    never-takers cancel. If selection increases, the share of always-selected compliers is
    :math:`p = -\Delta[(1 - D) S]`, and the upper bound is

    .. math:: \frac{\min_c \{\Delta[D S (Y - c)_+] + c p\} + \Delta[(1 - D) S Y]}{p}.

    Any :math:`c` gives a valid bound, even where a sample's differences are negative. A pooled fit
    takes the best of all observed values. With covariates each row takes the best for its predicted
    distribution, among the outcome's values or, if those are many, 16 of its quantiles. The
    confidence interval is that of Fieller (1954), since :math:`p` is estimated.

    References
    ----------
    Chen and Flores (2015). Bounds on Treatment Effects in the Presence of Sample Selection and
    Noncompliance: The Wage Effects of Job Corps. *Journal of Business & Economic Statistics* 33,
    523–540.

    Fieller (1954). Some Problems in Interval Estimation. *Journal of the Royal Statistical Society,
    Series B* 16, 175–185.

    Examples
    --------
    The rows are the outcomes 0 and 1 and then the unselected, first untreated and then treated:

    >>> from clpmodels import designs
    >>> counts = [[40, 10], [30, 10], [30, 0], [0, 20], [0, 40], [0, 20]]
    >>> designs.chen_flores().bounds(counts)
          lower  upper
    late    0.2    0.4
    """
    return Preset(partial(_build, parts.direction(monotone)))


def _build(sign: int, seen: Seen) -> Problem:
    treatments = seen.treatments
    if seen.n_arms != 2 or len(treatments) != 2:
        raise CLPError(
            f"chen_flores needs two arms and two treatments, but the data have {seen.n_arms:,} and "
            f"{len(treatments):,}. Choose two arms with subset=, or recode the treatment as binary."
        )
    y = Request().support(seen, lambda m: (3 * (m + 1) ** 2, 4 * (m + 1)))
    y.require_numbers("chen_flores")

    def always_selected(t: Any) -> bool:
        return t[0] == treatments and UNSELECTED not in t[1]

    late = parts.average(y, parts.outcome_under(1), parts.outcome_under(0), always_selected)
    unrestricted = partial(_structure, y, treatments, 0) if sign else None
    return Problem(_structure(y, treatments, sign), {"late": late}, unrestricted)


def _structure(y: Support, treatments: tuple[Any, ...], sign: int) -> Structure:
    def allowed(t: Any) -> bool:
        added = (t[1][0] == UNSELECTED) - (t[1][1] == UNSELECTED)
        return t[0] != treatments or sign * added >= 0

    assumed = (
        "the instrument moves selection and the outcome only through the treatment",
        "nobody takes the treatment in the first arm alone (no defiers)",
        _SELECTION[sign],
    )
    responses = parts.tuples(treatments, 2, 1)
    whole = parts.instrumented(responses, treatments, y, _TITLE, assumed, selection=True)
    return whole.keeping(allowed)
