"""The pass that collapses the rows to a table, in which a cell's rows have the same terms.

A cell is a state, a bin of the outcome, a stratum, a propensity, a unit and, if they are few, a
cluster. Where its people differ in weight, or in a numeric outcome, it becomes two rows that have
their mean and their variance. So the table is an ordinary sample of counts.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.propensity import POOR_OVERLAP
from clpmodels.exceptions import CLPError
from clpmodels.partitions.passes import mapped, merged
from clpmodels.partitions.reading import Part, Reader, chances, row_hashes
from clpmodels.partitions.routing import Router
from clpmodels.partitions.source import IN_MEMORY, Source, checked_propensity
from clpmodels.partitions.survey import Survey, summed
from clpmodels.problem.design import problem_of

#: A fine grid has this many bins for each of √n, so that a bin's share is far below the error.
_FINE = 40
#: A coarse grid has at least this many bins beside those of the knots, and halves the tails.
_COARSE, _TAILS = 32, 0.5 ** np.arange(6, 16)
#: Many known propensities are put in bins of their log odds. Poor overlap begins at an edge.
_ODDS_STEP, _ODDS_BINS = float(-logit(POOR_OVERLAP)) / 73, 1000
#: The fewest leaves of a fold that are worth having, the usual least, and the most.
_FEWEST_LEAVES, _FEW_LEAVES, _MOST_LEAVES = 8, 128, 2048


@dataclass(frozen=True, eq=False)
class Layout:
    """Numbers the cells. It holds no rows, and is sent to the workers.

    Attributes
    ----------
    arm : (states,)
    edges
        Rising values of the outcome. Each is a bin of its own, and so is each gap between two.
    clusters, propensities
        None unless the table keeps them apart.
    """

    reader: Reader
    arms: list[Any]
    arm: Ints
    states: pd.Index
    strata: pd.Index
    clusters: pd.Index | None
    propensities: pd.DataFrame | None
    checksums: dict[int, int]
    most: int
    edges: Floats
    coarse: bool = False
    router: Router | None = None

    @property
    def rounds_propensity(self) -> bool:
        return "propensity" in self.reader.given and self.propensities is None

    @property
    def shape(self) -> dict[str, int]:
        known = 1 if self.propensities is None else len(self.propensities)
        return {
            "stratum": len(self.strata),
            "cluster": 1 if self.clusters is None else len(self.clusters),
            "chance": _ODDS_BINS if self.rounds_propensity else known,
            "state": len(self.states),
            "bin": 2 * len(self.edges) + 1,
            "unit": sum(len(own.nodes) for own in self.router.leaves) if self.router else 1,
        }

    def read(self, frame: pd.DataFrame, number: int) -> Part | None:
        """A partition, unless it has no kept row. It must be as it was in the first pass."""
        part = self.reader(frame, number)
        if (part and part.checksum) != self.checksums.get(number):
            raise CLPError(
                f"Partition {number:,} of the Dask frame has other rows, or another order of them, "
                "than when the model was made. Files may have changed, or a shuffle or a merge may "
                "order the rows anew each time. Write the frame with to_parquet(), and read that."
            )
        return part if part and len(part.rows) else None

    def places(self, rows: pd.DataFrame) -> dict[str, Any]:
        """Each row's position along each side of the `shape` but the unit."""
        value, state = rows["value"].to_numpy(), self.states.get_indexer(rows["state"])
        above = np.searchsorted(self.edges, value)
        at_edge = np.append(self.edges, np.nan)[above] == value
        chance: Any = 0
        if self.rounds_propensity:
            odds = logit(self.own_chance(rows)) / _ODDS_STEP
            chance = np.floor(odds + _ODDS_BINS // 2).clip(0, _ODDS_BINS - 1).astype(np.intp)
        elif self.propensities is not None:
            chance = self.propensities.index.get_indexer(row_hashes(chances(rows)))
        return {
            "stratum": self.strata.get_indexer(rows["stratum"]),
            "cluster": 0 if self.clusters is None else self.clusters.get_indexer(rows["cluster"]),
            "chance": chance,
            "state": state,
            "bin": 2 * above + at_edge,
        }

    def own_chance(self, rows: pd.DataFrame) -> Floats:
        arm = self.arm[self.states.get_indexer(rows["state"])]
        return checked_propensity(chances(rows), self.arms)[np.arange(len(rows)), arm]

    def cells(self, part: Part) -> tuple[Ints, Floats]:
        """Each row's cell, and how far its outcome lies above the least of its bin."""
        places: dict[str, Any] = self.places(part.rows)
        places |= {"unit": self.router(part) if self.router else 0}
        shape = self.shape
        try:
            cell = np.ravel_multi_index([places[side] for side in shape], list(shape.values()))
        except ValueError:
            raise CLPError(
                "The Dask frame's strata, clusters or propensities have changed since the model "
                "was made, or make too many cells. Make the model again, with fewer of them."
            ) from None
        offset = part.rows["value"].to_numpy() - self.around(places["bin"])[0]
        return np.asarray(cell), np.nan_to_num(offset)

    def around(self, bins: Ints) -> tuple[Floats, Floats]:
        """The edges below and above each bin. They are NaN for the bin of unseen outcomes."""
        padded = np.append(self.edges, np.nan)
        high = padded[bins // 2]
        return np.where(np.isnan(high), np.nan, padded[(bins - 1) // 2]), high


# ---- How fine the table is


def plan_table(source: Source, n_folds: int, steps: bool) -> tuple[Layout, int]:
    """The layout, and the leaves of each fold. With no folds there is no first stage.

    `steps` says whether a target needs the outcome's quantiles or thresholds.
    """
    survey, outcome = source.survey, problem_of(source.study.design).structure.outcome
    sizes, values = survey.sizes, np.unique(survey.outline["value"].dropna())
    layout = Layout(
        reader=source.reader,
        arms=source.study.arms,
        arm=source.arm_of_state.to_numpy(),
        states=survey.states.index,
        strata=survey.strata.index,
        clusters=survey.clusters if source.clustered else None,
        propensities=survey.propensities,
        checksums=survey.checksums,
        most=sizes.most,
        edges=values,
    )
    places = pd.DataFrame(layout.places(survey.sample))
    kinds = places.assign(bin=places["bin"] < 2 * len(values)).drop_duplicates()["bin"]
    n = survey.account.rows.total()
    # A cluster that is kept apart lies in one fold.
    folds = 1 if layout.clusters is not None else max(n_folds, 1)
    units = _FEW_LEAVES * folds if n_folds else 1

    def rows(bins: int) -> float:
        """For one unit. Weights and a numeric outcome each double the rows of a cell."""
        doubled = (1 + ("weights" in source.reader.given)) * (2 if bins < len(values) else 1)
        return doubled * (kinds.sum() * bins + (~kinds).sum())

    fine = len(values) if survey.exact else int(_FINE * np.sqrt(n))
    cuts = np.array(outcome.cuts or outcome.edges, dtype=float)
    cuts = cuts[(cuts > values.min(initial=np.inf)) & (cuts < values.max(initial=-np.inf))]
    bins = fine
    if outcome.continuous:
        if min(rows(fine) * units, n) > (sizes.most if steps else sizes.table):
            bins = _COARSE if n_folds else max(int(sizes.table / rows(1)), _COARSE)
    elif outcome.nonresponse:
        # The error of a standard deviation rests on the tails, in which even ranks lie far apart.
        bins, cuts = _COARSE, np.linspace(values[0], values[-1], _COARSE)[1:-1]
    elif not outcome.categorical:
        bins = _COARSE
    elif outcome.edges:
        bins = _COARSE if getattr(outcome, "binned", "") in ("linear", "extremes") else 0
    if bins < fine and (len(values) > bins + len(cuts) or not survey.exact):
        edges = np.union1d(cuts, _quantiles(survey, bins))
        layout = replace(layout, edges=edges, coarse=outcome.continuous)
    elif not survey.exact:
        layout = replace(
            layout, edges=np.union1d(np.append(values, cuts), _quantiles(survey, bins))
        )
    each = rows(max(len(layout.edges) - 1, 1)) * folds
    leaves = np.clip(sizes.table / each, _FEW_LEAVES, _MOST_LEAVES)
    if n > sizes.most:
        leaves = max(min(leaves, sizes.most / each), _FEWEST_LEAVES)
    return layout, int(leaves)


def _quantiles(survey: Survey, bins: int) -> Floats:
    """The outcome's range, and values that cut it in so many even bins and some in the tails."""
    people = survey.outline.groupby("value")["people"].sum()
    levels = np.concatenate([np.linspace(0, 1, bins + 1), _TAILS, 1 - _TAILS]) if bins else [0, 1]
    return np.interp(levels, people.cumsum() / people.sum(), people.index)


# ---- The pass


def _sums(layout: Layout, frame: pd.DataFrame, number: int) -> pd.DataFrame | None:
    if (part := layout.read(frame, number)) is None:
        return None
    rows, (cell, offset) = part.rows, layout.cells(part)
    people, weight = rows["people"].to_numpy(), rows["weight"].to_numpy()
    sums = {"cell": cell, "people": people, "weight": people * weight}
    if "weights" in layout.reader.given:
        sums |= {"weight2": people * weight**2, "weight3": people * weight**3}
    mass = sums["weight"]
    if layout.rounds_propensity:
        known = checked_propensity(chances(rows), layout.arms)
        sums |= {f"e{z}": mass * column for z, column in enumerate(known.T)}
        mass = sums["inverse"] = mass / layout.own_chance(rows)
    sums |= {"offset": mass * offset, "offset2": mass * offset**2}
    return summed(pd.DataFrame(sums, copy=False), ["cell"])


def _merge(most: int, parts: list[pd.DataFrame]) -> pd.DataFrame:
    table = summed(pd.concat(parts), ["cell"])
    if len(table) > most:
        raise CLPError(
            f"The strata, clusters, propensities and outcomes of this Dask frame make over "
            f"{most:,} cells. Merge strata, give the preset bins=, use fit('none'), {IN_MEMORY}"
        )
    return table


def collapse(source: Source, layout: Layout, progress: bool | None) -> pd.DataFrame:
    """The table, with the columns of `Part.rows` and each row's `cell` and `unit`.

    Its strata and clusters are positions and not hashes, and its propensity is that of every arm.
    """
    parts = mapped(partial(_sums, layout), source.partitions)
    sums = merged(parts, partial(_merge, layout.most), "Rows", progress)
    sums = sums.sort_values("cell", ignore_index=True)
    places = np.unravel_index(sums["cell"], list(layout.shape.values()))
    table = pd.DataFrame(dict(zip(layout.shape, places, strict=True)))
    table = table.assign(cell=sums["cell"], people=sums["people"])
    table["weight"] = sums["weight"] / sums["people"]
    if "propensity" in layout.reader.given:
        known = _propensities(layout, table, sums)
        table = table.assign(**{f"e{z}": column for z, column in enumerate(known.T)})
    table["state"] = layout.states[table["state"]]
    table = _with_outcomes(source, layout, table, sums)
    if "weight2" in sums:
        table = _with_weights(table, sums.take(table.index))
    return table.reset_index(drop=True)


def _propensities(layout: Layout, table: pd.DataFrame, sums: pd.DataFrame) -> Floats:
    """Where rows differ a little, that of their own arm is the one that keeps their mean signal."""
    if layout.propensities is not None:
        return checked_propensity(layout.propensities.to_numpy(), layout.arms)[table["chance"]]
    own = layout.arm[table["state"], None] == np.arange(len(layout.arms))
    others, chance = chances(sums) * ~own, (sums["weight"] / sums["inverse"]).to_numpy()[:, None]
    return np.where(own, chance, others / others.sum(axis=1, keepdims=True) * (1 - chance))


def _with_outcomes(
    source: Source, layout: Layout, table: pd.DataFrame, sums: pd.DataFrame
) -> pd.DataFrame:
    """With the `value`: two in a bin, where that is needed to have its mean and its variance."""
    (low, high), mass = layout.around(table["bin"].to_numpy()), sums.get("inverse", sums["weight"])
    mean, width = (sums["offset"] / mass).to_numpy(), high - low
    variance = (sums["offset2"] / mass).to_numpy() - mean**2
    outcome = problem_of(source.study.design).structure.outcome
    if outcome.axis is not None:
        gaps = np.searchsorted(outcome.axis.knots, high[width > 0]) - 1
        if not outcome.axis.filled[gaps].all():
            raise CLPError(
                "Next to a mass point, the outcome has values that the first pass over the Dask "
                "frame took to be absent. Use fewer partitions, or give the preset bins=."
            )
    varies = (variance > 1e-10 * width**2) & (mean > 0) & (mean < width)
    # The two lie toward the bin's edges, each by the same share of the way.
    upper = np.divide(mean, width, out=np.zeros(len(mean)), where=varies)
    room = np.where(varies, mean * (width - mean), 1.0)
    way = np.sqrt(np.where(varies, variance / room, 0.0)).clip(0, 1)
    table = _halved(
        table, "value", low + mean * (1 - way), low + mean + way * (width - mean), upper
    )
    inside = np.nextafter(low, high)[table.index], np.nextafter(high, low)[table.index]
    return table.assign(value=np.clip(table["value"].to_numpy(), *inside))


def _with_weights(table: pd.DataFrame, sums: pd.DataFrame) -> pd.DataFrame:
    """With two weights where they vary, which have the cell's first three moments."""
    mean = table["weight"].to_numpy()
    second, third = ((sums[f"weight{k}"] / sums["people"]).to_numpy() / mean**k for k in (2, 3))
    varies = second - 1 > 1e-10
    spread = np.sqrt(np.where(varies, second - 1, 1.0))
    skewness = np.where(spread > 1e-3, (third - 3 * second + 2) / spread**3, 0.0)
    # Their standardised values are −1/reach and reach.
    reach = skewness / 2 + np.hypot(skewness / 2, 1)
    light = np.maximum(1 - varies * spread / reach, 1e-12)
    return _halved(
        table, "weight", mean * light, mean * (1 + spread * reach), varies / (1 + reach**2)
    )


def _halved(table: pd.DataFrame, name: str, low: Floats, high: Floats, upper: Floats) -> Any:
    """Each row at `low`, but for the share `upper` of its people at `high`. The index stays."""
    people = table["people"].to_numpy()
    halves = (
        table.assign(**{name: low, "people": people * (1 - upper)}),
        table.assign(**{name: high, "people": people * upper})[upper > 0],
    )
    return pd.concat(halves).sort_index(kind="stable")
