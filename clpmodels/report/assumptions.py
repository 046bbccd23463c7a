"""What a fit's numbers rest on, in words."""

import re

from clpmodels.crossfit.fit import Fit
from clpmodels.record import Record
from clpmodels.report.phrases import n_strata, propensity_varies


def assumptions(record: Record) -> str:
    """What the numbers rest on, as one sentence."""
    return f"Assumed: {'; '.join(assumed(record))}."


def _also_given(record: Record) -> str:
    """What else sets a row's program, so that a restriction must hold given it too."""
    fit, objectives = record.fit, record.stated.values()
    given = []
    if not fit.pooled and any(objective.varying for objective in objectives):
        given.append("the columns with which a target varies")
    if any(objective.arms > 1 for objective in objectives) and propensity_varies(fit):
        given.append("the propensity")
    return f" given {' and '.join(given)}" if given else ""


def assumed(record: Record) -> list[str]:
    """What the numbers rest on, as clauses."""
    fit, structure = record.fit, record.fit.structure
    # One program for all the rows needs a restriction to hold only on the whole.
    where = "" if fit.pooled else " at every value of the covariates"
    if structure.senses and (more := _also_given(record)):
        where = f"{where}, and{more}" if where else more
    clauses = [re.sub(r",? at every x$", where, clause) for clause in structure.assumptions]
    if structure.senses and len(clauses) > 1:
        clauses = [clause for clause in clauses if not clause.endswith("related in any way")]
    if not clauses or structure.title == "custom":
        own = f"everyone is of one of the design's {len(structure.types):,} types"
        clauses.insert(0, own if structure.complete else "b = Ax for some x >= 0")
    if not structure.outcome.has_arms:
        clauses.insert(0, "the signals are unbiased given the covariates")
    elif structure.n_arms > 1 and not any("assign" in clause for clause in clauses):
        arm = "instrument" if "treatment" in structure.outcome.reads else "arm"
        how = {
            "shares": "randomly assigned, with the same chances for all",
            "known": "randomly assigned, with the chances given",
            "estimated": "as good as random given the covariates",
        }
        if n_strata(fit):
            how["shares"] = how["known"] = "randomly assigned within strata"
            how["estimated"] += " and strata"
        clauses.insert(0, f"the {arm} is {how[fit.propensity_kind]}")
    if _conditional_when_pooled(fit):
        clauses[-1] += f", {'all ' * (len(clauses) > 1)}given the covariates"
    return clauses


def _conditional_when_pooled(fit: Fit) -> bool:
    """Whether the arm was chosen, and what is assumed of that choice is given the covariates."""
    return not fit.structure.outcome.randomized and fit.needs_adjusting


def pooling(fit: Fit) -> str:
    """What the pooled bounds of a fit are."""
    if _conditional_when_pooled(fit):
        return "Pooled bounds keep the assumptions given the covariates, with one formula for all."
    if propensity_varies(fit):
        return "Pooled bounds use no covariates, except to adjust for the propensity."
    return "Pooled bounds use no covariates."
