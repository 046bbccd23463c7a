"""Missing outcomes whose mean is near that of the respondents."""

from dataclasses import dataclass
from functools import partial
from numbers import Real

import numpy as np

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.designs._parts import MEANINGS, means_by_arm
from clpmodels.estimate.family import Family
from clpmodels.estimate.respondents import Moments, OfRespondents, duals_of_mean
from clpmodels.exceptions import CLPError
from clpmodels.outcomes.formulas import Term
from clpmodels.outcomes.kind import Nonresponse
from clpmodels.outcomes.saved import saved_as
from clpmodels.problem.about import describe
from clpmodels.problem.design import Design, Preset

_TITLE = describe(
    "Kling-Liebman",
    "bounds for missing outcomes in the manner of {kling2004}",
    MEANINGS,
    numbered="position",
    estimator="Each arm's rate of response, and its respondents' mean and standard deviation, are "
    "estimated by the augmented inverse-propensity weighting of {robins1994}. The covariates only "
    "add precision, and the standard errors allow for all three estimates.",
)


def kling_liebman(k: float = 0.25) -> Design:
    r"""Bounds on the effect among everyone, if attriters are much like respondents.

    Give the model ``selection=``. The assumption is made of whole arms, so covariates only make the
    estimates more precise. The results' ``sensitivity``, ``breakdown`` and ``plot_sensitivity`` run
    over `k`, with no new fit.

    Parameters
    ----------
    k : float
        In each arm, the attriters' mean outcome is within this many standard deviations of the
        respondents'. Zero gives the estimate from the complete cases.

    Returns
    -------
    Design
        Its targets are ``"ate"``, ``"mean[0]"`` and ``"mean[1]"``. With more than two arms, each is
        compared with the control, as in ``"ate[2]"``.

    Notes
    -----
    With the rate of response :math:`p`, and the respondents' mean :math:`m` and sample standard
    deviation :math:`s`, an arm's mean lies between

    .. math:: m - k (1 - p) s \quad\text{and}\quad m + k (1 - p) s.

    The standard errors allow for all three being estimated. With covariates, :math:`E[S]`,
    :math:`E[S Y]` and :math:`E[S Y^2]` are augmented inverse-propensity weighted means, from the
    first stage of `missing_at_random`. With a known propensity they are consistent whatever that
    stage predicts. `CLPResults.duals` holds :math:`s` fixed.

    References
    ----------
    Kling and Liebman (2004). Experimental Analysis of Neighborhood Effects on Youth. Working Paper
    483, Industrial Relations Section, Princeton University.

    Examples
    --------
    The rows are the outcomes 0 and 1, and then the unselected:

    >>> from clpmodels import designs
    >>> designs.kling_liebman(0.5).bounds([[0.4, 0.18], [0.4, 0.72], [0.2, 0.1]])
             lower  upper
    ate       0.23   0.37
    mean[0]   0.45   0.55
    mean[1]   0.78   0.82
    """
    if isinstance(k, bool) or not isinstance(k, Real) or not 0 <= float(k) < np.inf:
        raise CLPError(
            f"k={k!r} is not a number of standard deviations. Give zero or more, such as 0.25. For "
            "no limit but the outcome's range, use horowitz_manski()."
        )
    assumed = (
        f"in each arm the attriters' mean outcome is within {float(k):.4g} standard deviations of "
        "the respondents'"
    )
    return Preset(partial(means_by_arm, "kling_liebman", Near(float(k)), _TITLE, assumed, ()))


@saved_as("kling-liebman")
@dataclass(frozen=True)
class Near(Nonresponse):
    """The attriters' mean is within `k` standard deviations of the respondents'."""

    k: float = 0.25

    parameter = "k"

    def family(self, fit: Fit, q: Floats) -> Family:
        return _Shifted(fit, q, self.k)

    def sigma(self, q: Floats, seen: Floats, values: Floats) -> float:
        rate = seen.sum(axis=1)
        mean = seen @ values / rate
        variance = np.sum(seen * (values - mean[:, None]) ** 2, axis=1) / rate
        return float(q @ mean + self.k * np.abs(q) @ ((1 - rate) * np.sqrt(variance)))


class _Shifted(OfRespondents):
    """An arm's upper bound is m + k (1 − p) s, of which all three are estimated."""

    def __init__(self, fit: Fit, q: Floats, k: float) -> None:
        super().__init__(fit, q)
        self._k = k

    def part(self, position: int, sign: float, index: int) -> Term:
        arm, constant = Moments.of(self.fit, position), self.rows.constant
        responding, deviation = arm.central(0, index), self._deviation(position)
        shift = (constant(1.0) + responding * -1.0) * deviation
        if deviation > 0:
            excess = arm.central(2, index) + responding * -arm.variance
            shift += excess * ((1 - arm.rate) * deviation / (2 * arm.variance * arm.rate))
        return arm.of_mean(index) * sign + shift * self._k

    def duals(self, index: int) -> Floats:
        """They hold the deviations fixed, since a square is not linear between the knots."""
        duals = np.zeros((len(self.q), 3))
        for z, sign, size in self.weights():
            arm = Moments.of(self.fit, z)
            unseen = arm.mean + sign * self._k * self._deviation(z)
            duals[z] = sign * size * duals_of_mean(self.rows.knots, arm.mean, arm.rate, unseen)
        return np.broadcast_to(duals.ravel(), (self.fit.n, duals.size))

    def _deviation(self, arm: int) -> float:
        """The sample standard deviation, which divides by one less than the respondents."""
        people = self.rows.people[arm]
        return float(np.sqrt(Moments.of(self.fit, arm).variance * people / (people - 1)))
