"""The first stage: trained on the sample, and reduced to predictions that many rows share.

Each fold has a model that saw none of its outcomes. A regression tree divides that model's
predictions into leaves, and a row gets the mean prediction of its leaf. Any such prediction gives a
valid dual.
"""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit import predict
from clpmodels.crossfit.neighbours import COMPONENTS
from clpmodels.crossfit.plan import make_plan
from clpmodels.learners.selection import Stage
from clpmodels.learners.training import Predictor, Training
from clpmodels.parallel import run_tasks
from clpmodels.parallel.progress import track
from clpmodels.partitions.coding import Coding
from clpmodels.partitions.reading import Part
from clpmodels.partitions.source import Source
from clpmodels.problem.structure import Structure
from clpmodels.sample.blocks import blocks
from clpmodels.sample.folds import assign_folds

#: A tree is grown on at most this many rows for each of its leaves.
_ROWS_OF_LEAF = 32


@dataclass(frozen=True, eq=False)
class Folds:
    """A row's fold is a hash of its cluster, or else of its place. Few clusters are `assigned`."""

    count: int
    seed: int
    key: str
    assigned: pd.Series | None = None

    def __call__(self, rows: pd.DataFrame) -> Ints:
        salt = np.random.SeedSequence(self.seed).generate_state(1, np.uint64)
        keys = rows[self.key].to_numpy()
        fold = (pd.util.hash_array(keys ^ salt) % np.uint64(self.count)).astype(np.intp)
        if self.assigned is None:
            return fold
        at = self.assigned.index.get_indexer(keys)
        return np.where(at < 0, fold, self.assigned.to_numpy()[at])


@dataclass(frozen=True, eq=False)
class _Leaves:
    """One fold's model, and the tree on the principal `axes` of its predictions."""

    name: str
    predict: Predictor
    axes: Floats
    tree: Any
    nodes: Ints

    def __call__(self, exog: Floats) -> Ints:
        parts = blocks(len(exog), 4 * len(self.axes))
        points = np.vstack([self.predict(exog[rows]) @ self.axes for rows in parts])
        return np.searchsorted(self.nodes, self.tree.apply(predict.finite(points, self.name)))


@dataclass(frozen=True, eq=False)
class Router:
    """From a partition to the unit of each of its rows."""

    coding: Coding
    folds: Folds
    leaves: list[_Leaves]

    def __call__(self, part: Part) -> Ints:
        fold, unit = self.folds(part.rows), np.empty(len(part.rows), dtype=np.intp)
        for rows in blocks(len(fold), 16):
            values = {code: value.data[rows] for code, value in part.covariates.items()}
            unit[rows] = self.units(self.coding(values, len(fold[rows]))[0], fold[rows])
        return unit

    def units(self, exog: Floats, fold: Ints) -> Ints:
        unit, start = np.empty(len(fold), dtype=np.intp), 0
        for label, leaves in enumerate(self.leaves):
            if (own := fold == label).any():
                unit[own] = start + leaves(exog[own])
            start += len(leaves.nodes)
        return unit


@dataclass(frozen=True, eq=False)
class Learnt:
    """The router, and what `Split` and `Fit` hold of its U units. `chosen` is as in `cross_fit`."""

    router: Router
    predicted: Floats
    plug_in: Floats
    fold: Ints
    probe: Ints
    jackknife: Floats
    chosen: Counter[str]


def learn(
    source: Source,
    structure: Structure,
    stage: Stage,
    n_folds: int,
    leaves: int,
    runner: predict.Runner,
) -> Learnt:
    """Cross-fit the first stage on the sample, with at most so many leaves in each fold."""
    rows, study = source.survey.sample, source.study
    data, exog, propensity = source.drawn(rows)
    folds = _folds(source, data.arm, n_folds, runner.seed)
    fold = folds(rows)
    data.require_clusters(study.arms, n_folds, "Use fewer folds, or no covariates.")
    plan = make_plan(data, exog, study.arms, pd.Series(fold), 1, runner.seed)
    probe = np.random.default_rng(runner.seed).choice(
        len(fold), predict.PROBES, p=data.weights.share
    )
    # The plan has renumbered the folds, as they first appear.
    plan = replace(plan, fold=fold[None, plan.first], names=tuple(study.sample.exog_names))
    work = predict.make_work(
        plan, structure, propensity, "known", stage, plan.unit[probe], runner.seed
    )
    done = run_tasks(_of_fold, (work, leaves), range(n_folds), n_jobs=runner.n_jobs)
    trees, means, plug_ins, weights = zip(
        *track(done, n_folds, "First stage", runner.progress), strict=True
    )
    router, own = Router(source.coding, folds, list(trees)), slice(-predict.PROBES)
    predicted, plug_in = (
        structure.normalised(np.vstack([table[own] for table in tables]))
        for tables in (means, plug_ins)
    )
    probed = np.array([structure.normalised(table[own.stop :]) for table in plug_ins])
    return Learnt(
        router=router,
        predicted=predicted,
        plug_in=plug_in,
        fold=np.repeat(np.arange(n_folds), [len(tree.nodes) for tree in trees]),
        probe=router.units(exog[probe], fold[probe]),
        jackknife=predict.jackknife(probed),
        chosen=sum(map(Counter, weights), Counter()),
    )


def _folds(source: Source, arm: Ints, count: int, seed: int) -> Folds:
    """A hash would share out a few clusters unevenly, and might leave an arm in one fold."""
    if not source.clustered:
        return Folds(count, seed, "id")
    if source.survey.clusters is None:
        return Folds(count, seed, "cluster")
    rows, rng = source.survey.sample, np.random.default_rng(seed)
    (cluster, hashes), stratum = pd.factorize(rows["cluster"]), pd.factorize(rows["stratum"])[0]
    fold = assign_folds(cluster, arm, np.ones(len(arm)), count, 1, rng, stratum)[2][0]
    assigned = np.empty(len(hashes), dtype=np.intp)
    assigned[cluster] = fold
    return Folds(count, seed, "cluster", pd.Series(assigned, hashes))


def _of_fold(
    shared: tuple[predict.Work, int], label: int
) -> tuple[_Leaves, Floats, Floats, dict[str, float]]:
    """The tree; its leaves' predictions and then the probes', and their plug-ins; the weights."""
    from sklearn.tree import DecisionTreeRegressor

    work, most = shared
    ((name, learner),) = work.stage.learners.items()
    train, exog = work.training(0, label), work.units.exog
    fitted = learner(train)
    step = len(exog) // (most * _ROWS_OF_LEAF) + 1
    predicted = predict.finite(fitted.predict(exog[::step]), name)
    centred = predicted - predicted.mean(axis=0)
    cumulating = _cumulating(work.units)
    points = centred @ cumulating
    axes = cumulating @ np.linalg.eigh(points.T @ points)[1][:, -COMPONENTS:]
    # The tree works in single precision, and takes a tiny spread for none.
    axes = axes / (max(np.abs(centred).max(), 1e-6 * np.abs(predicted).max()) or 1.0)
    tree = DecisionTreeRegressor(max_leaf_nodes=most, random_state=0)
    points = predicted @ axes
    nodes, leaf = np.unique(tree.fit(points, centred @ axes).apply(points), return_inverse=True)
    means = pd.DataFrame(predicted).groupby(leaf).mean().to_numpy()
    means = np.vstack([means, predict.finite(fitted.predict(exog[work.probe]), name)])
    plug_in = work.stage.plug_in(train, means) if work.stage.plug_in else means
    return _Leaves(name, fitted.predict, axes, tree, nodes), means, plug_in, fitted.weights


def _cumulating(units: Training) -> Floats:
    """The (K, K) matrix that turns an ordered outcome's shares into its distribution function.

    By that, predictions are near if their quantiles are, as their duals then are too. A cell that
    has no place in the order counts for about as much as the whole function.
    """
    order, arm = units.order, units.cell_arm
    if order is None:
        return np.eye(len(arm))
    alike = (arm[:, None] == arm) & (order.branch[:, None] == order.branch)
    below = alike & (order.value[:, None] <= order.value)
    return below * 2 / np.sqrt(len(arm) / units.n_arms) + np.diag(np.isnan(order.value))
