"""Each row's probability of each arm: the arms' shares, known, or estimated."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import PropensityKind
from clpmodels.crossfit.observed import Observed
from clpmodels.crossfit.plan import Plan
from clpmodels.crossfit.predict import Runner, Work, choices, to_units
from clpmodels.crossfit.signals import arm_shares
from clpmodels.exceptions import CLPError, listing, warn
from clpmodels.learners.selection import Stage
from clpmodels.problem.structure import Structure

#: An estimated propensity is kept at least this far from zero.
PROPENSITY_FLOOR = 0.01
#: A propensity below this counts as poor overlap.
POOR_OVERLAP = 0.025
#: An arm's share contradicts a known propensity if it is off by more than this many standard
#: errors, and by more than this fraction of itself.
_CONTRADICTS = (5.0, 0.05)


@dataclass(frozen=True)
class Propensity:
    """A (repeats, n, arms) table, how it was found, and what the user was warned of."""

    table: Floats
    kind: PropensityKind
    label: str
    notes: tuple[str, ...]


def find_propensity(
    given: Floats | Stage | None, plan: Plan, structure: Structure, arms: list[Any], runner: Runner
) -> Propensity:
    """From nothing, known (kept rows, arms) probabilities, or the stage that estimates them."""
    kind: PropensityKind
    if isinstance(given, Stage):
        kind, label = "estimated", given.label
        table, note = _estimated(plan, structure, given, runner)
    elif given is None:
        kind, label = "shares", "arm shares"
        table, note = arm_shares(plan.data, structure.n_arms), None
    else:
        kind, label, table = "known", "known", given[plan.data.origin]
        note = _contradiction(table, plan.data, arms)
    if note:
        warn(note)
    table = np.broadcast_to(table, (len(plan.fold), *table.shape[-2:]))
    return Propensity(table, kind, label, (note,) if note else ())


def _estimated(
    plan: Plan, structure: Structure, stage: Stage, runner: Runner
) -> tuple[Floats, str | None]:
    """Cross-fitted (repeats, n, arms) propensities, and a note if any had to be limited."""
    n_arms = structure.n_arms
    units = to_units(plan, structure, np.ones(len(plan.unit)), runner.seed)
    units = replace(
        units,
        response=units.arm[:, None] == np.arange(n_arms),
        arm=np.zeros_like(units.arm),
        cell_arm=np.zeros(n_arms, dtype=np.intp),
        categorical=True,
        types=None,
        order=None,
    )
    work = Work(units, plan.fold, np.empty(0, dtype=np.intp), stage, plan.in_sample)
    table = np.empty((*plan.fold.shape, n_arms))
    for repeat, block, choice in choices(work, None, runner, "Propensity"):
        table[repeat, block] = choice.predicted
    table, floor, note = table[:, plan.unit], PROPENSITY_FLOOR, None
    limited = np.unique(plan.data.origin[np.any(table < floor, axis=(0, 2))])
    if len(limited):
        note = (
            f"The estimated propensity was limited to [{floor}, {1 - floor}] in {len(limited):,} "
            "row(s). Overlap is poor there: consider leaving such rows out with subset=."
        )
    return np.clip(table, floor, 1 - floor), note


def known_propensity(values: Floats, arms: list[Any], name: str) -> Floats:
    """Checked (n, arms) propensities, from those of each arm or of the second of two."""
    if values.ndim == 1 and len(arms) == 2:
        values = np.column_stack([1 - values, values])
    if values.shape[1:] != (len(arms),):
        raise CLPError(
            f"{name} must give a probability for each of the arms {listing(arms)}. Pass an array "
            "or a list of columns, with one column for each arm."
        )
    if not np.allclose(values.sum(axis=1), 1, atol=0.011):
        raise CLPError(f"{name} does not sum to one over the arms in every row. Check its columns.")
    if values.min() <= 0:
        zeros = np.sum(values <= 0, axis=0)
        raise CLPError(
            f"{name} is zero for arm {arms[int(zeros.argmax())]!r} in {zeros.max():,} row(s), so "
            "nothing can be learned of that arm there. Correct it, or leave those rows out with "
            "subset=."
        )
    return values


def _contradiction(propensity: Floats, data: Observed, arms: list[Any]) -> str | None:
    """A sentence that says so, if the arms' sizes rule out these known (n, arms) propensities."""
    errors, fraction = _CONTRADICTS
    for z, label in reversed(list(enumerate(arms))):
        member = (data.arm == z).astype(float)
        seen, stated = (float(data.weights.mean(part)) for part in (member, propensity[:, z]))
        se = data.weights.se(member - propensity[:, z])
        if abs(seen - stated) > max(errors * se, fraction * seen):
            return (
                f"The known propensity of arm {label!r} averages {stated:.3f}, but that arm holds "
                f"{seen:.3f} of the sample. A wrong propensity biases the bounds: check which arm "
                "it is for, and whether dropped rows or weights have changed it."
            )
    return None
