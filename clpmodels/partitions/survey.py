"""The first pass: what only all the rows can show, and a random sample to train on."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Floats
from clpmodels.exceptions import CLPError
from clpmodels.partitions.reading import Part, Reader, chances, row_hashes
from clpmodels.sample import columns
from clpmodels.sample.covariates import MOST_LEVELS
from clpmodels.sample.expressions import Value
from clpmodels.sample.missing import Account

#: The most strata. The table keeps each apart.
MOST_STRATA = 20_000
#: The most combinations of the labels of arms, treatments and outcomes.
MOST_STATES = 5000


@dataclass(frozen=True)
class Sizes:
    """How much is kept. It travels with the tasks, so that all workers agree.

    Attributes
    ----------
    sample
        The rows of each arm that are drawn for the first stage.
    values
        Beyond this many values of the outcome, only about half as many are kept.
    clusters, propensities
        The table keeps this many apart.
    table, most
        The cells that a table aims at, and those that it may never pass.
    """

    sample: int = 40_000
    values: int = 8192
    clusters: int = 1000
    propensities: int = 64
    table: int = 2**18
    most: int = 2**22


SIZES = Sizes()


@dataclass(frozen=True, eq=False)
class Survey:
    """Some partitions, in short.

    Attributes
    ----------
    states, strata
        For each hash, the `Part.labels`, and the label of the stratum.
    orders
        The dtypes of the `states` that are ordered categoricals.
    outline
        The `people` of each `state` and `value`. Unless it is `exact`, some values are left out,
        and their people are counted at the next one above.
    cells
        By stratum and arm, the `people`, their `weight`, and the sums of the `log` of a person's
        weight and of its `square`.
    clusters, propensities
        The distinct hashes, and the distinct rows by their hash. None if they are many.
    levels
        For each covariate, a `Value` that holds each level of a factor once, and any gap.
    sample
        The rows of each arm with the least ids. The covariates are in ``x0``, ``x1`` and so on.
    checksums
        By the partition's number.
    filled
        The kept rows that lack each covariate.
    """

    sizes: Sizes
    states: pd.DataFrame
    strata: pd.Series
    orders: dict[str, Any]
    outline: pd.DataFrame
    exact: bool
    cells: pd.DataFrame
    clusters: pd.Index | None
    propensities: pd.DataFrame | None
    levels: dict[str, Value]
    sample: pd.DataFrame
    checksums: dict[int, int]
    account: Account
    filled: Counter[str]


def survey_of(reader: Reader, sizes: Sizes, frame: pd.DataFrame, number: int) -> Survey | None:
    """The survey of one partition."""
    if (part := reader(frame, number)) is None:
        return None
    rows = part.rows
    people, log = rows["people"], np.log(rows["weight"])
    sums = {"weight": people * rows["weight"], "log": people * log, "square": people * log**2}
    cells = rows[["stratum", "arm", "people"]].assign(**sums)
    known, drawn = chances(rows), _drawn(rows, sizes)
    covariates = {
        f"x{j}": pd.Series(value.data[drawn], drawn, object if value.is_factor else float)
        for j, value in enumerate(part.covariates.values())
    }
    first = _firsts(rows["state"])
    states = {name: np.asarray(labels[first], dtype=object) for name, labels in part.labels.items()}
    own = Survey(
        sizes=sizes,
        states=pd.DataFrame(states, rows["state"].to_numpy()[first], dtype=object),
        strata=_strata(part),
        orders={name: c.dtype for name, c in part.labels.items() if columns.is_ordered(c)},
        outline=rows[["state", "value", "people"]],
        exact=True,
        cells=cells,
        clusters=pd.Index(rows["cluster"]),
        propensities=pd.DataFrame(known, row_hashes(known)) if known.shape[1] else None,
        levels={code: _levels(value) for code, value in part.covariates.items()},
        sample=pd.concat([rows.take(drawn), pd.DataFrame(covariates, drawn)], axis=1),
        checksums={number: part.checksum},
        account=part.reading.account,
        filled=Counter({code: int(v.missing.sum()) for code, v in part.covariates.items()}),
    )
    return merge_surveys([own])


def _firsts(hashes: pd.Series) -> np.ndarray:
    return np.flatnonzero(~hashes.duplicated())


def _strata(part: Part) -> pd.Series:
    hashes, given = part.rows["stratum"], part.reading.roles.values.get("strata", ())
    first = _firsts(hashes)
    parts = [column[part.reading.keep].take(first).tolist() for _, column in given]
    labels = list(zip(*parts, strict=True)) if len(parts) > 1 else parts[0] if parts else None
    return pd.Series(labels, hashes.to_numpy()[first], dtype=object)


def merge_surveys(parts: list[Survey]) -> Survey:
    """The survey of all the partitions behind these."""
    sizes = parts[0].sizes

    def stacked(name: str) -> Any:
        found = [getattr(part, name) for part in parts]
        return pd.concat([each for each in found if len(each)] or found)

    states, strata = _once(stacked("states")), _once(stacked("strata"))
    if len(states) > MOST_STATES:
        raise CLPError(
            f"The arms, the treatment and the outcome's labels make over {MOST_STATES:,} "
            "combinations. Check that these are the right columns. Only the last part of the "
            "outcome may be continuous: cut any other into a few groups."
        )
    if len(strata) > MOST_STRATA:
        raise CLPError(
            f"A Dask frame may have at most {MOST_STRATA:,} strata. Merge those with the same "
            "chances. For small blocks, such as pairs, give them as groups=, with a known "
            "propensity=."
        )
    orders = {name: dtype for part in parts for name, dtype in part.orders.items()}
    reordered = any(dtype != orders[name] for part in parts for name, dtype in part.orders.items())
    if reordered or len({part.account.reading for part in parts} - {None}) > 1:
        raise CLPError(
            "An ordered categorical has other categories in some partitions than in others. "
            "Give it one dtype, with astype(pandas.CategoricalDtype([...], ordered=True))."
        )
    clusters = propensities = None
    if all(part.clusters is not None for part in parts):
        found = pd.unique(np.concatenate([np.asarray(part.clusters) for part in parts]))
        clusters = pd.Index(found) if len(found) <= max(sizes.clusters, 1) else None
    if all(part.propensities is not None for part in parts):
        propensities = _once(stacked("propensities"))
        propensities = propensities if len(propensities) <= sizes.propensities else None
    outline, exact = _thinned(stacked("outline"), sizes.values)
    sample = stacked("sample")
    return Survey(
        sizes=sizes,
        states=states,
        strata=strata,
        orders=orders,
        outline=outline,
        exact=exact and all(part.exact for part in parts),
        cells=summed(stacked("cells"), ["stratum", "arm"]),
        clusters=clusters,
        propensities=propensities,
        levels={code: _united(code, [p.levels[code] for p in parts]) for code in parts[0].levels},
        sample=sample.take(_drawn(sample, sizes)).reset_index(drop=True),
        checksums={number: own for part in parts for number, own in part.checksums.items()},
        account=_added([part.account for part in parts]),
        filled=sum((part.filled for part in parts), Counter()),
    )


def _added(accounts: list[Account]) -> Account:
    """The account of all their rows, with those of one kind summed."""
    kinds = list(accounts[0].kinds)
    labels = dict.fromkeys({"instrument", "treatment"}.intersection(kinds), object)
    tables = (pd.DataFrame(each.kinds | {"people": each.people}, copy=False) for each in accounts)
    table = summed(pd.concat(summed(each, kinds).astype(labels) for each in tables), kinds)
    return replace(
        max(accounts, key=lambda each: each.reading is not None),
        kinds={kind: table[kind].to_numpy() for kind in kinds},
        people=table["people"].to_numpy(),
        rows=sum((each.rows for each in accounts), Counter()),
        blame=sum((each.blame for each in accounts), Counter()),
        causes=sum((each.causes for each in accounts), Counter()),
    )


def summed(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The other columns, summed within the keys, in order of first appearance."""
    return rows.groupby(keys, dropna=False, observed=True, sort=False, as_index=False).sum()


def _once(labelled: Any) -> Any:
    return labelled[~labelled.index.duplicated()]


def _drawn(rows: pd.DataFrame, sizes: Sizes) -> np.ndarray:
    """The positions of the rows with the least ids in their arm."""
    ids, arm = rows["id"].to_numpy(), pd.factorize(rows["arm"])[0]
    drawn = np.ones(len(ids), dtype=bool)
    for z in np.flatnonzero(np.bincount(arm) > sizes.sample):
        own = ids[arm == z]
        drawn[arm == z] = own < np.partition(own, sizes.sample)[sizes.sample]
    return np.flatnonzero(drawn)


def _levels(value: Value) -> Value:
    if not value.is_factor:
        return replace(value, data=np.empty(0))
    return replace(value, data=np.asarray(pd.unique(value.data), dtype=object))


def _united(code: str, values: list[Value]) -> Value:
    """Text that is missing in a whole partition passes for numbers there."""
    factors = [value for value in values if value.data.dtype == object]
    if not factors:
        return values[0]
    levels = pd.unique(np.concatenate([value.data for value in factors]))
    if len(levels) > MOST_LEVELS:
        raise CLPError(
            f"Covariate {code!r} has over {MOST_LEVELS:,} levels, and each would become a column. "
            "Merge levels or leave it out; an identifier belongs in groups=."
        )
    return replace(factors[0], data=levels)


def _thinned(outline: pd.DataFrame, most: int) -> tuple[pd.DataFrame, bool]:
    """The outline with at most so many values, and whether those are all of them."""
    value = outline["value"].to_numpy(copy=True)
    seen = ~np.isnan(value)
    values, code = np.unique(value[seen], return_inverse=True)
    if len(values) > most:
        kept = _landmarks(np.bincount(code, outline["people"].to_numpy()[seen]) * 1.0, most)
        above = np.repeat(kept, np.diff(kept, prepend=-1))
        value[seen] = values[above[code]]
    return summed(outline.assign(value=value), ["state", "value"]), len(values) <= most


def _landmarks(people: Floats, most: int) -> np.ndarray:
    """Of rising values: the commonest with their neighbours, the tails, and some at even ranks."""
    common = np.argpartition(-people, most // 16)[: most // 16]
    common = common[people[common] > 1]
    rest = people.astype(float)
    rest[common] = 0.0
    below, tail = np.cumsum(rest), 0.5 ** np.arange(4, 30, 0.5)
    levels = np.concatenate([np.linspace(0, 1, most // 2), tail, 1 - tail])
    kept = [[0, len(people) - 1], np.searchsorted(below, levels * below[-1])]
    kept += [common - 1, common, common + 1]
    return np.unique(np.concatenate(kept).clip(0, len(people) - 1))


def restored(labels: Any, dtype: Any, what: str) -> Any:
    """Labels that were kept as objects, in their normalised form."""
    if dtype is not None:
        return pd.Categorical(labels, dtype=dtype)
    return columns.to_values(pd.Series(labels, dtype=object), what)
