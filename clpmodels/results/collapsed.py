"""What results cannot give once their rows, which came from a Dask frame, are summed in cells."""

from typing import NoReturn

import numpy as np

from clpmodels.estimate.numeric.forms import forms_of
from clpmodels.exceptions import CLPError
from clpmodels.outcomes.payoff import Form
from clpmodels.problem.objective import Objective, Objectives
from clpmodels.problem.structure import Structure
from clpmodels.sample.collapsed import Collapsed

_SAMPLE = "fit a sample in memory, as from data.sample(frac=0.01).compute()."


def needs_rows(what: str) -> CLPError:
    return CLPError(
        f"{what} needs each row, and a fit to a Dask frame keeps only their sums. For a subgroup, "
        f"fit it with subset=. For anything else, {_SAMPLE}"
    )


def no_frame() -> NoReturn:
    """Stands in for the data that a target may ask for."""
    raise needs_rows("Target.varying")


def needs_fine_bins(what: str) -> CLPError:
    return CLPError(
        f"{what} needs the outcome's exact values, and this fit to a Dask frame has too many rows "
        "and cells to keep them. Means are served. For the rest, name the target in "
        f"fit('none', targets=...), give the preset bins=, or {_SAMPLE}"
    )


def needs_steps(structure: Structure, objective: Objective) -> bool:
    """Whether a bound on a continuous outcome needs more than its mean and variance in each bin."""
    if not structure.outcome.continuous:
        return False
    if objective.quantile is not None or structure.senses or objective.arms > 1:
        return True
    forms = forms_of(structure)
    bounded = [objective.upper, -objective.lower]
    if objective.per is not None:
        bounded.append(objective.per)
    for q in (q for q in bounded if np.isfinite(q).all()):
        form = forms.of(q) if forms else None
        if Form.of(q).terms or (form and not form.convex and not structure.outcome.paired):
            return True
    return False


def require_served(collapsed: Collapsed | None, structure: Structure, stated: Objectives) -> None:
    """Raise for a target that the cells are too coarse for."""
    for name, objective in stated.items() if collapsed else ():
        assert collapsed is not None
        if collapsed.coarse_outcome and needs_steps(structure, objective):
            raise needs_fine_bins(f"Target {name!r}")
        if collapsed.coarse_propensity and objective.arms > 1:
            raise CLPError(
                f"Target {name!r} holds the propensity, which takes too many values in this Dask "
                f"frame for each to be kept. Leave the target out, or {_SAMPLE}"
            )
