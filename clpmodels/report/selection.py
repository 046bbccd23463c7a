"""What a summary says of attrition: the rates, the direction, and the share that is trimmed."""

from collections.abc import Iterator, Sequence

import numpy as np

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.crossfit.observed import Observed
from clpmodels.estimate.conditional import falling
from clpmodels.estimate.solver import family_for
from clpmodels.inference.direction import in_doubt
from clpmodels.problem.selection import DIRECTIONS, gaps, selected
from clpmodels.record import Record
from clpmodels.report.citations import as_text, cited
from clpmodels.report.phrases import TOLERANCE, listed, propensity_varies
from clpmodels.sample.followup import Followup
from clpmodels.words import one_line, percent, some


def selection_notes(record: Record) -> Iterator[str]:
    """The notes of a design for attrition."""
    yield from map(as_text, selection_facts(record))
    if not record.fit.structure.pools:
        if record.fit.cell is None:
            yield (
                "Validity rests on the model of selection: a change of direction that it misses "
                "makes the bounds too narrow. Cells declared in lee(cells=...) need no model."
            )
        yield "The pooled bounds assume one direction for everyone."


def selection_facts(record: Record) -> Iterator[str]:
    """The rates of selection, their direction and the share that is trimmed, with citations."""
    fit, arms = record.fit, [one_line(arm) for arm in record.description.arms]
    if (selection := fit.structure.selection) is None:
        return
    if followup := fit.data.weights.followup:
        yield from _double_sampling(fit.data, followup, arms)
    raw, rates = (b @ selected(fit.structure) for b in (fit.raw_shares, fit.shares))
    weighted = record.description.weighted or propensity_varies(fit)
    subject = "Weighted selection rates" if weighted else "Selection rates"
    yield f"{subject}{' after follow-up' if followup else ''}: {_rates(raw, arms)}."
    if selection.signs and _rates(rates, arms) != _rates(raw, arms):
        yield f"Adjusted for the covariates, they are {_rates(rates, arms)}."
    if assumed := fit.structure.outcome.nonresponse:
        yield from assumed.facts(fit, arms)
    if not fit.structure.pools:
        yield from _by_cell(record)
        return
    doubtful, close, shares = in_doubt(fit), in_doubt(fit, clearly_against=False), trimmed(record)
    for z, sign in enumerate(selection.signs, 1):
        text = f"Selection is {DIRECTIONS[sign]} in arm {arms[z]}, "
        if (share := shares.get(record.description.arms[z])) is not None:
            text += "as the rates show" if selection.from_data else "by assumption"
            more = arms[z if sign > 0 else 0]
            text += f": {share:z.1%} of the selected in arm {more} are trimmed."
        else:
            text += "as chosen from the data" if selection.from_data else "by assumption"
            text += ", but these rates go the other way, so there is no share to trim."
        if z in doubtful:
            why = "The rates are within noise of each other, so" if z in close else "So"
            text += f" {why} the default intervals cover under both directions."
        yield text
    if selection.rule == "conditional":
        yield "With no covariates in the program, the direction is taken to be the same for all."


def _double_sampling(data: Observed, followup: Followup, arms: list[str]) -> Iterator[str]:
    # Where all of an arm's non-respondents were tracked, each stands for one, as a respondent does.
    late = followup.factor != 1
    if drawn := data.people[followup.factor > 1].sum():
        own = [arms[z] for z in np.unique(data.arm[late])]
        where = f" in arm{'s' * (len(own) > 1)} {listed(own, 20)}" * (len(own) < len(arms))
        yield (
            f"Of {data.people[late].sum():,.0f}{where} who did not answer at first, {drawn:,.0f} "
            "were drawn for follow-up, and within each arm they stand for the rest, "
            + cited("as in {coppock2017}.")
        )


def trimmed(record: Record) -> dict[object, float]:
    """The share of the selected that is trimmed, for each arm that has one such share."""
    fit, found = record.fit, {}
    if fit.structure.selection and fit.structure.pools:
        rates = fit.shares @ selected(fit.structure)
        for z in range(1, len(fit.structure.selection.signs) + 1):
            if z not in reversed_arms(fit):
                fewer, more = sorted(rates[[0, z]])
                found[record.description.arms[z]] = float(1 - fewer / more) if more > 0 else 0.0
    return found


def _rates(rates: Floats, arms: Sequence[str]) -> str:
    return ", ".join(f"{rate:.1%} in arm {arm}" for rate, arm in zip(rates, arms, strict=True))


def reversed_arms(fit: Fit) -> list[int]:
    """The arms in which the rates that the bounds use go against the design's direction."""
    signs = fit.structure.selection.signs if fit.structure.selection else ()
    found = fit.shares @ gaps(fit.structure) if signs else ()
    return [z for z, (a, b) in enumerate(zip(signs, found, strict=True), 1) if a * b < -TOLERANCE]


def against(record: Record) -> str:
    """The warning that the rates go against a stated direction, or nothing."""
    fit, arms = record.fit, record.description.arms
    if not (selection := fit.structure.selection) or selection.from_data:
        return ""
    if not (found := reversed_arms(fit)):
        return ""
    rates, sign = fit.shares @ selected(fit.structure), selection.signs[0]
    others = some([f"{rates[z]:.1%} in arm {arms[z]}" for z in found])
    return (
        f"The design takes selection to be {DIRECTIONS[sign]}, but the "
        f"{'adjusted ' * (not fit.pooled)}rates {'fall' if sign > 0 else 'rise'} from "
        f"{rates[0]:.1%} in arm {arms[0]} to {others}. Sampling noise can explain that, but the "
        "bounds may then cross, and the interval holds only if the stated direction does."
    )


def _by_cell(record: Record) -> Iterator[str]:
    description, cell = record.description, record.fit.cell
    if cell is not None:
        cells = f"in each declared cell ({len(np.unique(cell[record.fit.data.origin])):,} in all)"
    elif description.version == "0.2.0":
        yield (
            "The bounds that version 0.2.0 saved mix the two directions row by row. Intervals, and "
            "bounds that are estimated anew, count the wider direction within ranges of its "
            "predicted gap in selection."
        )
        return
    else:
        source = "a flexible model of selection, whatever the first stage"
        if description.first_stage == "own predictions":
            source = "the given predictions"
        yield f"The gap between the arms' selection rates comes from {source}."
        cells = "in cells that are cut at zero and at the deciles of that gap"
    yield f"No direction is imposed: {cells}, a bound counts the wider of the two directions."
    control, *others = map(one_line, description.arms)
    for z, arm in enumerate(others, 1):
        yield (
            f"Selection is lower in arm {arm} than in arm {control} in cells that hold "
            f"{percent(falling(record.fit, z, family_for))} of the "
            f"{'weighted ' * description.weighted}observations."
        )


def remedy(record: Record) -> str:
    """The rule to try when the data go against a design's direction, or nothing."""
    selection, test = record.fit.structure.selection, record.violation
    if not (selection and selection.signs) or record.fit.structure.senses:
        return ""
    varying = "monotone='conditional' lets it vary with the covariates."
    if selection.from_data or not reversed_arms(record.fit):
        unhelped = selection.rule == "conditional" or not test
        return "" if unhelped else f" As for the direction, {varying}"
    return (
        f" In lee(), monotone={DIRECTIONS[-selection.signs[0]]!r} states the other direction, "
        f"monotone='auto' takes it from the selection rates, and {varying}"
    )
