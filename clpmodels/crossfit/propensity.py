"""Each row's probability of each arm: the arms' shares, known, or estimated."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from clpmodels._typing import Floats
from clpmodels.crossfit.balance import model_doubts
from clpmodels.crossfit.fit import PropensityKind
from clpmodels.crossfit.plan import Plan
from clpmodels.crossfit.predict import Runner, Work, predictions, to_units
from clpmodels.crossfit.signals import arm_shares
from clpmodels.exceptions import CLPError, listing, warn
from clpmodels.learners.selection import Stage
from clpmodels.problem.structure import Structure
from clpmodels.sample.units import collapse

#: An estimated propensity is kept at least this far from zero.
PROPENSITY_FLOOR = 0.01
#: A propensity below this counts as poor overlap.
POOR_OVERLAP = 0.025


@dataclass(frozen=True)
class Propensity:
    """A (repeats, n, arms) table, how it was found, and what the user was warned of."""

    table: Floats
    kind: PropensityKind
    label: str
    notes: tuple[str, ...]


def find_propensity(
    given: Floats | Stage | None, plan: Plan, structure: Structure, runner: Runner
) -> Propensity:
    """From nothing, known (kept rows, arms) probabilities, or the stage that estimates them."""
    kind: PropensityKind
    notes: tuple[str, ...] = ()
    if isinstance(given, Stage):
        kind, label = "estimated", given.label
        table, notes = _estimated(plan, structure, given, runner)
        notes += model_doubts(plan, table.mean(axis=0))
    elif given is None:
        kind, label = "shares", "arm shares"
        table = arm_shares(plan.data, structure.n_arms)
    else:
        kind, label, table = "known", "known", given[plan.data.origin]
    if (strata := plan.data.weights.strata) is not None and strata.code.any() and strata.arm.any():
        label = f"{'shares' if given is None else label} in {strata.code.max() + 1:,} strata"
    for note in notes:
        warn(note)
    table = np.broadcast_to(table, (len(plan.fold), *table.shape[-2:]))
    return Propensity(table, kind, label, notes)


def _estimated(
    plan: Plan, structure: Structure, stage: Stage, runner: Runner
) -> tuple[Floats, tuple[str, ...]]:
    """Cross-fitted (repeats, n, arms) propensities, and a note if any had to be limited."""
    n_arms = structure.n_arms
    if (strata := plan.data.weights.strata) is not None and strata.shares.shape[1] > 1:
        # The model must know the strata, whether or not the formula names them. The rows of a
        # cluster that crosses them have different chances, and so are different units.
        odds = np.log(strata.shares[:, 1:] / strata.shares[:, :1])
        unit, first = collapse(odds, plan.unit)
        exog = np.hstack([plan.exog[plan.unit[first]], odds[first]])
        names = (*plan.names, *(f"strata[{z}]" for z in range(1, n_arms)))
        fold = plan.fold[:, plan.unit[first]]
        plan = replace(plan, unit=unit, first=first, exog=exog, fold=fold, names=names)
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
    if plan.data.weights.cluster is not None and not plan.data.assigned_by_cluster:
        # Each person is then a draw of the arm. A penalty that counted only the clusters would
        # flatten the propensity, and leave a bias that the standard errors do not show.
        people = np.bincount(plan.unit, plan.data.people).astype(float)
        units = replace(units, count=people, cluster=np.arange(len(people)))
    work = Work(units, plan.fold, np.empty(0, dtype=np.intp), stage, plan.in_sample)
    table = np.empty((*plan.fold.shape, n_arms))
    for repeat, _, found in predictions(work, runner, "Propensity"):
        table[repeat, found.units] = found.predicted
    table = table[:, plan.unit]
    floor = np.full(n_arms, PROPENSITY_FLOOR)
    if n_arms > 2 and not structure.outcome.randomized:
        # A level that few choose has a small propensity everywhere, which is no lack of overlap.
        floor = np.minimum(floor, np.bincount(plan.data.arm, plan.data.weights.share) / 2)
    limited = np.unique(plan.data.origin[np.any(table < floor, axis=(0, 2))])
    note = (
        f"The estimated propensity was limited to [{floor.min():.2g}, {1 - PROPENSITY_FLOOR}] in "
        f"{len(limited):,} row(s). Overlap is poor there: consider leaving such rows out with "
        "subset=."
    )
    return np.clip(table, floor, 1 - floor), (note,) if len(limited) else ()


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
