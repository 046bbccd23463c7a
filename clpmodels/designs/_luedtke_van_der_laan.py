"""The values of the best and the worst treatment rule, as Fréchet–Hoeffding bounds."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

from clpmodels.designs._parts import at_least_two, documented, tuples
from clpmodels.exceptions import CLPError
from clpmodels.outcomes.seen import Seen
from clpmodels.problem.about import describe
from clpmodels.problem.design import Design, Preset
from clpmodels.problem.problem import Problem
from clpmodels.problem.structure import count_tuples, from_paths
from clpmodels.problem.support import Request
from clpmodels.problem.target import Target, bound_of

_TITLE = describe(
    "Luedtke-van der Laan",
    "the mean outcome under the best or the worst treatment rule, as in {luedtke2016}",
    {"max": "the mean under the best rule", "min": "the mean under the worst rule"},
)


@documented
def luedtke_van_der_laan(support: Sequence[Any] | None = None, *, n_arms: int = 2) -> Design:
    r"""The mean of a binary outcome under the best and the worst rule for assigning treatment.

    There may be any number of arms. For an outcome that is not binary, use `envelope`.

    Parameters
    ----------
    support : sequence, optional
        The outcome's two values, the worse first. By default they are taken from the data. If the
        smaller number is the better, ``"max"`` is still the mean under the best rule.
    {n_arms}

    Returns
    -------
    Design
        Its targets are ``"max"``, the mean outcome if everyone were given the best arm for her
        covariates, and ``"min"``, that under the worst. Both are points.

    Notes
    -----
    With :math:`m_d(X)` the mean outcome in arm :math:`d`, the targets are

    .. math:: E[\max_d m_d(X)] \quad\text{and}\quad E[\min_d m_d(X)].

    Each is one of the `frechet_hoeffding` bounds. A row contributes the augmented
    inverse-propensity weighted signal of the arm that the first stage ranks highest, or lowest.

    References
    ----------
    Luedtke and van der Laan (2016). Statistical Inference for the Mean Outcome under a Possibly
    Non-Unique Optimal Treatment Strategy. *Annals of Statistics* 44, 713–742.

    Examples
    --------
    >>> from clpmodels import designs
    >>> designs.luedtke_van_der_laan().bounds([[0.4, 0.3], [0.6, 0.7]])
         lower  upper
    min    0.6    0.6
    max    0.7    0.7
    """
    if isinstance(support, str | Real):
        raise CLPError(
            f"support={support!r} is not a list of the outcome's two values. Leave it out, and "
            "give a number of arms as n_arms=."
        )
    return Preset(partial(_build, Request(support, numeric=False)), at_least_two("n_arms", n_arms))


def _build(outcome: Request, seen: Seen) -> Problem:
    def size(values: int) -> tuple[int, int]:
        if values != 2:
            raise CLPError(
                f"luedtke_van_der_laan needs a binary outcome, with two values and not {values:,}. "
                "Recode it as 0 and 1, or give the arms' signals to envelope()."
            )
        return count_tuples(2, seen.n_arms), 2 * seen.n_arms

    y = outcome.support(seen, size)
    size(len(y.states))
    structure = from_paths(
        tuples(y.states, seen.n_arms),
        [y.states] * seen.n_arms,
        title=_TITLE,
        assumptions=("a rule may use the covariates and nothing else",),
        **y.reading(),
    )
    # Both bounds are met when the arms' outcomes rise together, so one arm is best for all at x.
    targets = {
        "min": bound_of(Target(lambda t: min(y.low[s] for s in t)), "upper"),
        "max": bound_of(Target(lambda t: max(y.low[s] for s in t)), "lower"),
    }
    if y.low[y.states[0]] > y.low[y.states[1]]:
        targets = {"min": targets["max"], "max": targets["min"]}
        note = "As less is better, 'max', the mean under the best rule, is the smaller of the two."
        structure = replace(structure, notes=(*structure.notes, note))
    return Problem(structure, targets)
