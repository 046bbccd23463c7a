"""A paragraph for a paper that says how one fit was made, and the works that it cites."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from clpmodels.description import RELEASE
from clpmodels.inference import candidates, intervals, limits, quantiles
from clpmodels.inference.details import RANGE
from clpmodels.problem.about import about
from clpmodels.record import Record
from clpmodels.report.assumptions import assumed
from clpmodels.report.citations import cited
from clpmodels.report.limits import Keys, corrected, each_bound, pooled_bounds, which
from clpmodels.report.notes import crossed, sample_alarms
from clpmodels.report.phrases import (
    clauses,
    facts,
    listed,
    n_strata,
    numerators_only,
    p_value,
    propensity_varies,
    quoted,
    sentences,
    software,
    standard_errors,
)
from clpmodels.report.selection import selection_facts
from clpmodels.report.targets import compared, has_positions, meanings, ranking_note
from clpmodels.words import level, one_line

ALPHA = 0.05

_LEARNERS = {
    "auto": "a stacked average of several learners, as in {breiman1996}",
    "ols": "least squares",
    "ridge": "ridge regression",
    "lasso": "the lasso",
    "post-lasso": "least squares after the lasso",
    "logit": "a logit",
    "flexible logit": "a logit with curves and products that score tests select",
    "logit-lasso": "a logit with a lasso penalty",
    "latent": "a latent-class model of the design's types",
    "forest": "a random forest",
    "boosting": "gradient boosting",
    "index logit": "a multinomial logit of reduced rank",
    # Files of earlier releases have the second name.
    **dict.fromkeys(
        ["distribution", "law"], "a penalised model of the outcome's conditional distribution"
    ),
    "quantile forest": "a quantile forest",
}
#: By their words in `Record.details`.
_CORRECTIONS = {
    candidates.CHOICE: "a max-t critical value for the choice among candidates, as in "
    "{chernozhukov2013}",
    candidates.TIES: "a max-t critical value over nearly tied dual solutions, as in "
    "{chernozhukov2013}",
    candidates.STUDENT: "a leverage correction and Student's t, adapted from {bell2002}",
    candidates.SCORE: "a score limit for rare events or a skewed estimate, adapted from "
    "{wilson1927}",
    candidates.FIELLER: "the method of {fieller1954} for a ratio",
    limits.INVERSION: "test inversion for a ratio, in the manner of {anderson1949}",
    quantiles.ROUNDED: "rounding outward to a difference between observed values",
    "marginal effort": "the furthest limit over the levels of effort that may be the marginal "
    "one, as in {berger1982}",
    intervals.CLOSE: "Stoye's union with an interval around the bounds' weighted mean",
    intervals.DIRECTION: "the union with the interval under the other direction of selection",
}


def paragraph(record: Record) -> str:
    """The paragraph, with its citations marked for `citations` to write out."""
    details = record.details(ALPHA)
    parts = (
        _design(record),
        _sample(record),
        _estimator(record),
        _candidates(record, details),
        _intervals(record, details),
        _findings(record),
        _software(record),
    )
    return " ".join(sentence for part in parts for sentence in part)


# ---- What is estimated


def _design(record: Record) -> Iterator[str]:
    structure = record.fit.structure
    words = about(structure)
    refined = ", with some states split into finer ones" * structure.title.endswith("refined")
    yield f"We estimate {cited(words.setting + refined + words.variant(structure))}."
    if structure.outcome.has_arms:
        what = "outcome is"
        if "mediator" in structure.outcome.reads:
            what = "mediator and the outcome are"
        elif isinstance(structure.states[0], tuple) and not structure.outcome.paired:
            what = "observed variables are"
        yield f"The {what} {quoted(record.description.outcome)}."
    yield from _targets(record)
    said = [one_line(clause) for clause in assumed(record) if "nothing more" not in clause]
    if len(said) > 1:
        yield f"The assumptions are these: {'; '.join(said)}."
    elif said:
        free = said[0].endswith("in any way")
        yield f"{'Nothing more is assumed:' if free else 'We assume that'} {said[0]}."
    yield from ranking_note(structure)
    for note in structure.notes:
        # The other sentences of a design's notes advise the user.
        starts = ("The ", "Through ", "Each ", "From ", "Means ")
        yield from (s for s in sentences(note) if s.startswith(starts) and not _advises(s))


def _targets(record: Record) -> Iterator[str]:
    known = meanings(record)
    parts = [
        f"{listed(map(quoted, names))}, {'each ' * (len(names) > 1)}{meaning}"
        for meaning, names in known.items()
    ]
    told = {name for names in known.values() for name in names}
    if others := [quoted(name) for name in record.stated if name not in told]:
        parts.append(listed(others))
    yield f"The {'target is' if len(record.stated) == 1 else 'targets are'} {clauses(parts)}."
    if numerators_only(record):
        yield "For a target that is a ratio we report the numerator alone."


def _sample(record: Record) -> Iterator[str]:
    fit, description = record.fit, record.description
    text = f"The sample has {record.nobs:,} observations"
    if fit.data.weights.clustered:
        text += f" in {record.n_groups:,} clusters"
    if fit.structure.n_arms > 1:
        what = "levels of the treatment" if not fit.structure.outcome.randomized else "arms"
        what = "values of the instrument" if "treatment" in fit.structure.outcome.reads else what
        text += f", with {fit.structure.n_arms} {what}"
        text += f" ({listed(map(quoted, description.arms))})"
    if count := n_strata(fit):
        text += f", in {count:,} strata"
    yield f"{text}."
    what, levels = compared(record)
    if has_positions(record):
        numbers = listed((f"{i} for {quoted(label)}" for i, label in enumerate(levels)), 20)
        yield f"In the targets' names the {what}s are numbered {numbers}."
    if levels:
        yield f"The control is {quoted(levels[0])}."
    if description.weighted:
        yield "All estimates use sampling weights."
    for fact in _from_notes(description.notes):
        yield fact.replace("Subgroup: ", "It is the subgroup in which ", 1)
        if fact.startswith("Subgroup: ") and (not fit.pooled or fit.needs_adjusting):
            kept = "The first stage and the propensity score are those"
            if description.first_stage == "cells" or description.propensity == "shares in cells":
                kept = "The propensity score is that"
            yield f"{kept} of the whole sample."
    for note in selection_facts(record):
        yield re.sub(
            r"^(\w[\w ]+ rates[\w -]*):", lambda found: f"The {found[1].lower()} are", note
        )


def _from_notes(notes: Iterable[str]) -> list[str]:
    """The fact with which each note opens, unless that is advice."""
    return [f for f in facts(notes) if f.startswith(("We ", "Subgroup: ")) or not _advises(f)]


# ---- How it is estimated


def _estimator(record: Record) -> Iterator[str]:
    fit, description = record.fit, record.description
    yield from _propensity(record)
    if fit.pooled:
        yield from _pooled(record)
    elif fit.in_cells:
        yield from _cells(record)
    else:
        yield from _first_stage(record)
        yield from _by_row(record)
    if any(objective.quantile is not None for objective in record.stated.values()):
        yield "A quantile is bounded by inverting the bounds on its distribution function."
    if fit.smoothing is not None:
        how = "the scale of the sampling error"
        if fit.smoothing != "auto":
            how = f"an inverse temperature of {fit.smoothing:g}"
        yield (
            f"Duals are smoothed, at {how}: a program's vertices are averaged with softmax weights "
            "if they are listed, and otherwise its solutions at perturbed predictions are."
        )
    yield from _from_notes(description.fit_notes)


def _propensity(record: Record) -> Iterator[str]:
    fit = record.fit
    if fit.structure.n_arms < 2:
        return
    if fit.propensity_kind == "known":
        yield "The propensity score is taken as known."
    elif record.description.propensity == "shares in cells":
        yield "The propensity score is each arm's share of the covariates' cell."
    elif fit.propensity_kind == "estimated":
        label = re.sub(r" in [\d,]+ strata$", "", record.description.propensity)
        yield f"The propensity score is estimated from {_covariates(record)} by {_learner(label)}."
    elif "strata" in record.description.propensity:
        yield "The propensity score is each arm's share of the stratum."
    elif not fit.pooled:
        yield "The propensity score is each arm's share of the sample."


def _pooled(record: Record) -> Iterator[str]:
    fit, description = record.fit, record.description
    subject = _modelled(record)
    if fit.propensity_kind == "estimated":
        subject += f", adjusted for the covariates by {_signal(record)}"
    elif propensity_varies(fit):
        subject += ", weighted by the inverse of the propensity score"
    elif not (fit.needs_adjusting and description.n_covariates):
        yield "No covariates are used."
    if _are_means(record):
        yield f"The estimates are computed from {subject}."
    elif fit.structure.outcome.lists_types:
        yield f"Each bound is the value of one linear program, solved at {subject}."
    else:
        yield f"Each bound is one formula for all observations, evaluated at {subject}."
    if description.folds > 1:
        yield f"The adjustment is cross-fitted {_folds(record)}."


def _cells(record: Record) -> Iterator[str]:
    fit, how = record.fit, ""
    count = len(np.unique(fit.splits[0].unit))
    yield f"The covariates make {count:,} cells, with no sample splitting."
    if own := about(fit.structure).estimator:
        yield f"The predictions are the cells' own shares and means. {cited(own)}"
        return
    if fit.structure.selection and fit.structure.selection.signs:
        how = cited(", weighted by the always-selected as in Proposition 1b of {lee2009}")
    elif any(objective.divided for objective in record.estimates.objectives.values()):
        how = ", except that a ratio is bounded over all the cells at once"
    yield f"Each bound is the mean of the cells' own bounds{how}."


def _first_stage(record: Record) -> Iterator[str]:
    description, subject = record.description, _modelled(record)
    if description.first_stage == "own predictions":
        yield f"We supplied predictions of {subject}, which are taken to be out of fold."
        if description.folds > 1:
            yield f"The propensity score is cross-fitted {_folds(record)}."
        return
    how = _learner(description.first_stage)
    used = [name for name, _ in description.chosen if name != "no covariates"]
    if description.first_stage == "auto" and record.fit.selects and len(used) == 1:
        how = f"{_learner(used[0])}, rescaled by stacking as in {cited('{breiman1996}')}"
    elif description.first_stage == "auto" and record.fit.selects and used:
        how += f", which gave weight to {listed(map(_learner, sorted(used)), 12)}"
    elif description.first_stage == "auto" and not record.fit.selects:
        how = "a combination of learners that was chosen within each training set"
    if record.fit.structure.outcome.nonresponse:
        subject = "the respondents' mean outcome in each arm"
        how += ", and the chance of responding by a flexible model with shrinkage"
    yield f"A first stage predicts {subject} from {_covariates(record)} by {how}."
    if description.folds > 1:
        both = record.fit.propensity_kind == "estimated"
        yield f"{'Both are' if both else 'It is'} cross-fitted {_folds(record)}."


def _by_row(record: Record) -> Iterator[str]:
    fit, structure = record.fit, record.fit.structure
    if own := about(structure).estimator:
        yield cited(own)
        return
    if _are_means(record):
        yield f"The means are estimated by {_signal(record)}."
    elif structure.outcome.lists_types:
        applied = "the observation's signals"
        if structure.n_arms > 1:
            applied += f", which come from {_signal(record)}"
        yield (
            cited("Following {khandamiryan2026} and {ji2023}, ")
            + "we solve the dual program at each observation's predictions, and a bound is the "
            + f"mean of each solution times {applied}."
        )
    else:
        yield (
            "Each observation's predictions choose its formula for a bound, and the bound is the "
            "mean of those formulas, with terms that correct for the estimation of the first stage "
            "and the propensity score."
        )
    if record.description.folds == 1:
        return
    if not structure.pools and fit.cell is None:
        yield "The bounds are valid only if the model of selection finds each change of direction."
    elif fit.propensity_kind == "estimated" or not structure.outcome.randomized:
        yield "In general, validity requires that these models be estimated accurately enough."
    elif any(objective.side for objective in record.stated.values()):
        yield "A poor first stage biases an estimated maximum downward, and a minimum upward."
    elif not _are_means(record):
        yield "A wrong first stage can widen these bounds, but does not invalidate them."


def _candidates(record: Record, details: pd.DataFrame) -> Iterator[str]:
    fit, description = record.fit, record.description
    if description.repeats > 1 and fit.selects and not fit.pooled:
        yield cited(
            "Estimates are averaged over the splits, and their variances include the spread "
            "between splits, as in {chernozhukov2018}."
        )
    elif description.repeats > 1:
        yield "Estimates and influence functions are averaged over the splits."
    corrects = cited("after the precision correction of {chernozhukov2013}")
    own = "each learner's cross-fitted duals" if fit.others else "the cross-fitted duals"
    if (pooled := pooled_bounds(record, details)) is not None:
        yield (
            f"Duals that ignore the covariates are valid too. {each_bound(record)} is the best of "
            f"those and {own}, on the same signals, {corrects}; the former gave "
            f"{which(pooled, record, 'bound')}."
        )
    elif fit.others and not (_are_means(record) or fit.structure.outcome.nonresponse):
        yield f"Where the learners compete, a bound is the best of theirs, {corrects}."


# ---- How sure it is


def _intervals(record: Record, details: pd.DataFrame) -> Iterator[str]:
    fit = record.fit
    allowed = ["clustering"] * fit.data.weights.clustered
    if n_strata(fit) and fit.structure.outcome.randomized:
        allowed.append("assignment within strata")
    yield standard_errors(allowed)
    yield (
        f"The {level(ALPHA)} confidence intervals are those of {cited('{stoye2020}')}, which are "
        "meant to cover the value of each target and not its whole identified set."
    )
    if fit.fallback:
        yield "A confidence limit may come from duals that ignore the covariates, if it is tighter."
    used = corrections(record)
    each = [f"for {which(keys, record, 'limit')}, {text}" for text, keys in used.items()]
    if each:
        yield f"The correction{'s are' if len(each) > 1 else ' is'}, {clauses(each)}."
    if RANGE in corrected(details):
        yield "Bounds and limits are kept within each target's logical range."


def corrections(record: Record) -> dict[str, Keys]:
    """The limits that each correction moved, under its description."""
    used: dict[str, Keys] = {}
    details = record.details(ALPHA)
    for word, keys in corrected(details).items():
        for key in keys if word != RANGE else ():
            used.setdefault(cited(_correction(record, details, word, key)), []).append(key)
    return used


def _correction(record: Record, details: pd.DataFrame, word: str, key: tuple[str, str]) -> str:
    """Two of the words name different things, by the kind of bound."""
    objective = record.stated[key[0]]
    if word == limits.INVERSION and objective.quantile is not None:
        return "inversion of the limits on the distribution functions, adapted from {woodruff1952}"
    if word == candidates.TIES and record.fit.in_cells and not record.fit.pooled:
        return "the mean of what nearly tied dual solutions add to the cells' own limits"
    if word == candidates.TIES and (details["basis"][key] != "pooled" or objective.varying):
        return "the package's own increase in the standard error for nearly tied dual solutions"
    return _CORRECTIONS.get(word, f"the package's correction '{word}'")


def _findings(record: Record) -> Iterator[str]:
    if record.refuted and (test := record.violation):
        yield (
            f"A specification test rejects the assumptions ({p_value(test.pvalue)}), so the "
            "bounds and the intervals should not be relied on."
        )
    if names := crossed(record.estimates):
        yield f"The estimated bounds cross for {one_line(names)}."
    yield from _from_notes(sample_alarms(record))


def _software(record: Record) -> Iterator[str]:
    yield software(record.description.version, record.description.seed)
    if record.description.version != RELEASE:
        yield f"The intervals were computed from the saved fit by version {RELEASE}."


# ---- Phrases


def _are_means(record: Record) -> bool:
    """Whether the design's shares are mean outcomes, which identify all its targets."""
    return record.fit.structure.title == "Robins"


def _modelled(record: Record) -> str:
    """What the right-hand side of the program holds."""
    structure = record.fit.structure
    if not structure.outcome.has_arms:
        return "the means of our own signals"
    if _are_means(record):
        return "the mean outcome in each arm"
    reads = structure.outcome.reads or ("outcome",)
    what = f"the {'joint ' * (len(reads) > 1)}distribution of {listed(f'the {v}' for v in reads)}"
    what = what.replace("the selection", "selection")
    if "treatment" in reads:
        return f"{what} at each value of the instrument"
    if not structure.outcome.randomized:
        return f"{what} at each level of the treatment"
    return f"{what} in each arm" if structure.n_arms > 1 else what


def _signal(record: Record) -> str:
    if record.description.signal == "ipw":
        return "inverse-propensity weighting"
    return cited("the augmented inverse-propensity weighting of {robins1994}")


def _learner(label: str) -> str:
    if count := re.fullmatch(r"best of (\d+)", label):
        return f"each of {count[1]} learners, of which the most accurate enters the signals"
    return cited(_LEARNERS[label]) if label in _LEARNERS else f"the estimator {one_line(label)}"


def _covariates(record: Record) -> str:
    count = record.description.n_covariates
    return f"{count:,} covariate{'s' * (count != 1)}"


def _folds(record: Record) -> str:
    description = record.description
    text = f"in {description.folds} folds"
    if record.fit.data.weights.clustered:
        text += " of whole clusters"
    return text + f", over {description.repeats} random splits" * (description.repeats > 1)


def _advises(sentence: str) -> bool:
    """Whether a sentence names an argument or a method, and so speaks to the user."""
    return bool(re.search(r"\w=|\w\(\)", sentence))
