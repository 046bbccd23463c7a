"""The methods paragraph of an appendix, and the phrases that the table and figure share with it."""

import math
from collections.abc import Iterator

import numpy as np

from clpmodels._typing import Floats
from clpmodels.attrition.appendix import Appendix
from clpmodels.attrition.methods import AT_RANDOM, BEHAGHEL, COMPLETE, LEE, LEE_COVARIATES, WORST
from clpmodels.description import RELEASE
from clpmodels.learners.selection import Stage
from clpmodels.report.citations import cited
from clpmodels.report.methods import corrections
from clpmodels.report.phrases import clauses, facts, listed, quoted, software, standard_errors

TESTS = ("differential", "respondents", "population")
#: The methods whose effect is for those who would respond in either arm.
ALWAYS = frozenset({BEHAGHEL, LEE, LEE_COVARIATES})


def paragraph(appendix: Appendix) -> str:
    """The paragraph, with its citations marked for `citations` to write out."""
    control, *treated = map(quoted, appendix.arms)
    opening = (
        f"We examine attrition in {listed(map(quoted, appendix.responses), 12)}, and compare "
        f"{'each of the arms' if treated[1:] else 'arm'} {listed(treated, 12)} with the control, "
        f"{control}."
    )
    closing = software(RELEASE, appendix.seed)
    parts = sample(appendix), _tests(appendix), _methods(appendix), _intervals(appendix)
    return " ".join([opening, *(sentence for part in parts for sentence in part), closing])


def sample(appendix: Appendix) -> Iterator[str]:
    """Who is in the sample, and how they are weighted."""
    study, given = appendix.trial.assignment, appendix.trial.first.sample
    text = f"The sample has {len(study.observed.arm):,} observations"
    if given.groups is not None:
        text += f" in {study.observed.weights.n_clusters:,} clusters"
    if given.strata is not None:
        text += f", randomized within {len(study.sample.strata_labels):,} strata"
    yield f"{text}."
    weights = ["the sampling weights"] * (given.weights is not None)
    if isinstance(study.propensity, Stage):
        weights.append("the inverse of a propensity score that is estimated from the covariates")
    elif study.propensity is not None:
        weights.append("the inverse of the known chance of each arm")
    elif given.strata is not None:
        weights.append("the inverse of each arm's share of the stratum")
    if weights:
        yield f"Rates and effects are weighted by {' and by '.join(weights)}."
    if (tracked := appendix.trial.first.tracked) is not None:
        yield (
            f"Of those who did not answer at first, {tracked.sum():,} were drawn for follow-up, "
            "and stand for the rest of their arm. So a rate is the share who would answer if all "
            "were followed up, and in the tests and the bounds the attriters are those who would "
            "still not."
        )
    if names := appendix.trial.covariates:
        yield f"The covariate{'s are' if names[1:] else ' is'} {listed(map(quoted, names), 12)}."
    yield from facts(appendix.trial.notes)


def tested_on(appendix: Appendix) -> str:
    """The baseline columns of the outcomes that were tested for selective attrition."""
    outcomes: dict[str, list[str]] = {}
    for name, response in appendix.responses.items():
        if response.corrected:
            columns = appendix.trial.outcomes[name].columns
            what = "the covariates" if columns is None else listed(map(quoted, columns))
            outcomes.setdefault(what, []).append(quoted(name))
    if len(outcomes) < 2:
        return "".join(outcomes)
    return ", and on ".join(f"{what} for {listed(names)}" for what, names in outcomes.items())


def digits(table: Floats) -> int:
    """The decimals that show two figures of the least standard error behind (..., 4) bounds."""
    finite = table[np.isfinite(table).all(axis=-1)]
    margins = np.abs(finite[:, 2:] - finite[:, :2])
    error = margins[margins > 1e-12].min(initial=np.inf) / 2
    return int(np.clip(1 - math.floor(math.log10(error)), error < 100, 8)) if error < np.inf else 3


def _tests(appendix: Appendix) -> Iterator[str]:
    given = appendix.trial.first.sample
    if given.tracked is not None:
        yield cited("The follow-up is the double sampling of {coppock2017}.")
    errors = "robust" if given.groups is None else "clustered"
    yield (
        "We test for differential attrition, that is, for equal rates of response in all arms, "
        f"by a Wald test with {errors} standard errors, corrected for few clusters and rare events."
    )
    if isinstance(appendix.trial.assignment.propensity, Stage):
        yield "The tests treat the estimated propensity score as known."
    if not (tested := tested_on(appendix)):
        return
    yield (
        cited("Following {ghanem2023}, ")
        + f"we test for selective attrition on {tested}"
        + ", within strata" * (given.strata is not None)
        + ". The test for respondents is that the arms have equal means among respondents, and "
        "among attriters. The test for the population is that all of these means are equal."
    )
    used = {own for response in appendix.responses.values() for own in response.corrected}
    plain = "F tests with heteroskedasticity-robust (HC1) errors"
    small = cited(
        f"tests in the manner of {{rao1981}}, whose null distribution has the mean and variance of "
        f"the wild {'cluster ' * (given.groups is not None)}bootstrap of {{kline2012}}"
    )
    if len(used) == 2:
        yield f"These are {plain} where the sample is ample, and otherwise {small}."
    else:
        yield f"These are {small if True in used else plain}."


def _methods(appendix: Appendix) -> Iterator[str]:
    ran = {name: method for name, method in appendix.methods.items() if appendix.records(name)}
    known = not isinstance(appendix.trial.assignment.propensity, Stage)
    if ran and not known:
        yield cited("Every effect is also adjusted for the covariates, as in {robins1994}.")
    if COMPLETE in ran:
        yield "The complete cases give the average effect if attrition is random within each arm."
    if AT_RANDOM in ran:
        yield cited(
            "The doubly robust estimator of {robins1994} gives the average effect if attrition is "
            "random given the arm and the covariates."
        )
    if near := [f"{method.k:g}" for method in ran.values() if method.k is not None]:
        yield cited(
            f"Following {{kling2004}}, we bound the average effect by letting the attriters' mean "
            f"in each arm lie within {' or '.join(near)} standard deviations of the respondents'."
        )
    if WORST in ran:
        yield cited(
            "The worst case of {horowitz2000} assumes only that a missing outcome lies between "
            "the least and the greatest value seen in the sample."
        )
    if ran.keys() & {LEE, LEE_COVARIATES}:
        yield cited(
            "The bounds of {lee2009} are for those who would respond in either arm. They assume "
            "that an arm moves everyone's response in one direction, which we take from the rates."
        )
    if LEE_COVARIATES in ran:
        yield cited(
            "With covariates, each is the better of a bound from cross-fitted dual solutions, as "
            "in {khandamiryan2026} and {ji2023}, and one from a dual that ignores the covariates."
            + " A poor first stage does not invalidate them."
            * known
        )
    if BEHAGHEL in ran:
        yield cited(
            "The bounds of {behaghel2015}, for those who would respond in either arm, assume that "
            "the arm does not change the order in which people respond, and trim by the effort "
            "that it took to reach them."
        )
    fitted = [r for name in (AT_RANDOM, LEE_COVARIATES) for r in appendix.records(name).values()]
    if own := next((r.description for r in fitted if r.description.folds > 1), None):
        splits = cited(f", over {own.repeats} random splits as in {{chernozhukov2018}}")
        yield f"First stages are cross-fitted in {own.folds} folds{splits * (own.repeats > 1)}."


def _intervals(appendix: Appendix) -> Iterator[str]:
    records = [record for name in appendix.methods for record in appendix.records(name).values()]
    if not records:
        return
    given = appendix.trial.first.sample
    roles = {"clustering": given.groups, "the strata": given.strata, "tracking": given.tracked}
    yield standard_errors(name for name, role in roles.items() if role is not None)
    yield cited(
        "The 95% confidence intervals are those of {stoye2020}, which cover the effect and not its "
        "whole identified set."
    )
    if used := list(dict.fromkeys(text for record in records for text in corrections(record))):
        yield f"Where it matters they are widened by {clauses(used)}."
    yield "No test or interval is adjusted for the number of outcomes or arms."
    yield from appendix.remarks
