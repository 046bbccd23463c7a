"""The methods, from the strongest assumption to the weakest, and the fits of one outcome."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from clpmodels import designs
from clpmodels._typing import Floats
from clpmodels.attrition.trial import Trial
from clpmodels.exceptions import CLPError, listing, withheld
from clpmodels.model import CLP
from clpmodels.problem.design import Design
from clpmodels.results import CLPResults

COMPLETE, AT_RANDOM, BEHAGHEL = "complete cases", "missing at random", "behaghel"
LEE, LEE_COVARIATES, WORST = "lee", "lee, covariates", "worst case"


@dataclass(frozen=True)
class Method:
    """One method: its label in the table, its design, and which of the trial's columns it takes.

    `k` is the number of standard deviations, if the method is Kling and Liebman's.
    """

    label: str
    design: Callable[[], Design]
    covariates: bool = False
    effort: bool = False
    tracked: bool = False
    k: float | None = None


def _near(k: float) -> Method:
    return Method(f"Kling-Liebman, k = {k:g}", partial(designs.kling_liebman, k), k=k)


_LEE = partial(designs.lee, monotone="auto")
_METHODS = {
    COMPLETE: Method("Complete cases", designs.missing_at_random),
    AT_RANDOM: Method("Missing at random", designs.missing_at_random, covariates=True),
    "kling-liebman[0.1]": _near(0.1),
    "kling-liebman[0.25]": _near(0.25),
    BEHAGHEL: Method("Behaghel et al.", designs.behaghel, effort=True),
    LEE: Method("Lee", _LEE, tracked=True),
    LEE_COVARIATES: Method("Lee, covariates", _LEE, covariates=True, tracked=True),
    WORST: Method("Worst case", designs.horowitz_manski, tracked=True),
}


def read_methods(methods: Any, trial: Trial) -> tuple[dict[str, Method], list[str]]:
    """The methods to fit, and notes on those that are left out."""
    sample = trial.first.sample
    if methods is None:
        covariates, effort = bool(sample.exog.shape[1]), sample.effort is not None
        asked = {
            n: m for n, m in _METHODS.items() if m.covariates <= covariates and m.effort <= effort
        }
    else:
        several = isinstance(methods, Iterable) and not isinstance(methods, str)
        asked = dict(map(_named, methods if several else [methods]))
    if BEHAGHEL in asked and sample.effort is None:
        raise CLPError(
            f"The method {BEHAGHEL!r} needs effort=. Name the column with the number of calls or "
            "visits after which each respondent answered, or take the method out of methods=."
        )
    left_out: dict[str, list[str]] = {}
    for name, method in list(asked.items()):
        if sample.tracked is not None and not method.tracked:
            left_out.setdefault("they do not allow for double sampling", []).append(name)
        elif method.covariates and not sample.exog.shape[1]:
            left_out.setdefault("the formula has no covariates", []).append(name)
        else:
            continue
        del asked[name]
    return asked, [f"Methods left out, as {why}: {listing(n)}." for why, n in left_out.items()]


def _named(given: Any) -> tuple[str, Method]:
    name = given.strip().lower() if isinstance(given, str) else ""
    if name in _METHODS:
        return name, _METHODS[name]
    if found := re.fullmatch(r"kling-liebman\[(\d*\.?\d+)\]", name):
        return name, _near(float(found[1]))
    raise CLPError(
        f"The method {given!r} is unknown. In methods=, choose from {listing(_METHODS)}, with any "
        "number of standard deviations in the brackets."
    )


@dataclass(frozen=True, eq=False)
class Fits:
    """The fits of one outcome. Each attribute maps the methods' names.

    Attributes
    ----------
    results, tables
        For a method that ran: its results, and each treated arm's bounds and confidence limits.
    warnings, failures
        What a method warned of, or why it could not run.
    """

    results: dict[str, CLPResults] = field(default_factory=dict)
    tables: dict[str, Floats] = field(default_factory=dict)
    warnings: dict[str, list[str]] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)


def fit_methods(shared: tuple[Trial, dict[str, Method], dict[str, Any]], outcome: str) -> Fits:
    """Fit each method to one outcome, with the given options of `CLP.fit`."""
    (trial, methods, options), fits = shared, Fits()
    n_arms = len(trial.assignment.arms)
    targets = ["ate"] if n_arms == 2 else [f"ate[{z}]" for z in range(1, n_arms)]
    for name, method in methods.items():
        try:
            with withheld() as held:
                model = CLP(trial.study(outcome, method.design(), method.covariates, method.effort))
                fit = model.fit("auto" if method.covariates else "none", targets=targets, **options)
                table = np.hstack([fit.bounds.to_numpy(), fit.conf_int().to_numpy()])
        except CLPError as error:
            fits.failures[name] = str(error)
        else:
            fits.results[name], fits.tables[name] = fit, table
            fits.warnings[name] = [message for message in held if message not in trial.warned]
    return fits
