"""The targets and the outcome in words: whose effect it is, of which arm, and which way is up."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from clpmodels.labels import is_numeric
from clpmodels.problem.about import FLOW, about
from clpmodels.problem.design import problem_of
from clpmodels.problem.objective import Objective
from clpmodels.problem.structure import Structure
from clpmodels.record import Record
from clpmodels.report.phrases import quoted
from clpmodels.words import some


def stem(name: str) -> str:
    """A preset's target without what tells it from the others of its kind."""
    return FLOW if FLOW in name else name.partition("[")[0]


def is_presets(record: Record, name: str) -> bool:
    """Whether a target is the preset's own, and not a user's under the same name."""
    problem = problem_of(record.design)
    # A file that does not tell the preset's targets from the user's has them all as added.
    own = {*problem.own, *problem.on_request} - set(problem.added) if problem.own else problem.added
    if name not in own or stem(name) not in about(problem.structure).targets:
        return False
    if record.stated[name].varying:
        return False
    return _same(problem.objectives([name])[name], record.stated[name])


def _same(a: Objective, b: Objective) -> bool:
    def parts(o: Objective) -> list[np.ndarray]:
        arrays = (o.lower, o.upper, o.per, o.denominator, o.quantile)
        return [np.asarray([] if part is None else part) for part in arrays]

    return all(
        x.shape == y.shape and np.allclose(x, y, rtol=1e-9, atol=0, equal_nan=True)
        for x, y in zip(parts(a), parts(b), strict=True)
    )


def meanings(record: Record, having: str = "") -> dict[str, list[str]]:
    """The names of the preset's targets, under each of their meanings that has some words."""
    known = about(record.fit.structure).targets
    found: dict[str, list[str]] = {}
    for name, objective in record.stated.items():
        meaning = known.get(stem(str(name)))
        whole = not (record.joint and objective.divided)
        if meaning and having in meaning and whole and is_presets(record, name):
            found.setdefault(meaning, []).append(name)
    return found


def compared(record: Record) -> tuple[str, tuple[Any, ...]]:
    """What a preset compares, and its labels. None are given if the names of targets show them."""
    structure = record.fit.structure
    what, levels = "arm", record.description.arms
    if "treatment" in structure.outcome.reads and structure.cells:
        what, levels = "treatment", tuple(dict.fromkeys(state[0] for state in structure.states))
    numbered = about(structure).numbered
    shown = levels == tuple(range(len(levels))) or (numbered == "value" and is_numeric(levels))
    return what, () if shown or not numbered else levels


def labels(record: Record) -> dict[str, str]:
    """Each target's name, and after a position the label that it stands for: ``ate[2]: aide``."""
    levels, found = compared(record)[1], {}
    for name in record.stated:
        position = re.fullmatch(r".*\[(\d+)\]", str(name))
        if levels and position and is_presets(record, name):
            found[name] = f"{name}: {levels[int(position[1])]}"
    return {name: found.get(name, str(name)) for name in record.stated}


def ranking(structure: Structure) -> tuple[Any, ...]:
    """The outcome's labels from worst to best, if they are the design's states."""
    outcome = structure.outcome
    if outcome.cuts or not outcome.lists_types or (order := outcome.order(structure)) is None:
        return ()
    values = (state[1] if outcome.paired else state for _, state in structure.cells)
    ranks = {y: rank for y, rank in zip(values, order.value, strict=True) if not np.isnan(rank)}
    return tuple(sorted(ranks, key=ranks.__getitem__))


def ranking_note(structure: Structure) -> Iterator[str]:
    """The order of the outcome's labels. The design has its own note for two, and for numbers."""
    if len(order := ranking(structure)) > 2 and not is_numeric(order):
        yield f"The outcome is ranked from worst to best: {some(list(map(quoted, order)), 20)}."


def has_positions(record: Record) -> bool:
    """Whether a target's name holds a number that stands for a label."""
    return any(label != str(name) for name, label in labels(record).items())


def target_notes(record: Record) -> Iterator[str]:
    """What the names in a table leave unsaid: whom a target concerns, and which arm is which."""
    for meaning, names in meanings(record, " among ").items():
        verb = "is" if len(names) == 1 else "are each"
        yield f"{some([repr(name) for name in names])} {verb} {meaning}."
    what, levels = compared(record)
    if has_positions(record):
        yield (
            f"A number in brackets is the position of the {what} whose label follows it, counted "
            f"from 0. The control is {levels[0]!r}."
        )
    elif len(levels) == 2:
        yield f"The {what} {levels[1]!r} is compared with the control, {levels[0]!r}."
    yield from ranking_note(record.fit.structure)
