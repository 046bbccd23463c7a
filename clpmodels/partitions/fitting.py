"""From a source to a record: the first stage, the table, and the engine on that table."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from clpmodels.crossfit.fit import Fit, PropensityKind, Split, pooled_fit
from clpmodels.crossfit.observed import Observed
from clpmodels.crossfit.predict import Runner
from clpmodels.crossfit.signals import Nuisance, Signals, arm_shares
from clpmodels.description import Description, mean_weights
from clpmodels.exceptions import warn
from clpmodels.inference.direction import following
from clpmodels.inference.specification import spec_test
from clpmodels.learners.selection import Stage
from clpmodels.partitions import clusters
from clpmodels.partitions.reading import chances
from clpmodels.partitions.routing import Learnt, learn
from clpmodels.partitions.source import Source, not_served
from clpmodels.partitions.table import Layout, collapse, plan_table
from clpmodels.problem.design import Design, problem_of
from clpmodels.problem.objective import Objectives
from clpmodels.problem.structure import Structure
from clpmodels.record import Record
from clpmodels.report.notes import notes
from clpmodels.results.collapsed import needs_steps, require_served
from clpmodels.sample.collapsed import SKETCH, Collapsed, NotSummed
from clpmodels.sample.strata import SMALL, Strata, counts_units

#: Clusters that the table does not keep apart get no correction for being few, and with this many
#: effective ones in each arm none is due.
LEAST_CLUSTERS = 100
#: In memory a bound that is more skewed than this over the clusters would get a score limit.
_SKEWNESS = 0.14
#: The most passes in which the clusters are summed.
_ROUNDS = 3
_SMALL_STRATA = (
    "Merge the strata that have very few in an arm. For small blocks, such as pairs, give them as "
    "groups=, with a known propensity="
)


@dataclass(frozen=True, eq=False)
class _Table:
    """The collapsed rows, and the first stage by whose units they were collapsed."""

    layout: Layout
    rows: pd.DataFrame
    data: Observed
    learnt: Learnt | None

    def fit(self, structure: Structure, collapsed: Collapsed | None = None) -> Fit:
        data, learnt, known = self.data, self.learnt, chances(self.rows)
        if collapsed is not None:
            data = replace(data, weights=replace(data.weights, collapsed=collapsed))
        kind: PropensityKind = "known" if known.size else "shares"
        propensity = known if known.size else arm_shares(data, structure.n_arms)
        if learnt is None:
            return pooled_fit(structure, data, propensity, kind)
        unit, inverse = self.rows["unit"].to_numpy(), data.inverse(propensity)
        nuisance = Nuisance(learnt.predicted, unit, inverse)
        if structure.n_arms == 1:
            nuisance = Nuisance.constant(np.zeros(len(structure.cell_arm)), inverse)
        signals = Signals(data, structure.cell_arm, (nuisance,))
        split = Split(signals, learnt.predicted, learnt.plug_in, unit, learnt.fold)
        return Fit(
            structure, data, propensity, kind, (split,), None, learnt.probe, learnt.jackknife
        )


def estimate(
    source: Source,
    objectives: Objectives,
    stage: Stage | None,
    folds: int,
    runner: Runner,
) -> Record:
    """The steps of `CLP.fit`. The `stage` has one learner. Without it there are no `folds`."""
    problem = problem_of(source.study.design)
    if stage and "freq_weights" in source.reader.given and not source.clustered:
        raise not_served("freq_weights= beside covariates", "Give one row for each person")
    if stage and problem.structure.outcome.nonresponse:
        # Such an estimate may need an accurate first stage, and this is coarse and from a sample.
        raise not_served(f"The {problem.structure.title} design with covariates", "Use fit('none')")
    steps = any(needs_steps(problem.structure, objective) for objective in objectives.values())
    layout, leaves = plan_table(source, folds, steps)
    collapsed = Collapsed(layout.coarse, layout.rounds_propensity)
    require_served(collapsed, problem.structure, objectives)
    census = _census(source, layout, runner.progress)
    doubts, fold_doubts = source.doubts
    for note in (*doubts, *(fold_doubts if stage else ())):
        warn(note)

    def table_for(structure: Structure, stage: Stage | None) -> _Table:
        learnt = learn(source, structure, stage, folds, leaves, runner) if stage else None
        own = replace(layout, router=learnt.router) if learnt else layout
        rows = collapse(source, own, runner.progress)
        data = _observed(source, own, rows, census, collapsed)
        if learnt and data.weights.strata and (data.weights.strata.across() < 0).any():
            raise not_served("A first stage beside small strata", _SMALL_STRATA)
        return _Table(own, rows, data, learnt)

    table = None
    if problem.structure.selection and problem.structure.selection.rule == "auto":
        table = table_for(problem.structure, None)
        problem, objectives = problem.settled(objectives, table.fit(problem.structure).shares)
    if stage or table is None:
        table = table_for(problem.structure, stage)
    turned, objectives = following(problem, objectives, table.fit(problem.structure).shares)
    if turned is not problem:
        problem, table = turned, table_for(turned.structure, stage)

    description = _described(source, runner.seed)
    if stage and table.learnt:
        note = (
            f"The first stage was trained on a random sample of {len(source.survey.sample):,} "
            f"rows, and its predictions were grouped into at most {len(table.learnt.fold):,} "
            "distinct ones."
        )
        description = replace(
            description,
            first_stage=stage.label,
            chosen=mean_weights(table.learnt.chosen),
            folds=folds,
            fit_notes=(note, *fold_doubts),
        )
    parts: dict[str, Any] = {"design": Design(problem), "description": description}
    parts["index"] = pd.RangeIndex(len(table.rows))

    def record(collapsed: Collapsed) -> Record:
        fit = table.fit(problem.structure, collapsed)
        fit = replace(fit, selects=description.first_stage == "auto")
        return Record.estimated(fit, objectives, False, runner.progress, **parts)

    if census is None:
        return record(collapsed)
    collapsed = replace(collapsed, clusters=census.clusters, effective=census.effective)
    return _clustered(source, table, census, problem.structure, collapsed, record, runner.progress)


def _described(source: Source, seed: int) -> Description:
    """That of a pooled fit."""
    label = "known" if source.known else "arm shares"
    if len(source.survey.strata) > 1:
        label = f"{label.removeprefix('arm ')} in {len(source.survey.strata):,} strata"
    note = f"The rows were read from {len(source.partitions):,} partition(s) and summed in cells."
    study = source.study
    return Description(
        outcome=source.reader.formula.left,
        arms=tuple(study.arms),
        n_covariates=len(study.sample.exog_names),
        propensity=label,
        weighted="weights" in source.reader.given,
        seed=seed,
        notes=(*study.sample.notes, *source.doubts[0], note),
    )


# ---- Strata


def _observed(
    source: Source,
    layout: Layout,
    rows: pd.DataFrame,
    census: clusters.Census | None,
    collapsed: Collapsed,
) -> Observed:
    """The table's rows, with the strata that `stratified` would give the rows behind them."""
    data = source.observed(rows, None if layout.clusters is None else rows["cluster"].to_numpy())
    weights, n = replace(data.weights, collapsed=collapsed), len(rows)
    if "strata" not in source.reader.given:
        return replace(data, weights=weights)
    code, count, sums = rows["stratum"].to_numpy(), weights.count, source.cells
    units, clustered = sums["people"], False
    if census is not None and not census.mixed:
        sums, units, clustered = census.blocks, census.blocks["pieces"], True
        count = weights.weight * (units / sums["weight"])[code, data.arm]
    elif layout.clusters is not None:
        pieces = rows.assign(arm=data.arm).value_counts(["cluster", "arm"])
        clustered = len(pieces) == len(layout.clusters)
    fixed, every = np.full(n, not source.known), np.arange(n)
    strata = Strata(code, data.arm, weights.weight, count, weights.codes, data.people, fixed, every)
    several = (census.clusters if census else weights.n_clusters) < source.cells["people"].sum()
    if clustered and census is None:
        strata = strata.by_units()
    elif counts_units(units, sums["log"], sums["square"], clustered and several):
        strata = replace(strata, counted=np.ones(n, dtype=bool))
    if source.known:
        strata = strata.fixed_near(chances(rows))
    weights = replace(weights, strata=strata)
    if weights.people.sum() < 2:
        raise not_served("Clusters that join all the small strata", _SMALL_STRATA)
    return replace(data, weights=weights)


# ---- Many clusters


def _census(source: Source, layout: Layout, progress: bool | None) -> clusters.Census | None:
    if not source.clustered or layout.clusters is not None:
        return None
    census = clusters.take_census(source, layout, progress)
    if census.effective.min() < LEAST_CLUSTERS:
        raise not_served(
            f"An arm with only {census.effective.min():.0f} effective clusters, among "
            f"{census.clusters:,} in all,",
            f"Merge the small clusters until there are at most {source.survey.sizes.clusters:,}",
        )
    if census.blocks["pieces"].min() < SMALL:
        raise not_served(f"A stratum with fewer than {SMALL} clusters in an arm", _SMALL_STRATA)
    return census


def _clustered(
    source: Source,
    table: _Table,
    census: clusters.Census,
    structure: Structure,
    collapsed: Collapsed,
    record: Callable[[Collapsed], Record],
    progress: bool | None,
) -> Record:
    """Rehearse the estimates to see which columns they need, sum those by cluster, and estimate."""
    fit = table.fit(structure)
    columns = clusters.Columns.of_signals(fit)
    largest = np.abs(table.layout.edges).max(initial=0.0)
    nothing: dict[str, Any] = {"basis": np.empty((SKETCH, 0)), "scores": np.empty((1, 0))}
    collapsed = replace(collapsed, floor=1e-13 * (largest or 1.0), **nothing)
    for _ in range(_ROUNDS):
        span = [columns.whitened(fit.data.weights.share)[0]]
        rehearsal = clusters.Rehearsal(**vars(collapsed), span=span, people=fit.data.people.sum())
        influence = _reported(record(rehearsal)).estimates.influence
        columns = columns.plus(rehearsal.asked)
        basis, scores, skewness = clusters.cluster_scores(
            source, table.layout, census, table.rows, fit, columns, influence, progress
        )
        collapsed = replace(collapsed, basis=basis, scores=scores)
        try:
            found = _reported(record(collapsed))
        except NotSummed:
            continue
        if np.abs(skewness).max() <= _SKEWNESS:
            return found
        note = (
            "A few clusters carry much of the variance, and skew the bounds. The intervals from a "
            "Dask frame do not allow for that, and may cover less often than they say. Check the "
            "largest clusters and outcomes."
        )
        warn(note)
        said = replace(found.description, notes=(*found.description.notes, note))
        return replace(found, description=said)
    raise clusters.too_many_sums()


def _reported(record: Record) -> Record:
    """The record, once it has been asked for all that a summary, a plot and the test show."""
    for each in (record, record.pooled):
        each.conf_int(0.05, "auto")
        notes(each)
    if not record.fit.pooled:
        spec_test(record.fit)
    return record
