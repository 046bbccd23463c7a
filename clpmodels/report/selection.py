"""What a summary says of attrition: the rates, the direction, and the share that is trimmed."""

from collections.abc import Iterator

import numpy as np

from clpmodels.estimate.conditional import ConditionalSolver
from clpmodels.inference.direction import in_doubt
from clpmodels.inference.specification import ROW_BY_ROW
from clpmodels.problem.selection import DIRECTIONS, selected
from clpmodels.record import Record
from clpmodels.words import percent

#: A row's direction is in doubt if neither has this probability.
_SURE = 0.95


def selection_notes(record: Record) -> Iterator[str]:
    """The notes of a design for attrition."""
    fit, arms = record.fit, record.description.arms
    if (selection := fit.structure.selection) is None:
        return
    rates = (fit.shares if fit.pooled else fit.raw_shares) @ selected(fit.structure)
    listed = (f"{rate:.1%} in arm {arm}" for rate, arm in zip(rates, arms, strict=True))
    yield f"Selection rates: {', '.join(listed)}."
    if isinstance(record.solver, ConditionalSolver):
        yield from _row_by_row(record.solver, arms)
        return
    doubtful = in_doubt(fit)
    for z, sign in enumerate(selection.signs, 1):
        more, fewer = (z, 0) if sign > 0 else (0, z)
        source = "as the rates show" if selection.from_data else "by assumption"
        text = f"Selection is {DIRECTIONS[sign]} in arm {arms[z]}, {source}"
        if rates[more] >= rates[fewer] and rates[more] > 0:
            share = 1 - rates[fewer] / rates[more]
            text += f": {share:.1%} of the selected in arm {arms[more]} are trimmed."
        else:
            text += ", but the rates go the other way, so there is no share to trim."
        if z in doubtful:
            text += " The rates are within noise of each other, so intervals cover under both."
        yield text
    if selection.rule == "conditional":
        yield "With no covariates in the program, the direction is taken to be the same for all."


def _row_by_row(solver: ConditionalSolver, arms: tuple[object, ...]) -> Iterator[str]:
    mean = solver.fit.data.weights.mean
    for z in range(1, len(arms)):
        gaps = solver.gaps(z)
        chance = np.mean([gap.chance for gap in gaps], axis=0)[solver.fit.unit]
        rates = np.mean([gap.rates[:, [0, z]] for gap in gaps], axis=0)[solver.fit.unit]
        trimmed = float(1 - mean(rates.min(axis=1)) / mean(rates.max(axis=1)))
        rising = float(mean(1.0 * (chance >= 0.5)))
        doubtful = float(mean(1.0 * (abs(chance - 0.5) < _SURE - 0.5)))
        yield (
            f"In arm {arms[z]} selection is predicted to be increasing for {percent(rising)} of "
            f"observations, and decreasing for {percent(1 - rising)}. For {percent(doubtful)} the "
            "direction is in doubt, and the bounds allow for both. The share trimmed is "
            f"{trimmed:.1%} on average."
        )
    yield (
        "Validity rests on the first stage's model of selection: a wrong direction that it is sure "
        "of makes the bounds too narrow. The pooled bounds assume one direction for everyone."
    )


def remedy(record: Record) -> str:
    """The rule to try when the data go against a design's direction, or nothing."""
    selection, test = record.fit.structure.selection, record.violation
    if not (selection and selection.signs and test) or record.fit.structure.senses:
        return ""
    varying = "monotone='conditional' lets it vary with the covariates."
    if selection.from_data or test.inequality == ROW_BY_ROW:
        return "" if selection.rule == "conditional" else f" As for the direction, {varying}"
    return f" monotone='auto' takes the direction from the selection rates, and {varying}"
