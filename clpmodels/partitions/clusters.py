"""Clusters that are too many for the table, and may each lie in several partitions.

Dask brings each cluster's rows together, twice. The first time shows how the clusters were
assigned. The second gives the cross-products of their sums, for the columns that a fit needs.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.fft import idct

from clpmodels._typing import Bools, Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.partitions.passes import by_cluster, mapped, merged
from clpmodels.partitions.source import Source, not_served
from clpmodels.partitions.survey import summed
from clpmodels.partitions.table import Layout
from clpmodels.sample.blocks import Blocked, blocks
from clpmodels.sample.collapsed import SKETCH, TOLERANCE, Collapsed, sketch, sketching
from clpmodels.sample.strata import residual_factor
from clpmodels.sample.weights import factor

#: Every row of a table this small is a column, so that any variance can be found later.
_ALL_ROWS = 512
#: The most entries of the columns that are sent to the workers as they are.
_MOST_ENTRIES = 2**24
_DTYPES = {"cluster": "uint64", "block": "int64", "cell": "int64", "partition": "int64"}
_DTYPES |= dict.fromkeys(("people", "weight", "offset"), "float64")


def _pieces(layout: Layout, cells: bool, frame: pd.DataFrame, number: int) -> pd.DataFrame:
    """Sums by cluster and block, which is a stratum and an arm, and if asked by cell too."""
    if (part := layout.read(frame, number)) is None:
        return pd.DataFrame(columns=list(_DTYPES)).astype(_DTYPES)
    rows, (cell, offset) = part.rows, layout.cells(part) if cells else (0, 0.0)
    arm = layout.arm[layout.states.get_indexer(rows["state"])]
    weight = rows["people"] * rows["weight"]
    block = layout.strata.get_indexer(rows["stratum"]) * len(layout.arms) + arm
    rows = rows.assign(block=block, cell=cell, partition=number, weight=weight)
    rows = rows.assign(offset=weight * offset)[list(_DTYPES)].astype(_DTYPES)
    return summed(rows, list(_DTYPES)[:4])


def _whole_clusters(source: Source, layout: Layout, cells: bool) -> list[Any]:
    return by_cluster(mapped(partial(_pieces, layout, cells), source.partitions), _DTYPES)


def _in_order(rows: pd.DataFrame) -> pd.DataFrame:
    """A shuffle leaves the rows in any order, and rounding must not depend on it."""
    return rows.sort_values(["cluster", "partition"], kind="stable", ignore_index=True)


# ---- How they were assigned


@dataclass(frozen=True, eq=False)
class Census:
    """A piece is the rows of one cluster, stratum and arm.

    Attributes
    ----------
    clusters, mixed
        How many there are, and how many have several arms.
    blocks
        Each a (strata, arms) table of sums over the pieces: their number, `weight`, `weight2`,
        `people`, `people2`, and the `log` of the weight and its `square`.
    squares : (arms,)
        The sums of the clusters' squared weights in each arm.
    """

    clusters: int
    mixed: int
    blocks: dict[str, Floats]
    squares: Floats

    @property
    def effective(self) -> Floats:
        """Kish's effective number of clusters in each arm."""
        return self.blocks["weight"].sum(axis=0) ** 2 / self.squares


def _census(shape: tuple[int, int], rows: pd.DataFrame, _: int) -> Census | None:
    if not len(rows):
        return None
    pieces = summed(_in_order(rows)[["cluster", "block", "people", "weight"]], ["cluster", "block"])
    weight, people, log = pieces["weight"], pieces["people"], np.log(pieces["weight"])
    terms = {"pieces": None, "weight": weight, "weight2": weight**2, "log": log, "square": log**2}
    terms |= {"people": people, "people2": people**2}
    tables = {
        name: np.bincount(pieces["block"], each, shape[0] * shape[1]).reshape(shape).astype(float)
        for name, each in terms.items()
    }
    arms = summed(pieces.assign(block=pieces["block"] % shape[1]), ["cluster", "block"])
    squares = np.bincount(arms["block"], arms["weight"] ** 2, shape[1]).astype(float)
    clusters = arms["cluster"].nunique()
    return Census(clusters, len(arms) - clusters, tables, squares)


def _merge_censuses(parts: list[Census]) -> Census:
    tables = {name: np.sum([p.blocks[name] for p in parts], axis=0) for name in parts[0].blocks}
    clusters, mixed = sum(p.clusters for p in parts), sum(p.mixed for p in parts)
    return Census(clusters, mixed, tables, np.sum([p.squares for p in parts], axis=0))


def take_census(source: Source, layout: Layout, progress: bool | None) -> Census:
    shape = len(layout.strata), len(layout.arms)
    parts = mapped(partial(_census, shape), _whole_clusters(source, layout, cells=False))
    return merged(parts, _merge_censuses, "Clusters", progress)


# ---- Which columns a fit needs


@dataclass(frozen=True, eq=False)
class Rehearsal(Collapsed):
    """Notes each column that was not summed, and gives it a rough variance meanwhile."""

    asked: list[Floats] = field(default_factory=list)
    span: list[Floats] = field(default_factory=list)
    people: float = 1.0

    def scores_of(self, values: Blocked, sketched: Floats) -> Floats:
        assert self.basis is not None and self.scores is not None
        left = sketched - self.span[0] @ (self.span[0].T @ sketched)
        while (new := self.outside(sketched, left)).any():
            j = int(new.argmax())
            if (len(self.asked) + 1) * values.shape[0] > _MOST_ENTRIES or len(self.asked) > 256:
                raise too_many_sums()
            self.asked.append(values @ np.eye(values.shape[1])[j])
            axis = left[:, j] - self.span[0] @ (self.span[0].T @ left[:, j])
            axis /= np.linalg.norm(axis)
            self.span[0], left = (
                np.column_stack([self.span[0], axis]),
                left - np.outer(axis, axis @ left),
            )
        parts = self.basis.T @ sketched
        rest = (sketched - self.basis @ parts) / np.sqrt(self.people)
        return np.vstack([self.scores @ parts, rest])


def too_many_sums() -> Exception:
    return not_served(
        "With so many clusters, a target whose interval needs a long search",
        "Leave out ratios whose denominator is not identified and thresholds of a continuous "
        "outcome, give the preset bins=, use fit('none')",
    )


@dataclass(frozen=True, eq=False)
class Columns:
    """The (n, m) matrix ``lift @ table``, in which a row picks a few rows of a small table."""

    lift: sparse.csr_array
    table: sparse.csr_array

    @classmethod
    def of_signals(cls, fit: Fit) -> "Columns":
        """Those of which the fit's signals, their residuals and the pooled signals are made."""
        data, split, arms = fit.data, fit.splits[0], fit.structure.n_arms
        if fit.n <= _ALL_ROWS:
            return cls(*[sparse.eye_array(fit.n, format="csr")] * 2)
        inverse, rows = data.inverse(fit.propensity), np.arange(fit.n)
        in_arm = sparse.csr_array((inverse, (rows, data.arm)))
        plain = sparse.hstack(
            [sparse.diags_array(inverse) @ data.response, in_arm, rows[:, None] >= 0]
        )
        lifts, tables = [plain], [sparse.eye_array(plain.shape[1])]
        if not fit.pooled:
            units, own = len(split.fold), fit.structure.cell_arm == np.arange(arms)[:, None]
            lifts.append(sparse.csr_array((np.ones(fit.n), (rows, split.unit)), (fit.n, units)))
            where = rows, data.arm * units + split.unit
            lifts.append(sparse.csr_array((inverse, where), (fit.n, arms * units)))
            tables += [split.predicted, np.vstack([split.predicted * cells for cells in own])]
        table = sparse.block_diag([sparse.csr_array(each) for each in tables])
        return cls(sparse.csr_array(sparse.hstack(lifts), dtype=float), sparse.csr_array(table))

    def plus(self, columns: list[Floats]) -> "Columns":
        if not columns:
            return self
        lift = sparse.hstack([self.lift, sparse.csr_array(np.column_stack(columns))])
        table = sparse.block_diag([self.table, sparse.eye_array(len(columns))])
        return Columns(sparse.csr_array(lift), sparse.csr_array(table))

    def whitened(self, share: Floats) -> tuple[Floats, Floats]:
        """An orthonormal basis of their sketches, and the table of the columns that give it."""
        if self.table.shape[1] > SKETCH // 2:
            raise not_served("With so many clusters, a design this large", "Merge states or arms")
        table = self.table.toarray()
        sketched = (sketching(share) @ self.lift) @ table
        size = np.linalg.norm(sketched, axis=0)
        size[size == 0] = 1.0
        basis, spread, axes = np.linalg.svd(sketched / size, full_matrices=False)
        kept = spread > TOLERANCE / 1000
        return basis[:, kept], table @ (axes[kept].T / spread[kept] / size[:, None])


# ---- Their cross-products


@dataclass(frozen=True, eq=False)
class _Scoring:
    """From whole clusters to their scores, as `Weights.scores` has them in memory.

    Attributes
    ----------
    cells, centre : (C,)
        The table's cells, and the mean offset of the outcome in each.
    lift : (2 C, L)
        For each cell, its mean of `Columns.lift`, and then the slope of that in the outcome.
    table : (L, r)
    mass
        What a piece counts for in its stratum: its weight, its people, or one of the pieces.
    totals, squares : (strata, arms)
        The sums of that, and of its square.
    fixed : (strata,)
    means : (strata × arms + strata, r)
        The columns' totals over the `mass`, in each block and then in each stratum.
    bounds : (r, m)
        Combinations of the columns, whose third moments are wanted.
    """

    cells: pd.Index
    centre: Floats
    lift: sparse.csr_array
    table: Floats
    mass: str
    totals: Floats
    squares: Floats
    fixed: Bools
    means: Floats
    bounds: Floats

    def __call__(self, rows: pd.DataFrame, _: int) -> Floats | None:
        """The (r + 1, r + m) cross-products and totals, beside the third moments and zeros."""
        if not len(rows):
            return None
        rows = _in_order(rows)
        cluster, cell = pd.factorize(rows["cluster"])[0], self.cells.get_indexer(rows["cell"])
        piece = pd.factorize(cluster * self.totals.size + rows["block"].to_numpy())[0]
        first = np.unique(piece, return_index=True)[1]
        block, n = rows["block"].to_numpy()[first], cluster.max() + 1
        stratum = block // self.totals.shape[1]
        mass = np.ones(len(first)) if self.mass == "pieces" else np.bincount(piece, rows[self.mass])
        fixed, own = self.fixed[stratum], np.ones(len(first))
        own[fixed] = residual_factor(mass[fixed], block[fixed], self.totals, self.squares)

        weight = rows["weight"].to_numpy()
        entries = np.append(weight, rows["offset"] - weight * self.centre[cell])
        where = np.tile(cluster, 2), np.append(cell, cell + len(self.cells))
        summing = sparse.csr_array(
            (entries * np.tile(own[piece], 2), where), (n, 2 * len(self.cells))
        )
        entries = np.append(-own * mass * fixed, mass * fixed)
        where = np.tile(cluster[first], 2), np.append(block, self.totals.size + stratum)
        recentring = sparse.csr_array((entries, where), (n, len(self.means)))
        recentring.eliminate_zeros()

        r, m = self.bounds.shape
        found = np.zeros((r + 1, r + m))
        for some in blocks(n, r):
            scores = (summing[some] @ self.lift) @ self.table + recentring[some] @ self.means
            found[:r, :r] += scores.T @ scores
            found[r] += np.append(scores.sum(axis=0), np.sum((scores @ self.bounds) ** 3, axis=0))
        return found


def cluster_scores(
    source: Source,
    layout: Layout,
    census: Census,
    table: pd.DataFrame,
    fit: Fit,
    columns: Columns,
    influence: Floats,
    progress: bool | None,
) -> tuple[Floats, Floats, Floats]:
    """`Collapsed.basis` and `scores`, and the skewness of the means of (n, m) `influence`."""
    weights, strata = fit.data.weights, fit.data.weights.strata
    basis, whitened = columns.whitened(weights.share)
    whitened /= weights.weight.sum()
    mass = "weight"
    if strata is not None and strata.counted is not None:
        mass = "people" if census.mixed else "pieces"
    totals, rows = census.blocks[mass], np.arange(fit.n)
    stratum, fixed = table["stratum"].to_numpy(), np.zeros(len(totals), dtype=bool)
    if strata is not None:
        fixed[stratum] = strata.fixed
    where = stratum * totals.shape[1] + fit.data.arm, rows
    sums = sparse.csr_array((weights.weight, where), (totals.size, fit.n)) @ columns.lift @ whitened
    by_stratum = sums.reshape(*totals.shape, -1).sum(axis=1) / totals.sum(axis=1)[:, None]

    cell, cells = pd.factorize(table["cell"])
    part = weights.weight / np.bincount(cell, weights.weight)[cell]
    low, high = layout.around(table["bin"].to_numpy())
    offset = np.nan_to_num(table["value"].to_numpy() - low)
    centre = np.bincount(cell, part * offset).astype(float)
    apart = offset - centre[cell]
    variance = np.bincount(cell, part * apart**2)[cell]
    varies = variance > 1e-12 * (high - low) ** 2
    slope = np.divide(part * apart, variance, out=np.zeros(fit.n), where=varies)
    where = np.append(cell, cell + len(cells)), np.tile(rows, 2)
    lift = sparse.csr_array((np.append(part, slope), where)) @ columns.lift

    scoring = _Scoring(
        cells=pd.Index(cells),
        centre=centre,
        lift=lift,
        table=whitened,
        mass=mass,
        totals=totals,
        squares=totals if mass == "pieces" else census.blocks[f"{mass}2"],
        fixed=fixed,
        means=np.vstack([sums / totals.reshape(-1, 1), by_stratum]),
        bounds=basis.T @ sketch(sketching(weights.share), Blocked.of(influence)),
    )
    parts = mapped(scoring, _whole_clusters(source, layout, cells=True))
    found, r = merged(parts, sum, "Variances", progress), basis.shape[1]
    products, first = found[:r, :r], found[r, :r] / np.sqrt(census.clusters)
    rest = factor(products - np.outer(first, first)).T
    # The first cosine is constant, so that the first row becomes what all the groups share.
    scores = idct(np.vstack([first, rest]), n=r + 1, axis=0, norm="ortho")
    se = np.linalg.norm(scores @ scoring.bounds, axis=0)
    return basis, scores, np.divide(found[r, r:], se**3, out=np.zeros(len(se)), where=se**3 > 0)
