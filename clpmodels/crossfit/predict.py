"""Cross-fitting: predictions for each row, from the other folds alone."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit import signals
from clpmodels.crossfit.fit import Fit, PropensityKind, Smoothing, Split, end_key, pooled_fit
from clpmodels.crossfit.plan import Plan
from clpmodels.exceptions import CLPError
from clpmodels.learners.selection import Choice, Judge, Stage, Trial
from clpmodels.learners.training import Training
from clpmodels.parallel import run_tasks
from clpmodels.parallel.progress import track
from clpmodels.problem.structure import EASY_TYPES, Structure, fits

#: The number of units at which every fold's model predicts, to show its sampling error.
PROBES = 512
#: The covariates show a known propensity if they explain this share of it, in about so many units.
_EXPLAINED, _CHECKED = 0.9, 4000


@dataclass(frozen=True)
class Runner:
    """How the work is run. None of it changes a number but the seed."""

    seed: int
    n_jobs: int | None
    progress: bool | None


@dataclass(frozen=True, eq=False)
class Work:
    """What every task shares."""

    units: Training
    fold: Ints
    probe: Ints
    stage: Stage
    in_sample: bool

    def training(self, repeat: int, label: int) -> Training:
        seed = int(np.random.SeedSequence([self.units.seed, repeat, label]).generate_state(1)[0])
        units = replace(self.units, seed=seed >> 1)
        others = (self.fold[repeat] != label) | self.in_sample
        # A rare level of a chosen treatment may lie in one fold, and is then fitted in sample.
        lacking = np.bincount(units.arm[others], minlength=units.n_arms) == 0
        kept = np.flatnonzero(others | lacking[units.arm])
        train = units.at_most(self.stage.most_units or len(kept), kept)
        return replace(train, response=np.asarray(train.response, dtype=float))


def _attempt(work: Work, task: tuple[int, int, int]) -> dict[str, Trial]:
    repeat, label, candidate = task
    wanted = np.concatenate([np.flatnonzero(work.fold[repeat] == label), work.probe])
    return work.stage.candidates[candidate](work.training(repeat, label), work.units.exog[wanted])


def choices(
    work: Work, judge: Judge | None, runner: Runner, title: str
) -> Iterator[tuple[int, Ints, Choice]]:
    """For each repeat and fold: its units, and the predictions for them and for the probes."""
    folds = [(r, int(label)) for r, row in enumerate(work.fold) for label in np.unique(row)]
    candidates = range(len(work.stage.candidates))
    tasks = [(*fold, candidate) for fold in folds for candidate in candidates]
    done = run_tasks(_attempt, work, tasks, n_jobs=runner.n_jobs)
    trials: dict[str, Trial] = {}
    for i, attempt in enumerate(track(done, len(tasks), title, runner.progress)):
        repeat, label, candidate = tasks[i]
        trials |= attempt
        for name, trial in attempt.items():
            if not all(part is None or np.isfinite(part).all() for part in vars(trial).values()):
                raise CLPError(
                    f"The learner {name} made missing or infinite predictions. Check its settings "
                    "and the covariates' scale, or use another."
                )
        if candidate == candidates[-1]:
            if work.stage.rule is None or judge is None:
                (only,) = trials.values()
                choice = Choice(only.new, only.new, {})
            else:
                choice = work.stage.rule(trials, work.training(repeat, label), judge)
            yield repeat, np.flatnonzero(work.fold[repeat] == label), choice
            trials = {}


def is_judged(structure: Structure) -> bool:
    """Whether held-out bounds may choose the guides.

    Where rows cannot be pooled, the narrowest bounds are those of wrong directions. Where a formula
    stands in for the types, the same predictions must serve any of its settings.
    """
    return structure.pools and structure.outcome.lists_types


def to_units(plan: Plan, structure: Structure, own: Floats, seed: int) -> Training:
    """The rows, summed into units."""
    data, first = plan.data, plan.first
    response, weight = data.response, data.weights.weight
    if len(first) < len(plan.unit):
        summing = sparse.csr_array((weight, (plan.unit, np.arange(len(weight)))))
        weight = summing.sum(axis=1)
        response, own = summing @ response / weight[:, None], weight / (summing @ (1 / own))
    return Training(
        exog=plan.exog,
        arm=data.arm[first],
        response=response,
        weight=weight / weight.mean(),
        count=data.weights.blocks.count[first],
        cluster=data.weights.codes[first],
        propensity=own,
        cell_arm=structure.cell_arm,
        categorical=structure.outcome.categorical,
        types=_types(structure),
        seed=seed,
        names=plan.names,
        order=structure.outcome.order(structure),
    )


def _confounded(plan: Plan, propensity: Floats, kind: PropensityKind) -> bool:
    """Whether the (n, arms) propensities vary with something that the covariates may not show."""
    if np.ptp(propensity, axis=0).max() < 1e-9:
        return False
    if plan.data.weights.strata is not None or kind != "known":
        return plan.data.weights.strata is not None
    step = max(len(plan.first) // _CHECKED, 1)
    exog, chance = (v - v.mean(axis=0) for v in (plan.exog[::step], propensity[plan.first[::step]]))
    left = chance - exog @ np.linalg.lstsq(exog, chance)[0]
    return bool(np.sum(left**2) > (1 - _EXPLAINED) * np.sum(chance**2))


def _as_experiment(units: Training) -> Training:
    """The units, weighted as if all had had the same chances.

    Otherwise a site that treats most of its people would pass its level off as the treated arm's,
    and the duals, though valid, would be the wrong ones.
    """
    overall = (np.bincount(units.arm, units.weight) / units.weight.sum())[units.arm]
    weight = units.weight * overall / units.propensity
    return replace(units, weight=weight / weight.mean(), propensity=overall)


def cross_fit(
    plan: Plan,
    structure: Structure,
    propensity: Floats,
    kind: PropensityKind,
    stage: Stage | Floats | None,
    judge: Judge,
    *,
    augmented: bool,
    smoothing: Smoothing,
    runner: Runner,
) -> tuple[Fit, Counter[str]]:
    """Run the first stage, given (repeats, n, arms) propensities.

    `stage` may be the user's own predictions for the kept rows, or None for a pooled fit. Also
    returns how much weight each candidate got, summed over the folds.
    """
    data, chosen = plan.data, Counter[str]()
    average = propensity[0] if kind != "estimated" else propensity.mean(axis=0)
    if stage is None:
        return replace(pooled_fit(structure, data, average, kind), smoothing=smoothing), chosen
    rng = np.random.default_rng(runner.seed)
    probe_rows = rng.choice(len(plan.unit), PROBES, p=data.weights.share)
    size = len(structure.cell_arm)
    anchors: list[list[Floats]] = [[] for _ in propensity]
    anchored: list[dict[str, list[int]]] = [{} for _ in propensity]
    if isinstance(stage, Stage):
        unit, fold, probe = plan.unit, plan.fold, plan.unit[probe_rows]
        units = to_units(plan, structure, signals.own_arm(average, data.arm), runner.seed)
        if structure.outcome.randomized and _confounded(plan, average, kind):
            units = _as_experiment(units)
        guide = predicted = np.empty((*fold.shape, size))
        probed = []
        work = Work(units, fold, probe, stage, plan.in_sample)
        for repeat, block, choice in choices(work, judge, runner, "First stage"):
            if not is_judged(structure):
                choice = Choice(choice.predicted, choice.predicted, {})
            shares = structure.normalised(choice.guide)
            if choice.guide is not choice.predicted and guide is predicted:
                guide = predicted.copy()  # only now, as it is as large as the signals
            guide[repeat, block] = shares[: len(block)]
            if guide is not predicted:
                predicted[repeat, block] = structure.normalised(choice.predicted[: len(block)])
            chosen.update(choice.weights)
            if choice.anchor is not None:
                for q in choice.anchored:
                    anchored[repeat].setdefault(end_key(q), []).append(len(anchors[repeat]))
                anchors[repeat].append(structure.normalised(choice.anchor[None])[0])
            if repeat == 0:
                probed.append(shares[len(block) :])
        wobble = _jackknife(np.array(probed))
    else:
        unit, probe = data.origin, data.origin[probe_rows]
        predicted = guide = np.broadcast_to(stage, (len(propensity), *stage.shape))
        fold, wobble = np.zeros(predicted.shape[:2], dtype=np.intp), np.zeros((PROBES, size))
    splits = []
    each = slice(None) if np.array_equal(unit, np.arange(predicted.shape[1])) else unit
    for repeat, shares in enumerate(predicted):
        own = signals.own_arm(propensity[repeat], data.arm)
        rows = shares[each] if augmented else None
        values = signals.signal(data.response, data.arm, own, structure.cell_arm, rows)
        steer: Any = shares if guide is predicted else guide[repeat]
        ends = {key: tuple(folds) for key, folds in anchored[repeat].items()}
        plain = np.array(anchors[repeat]) if ends else None
        splits.append(Split(values, shares, steer, fold[repeat], plain, ends))
    fit = Fit(structure, data, average, kind, unit, tuple(splits), False, smoothing, probe, wobble)
    safe = isinstance(stage, Stage) and stage.safe and structure.pools
    return replace(fit, fallback=safe), chosen


def _jackknife(probed: Floats) -> Floats:
    """One draw of the sampling error at each probe, from the (folds, P, K) models' predictions."""
    folds, probes = probed.shape[:2]
    errors = np.sqrt(folds) * (probed - probed.mean(axis=0))
    return errors[np.arange(probes) % folds, np.arange(probes)]


def _types(structure: Structure) -> Floats | None:
    """The cells of each type, if they are the design's rows. Only a large matrix stays sparse."""
    if not (structure.complete and structure.direct):
        return None
    types = structure.A[: len(structure.cell_arm)]
    return types.toarray() if fits(len(structure.types), most=EASY_TYPES) else types
