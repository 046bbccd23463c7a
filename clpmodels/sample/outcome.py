"""The left side of a formula as one column of numbers, labels or tuples."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Bools
from clpmodels.exceptions import CLPError, listing
from clpmodels.labels import is_numeric, locate, plain
from clpmodels.sample import columns
from clpmodels.sample.covariates import given_levels
from clpmodels.sample.expressions import Value
from clpmodels.sample.text import refuse_text_numbers
from clpmodels.sample.units import collapse


def assemble(values: dict[str, Value], selected: Bools) -> tuple[pd.Series, ...]:
    """Each part on all kept rows, from the value of its expression on the selected ones."""
    at, rows = np.flatnonzero(selected), pd.RangeIndex(len(selected))
    parts = ((code, _part(value, f"The outcome {code!r}")) for code, value in values.items())
    return tuple(part.set_axis(at).reindex(rows).rename(code) for code, part in parts)


def _part(value: Value, what: str) -> pd.Series:
    columns.refuse_infinite(value.infinite, what)
    data = value.data
    if data.ndim == 2:
        if data.shape[1] != 1:
            raise CLPError(f"{what} has {data.shape[1]} columns. Join the parts of a state with +.")
        data = pd.Series(data[:, 0])
    elif value.levels is not None:
        data = columns.categorical(*given_levels(value, what), ordered=True)
    data = columns.normalise(data, what)
    if columns.is_categorical(data) and columns.holds_dates(data.cat.categories):
        raise CLPError(f"{what} holds dates or times. Convert it to numbers or labels.")
    return data


def joint(parts: Sequence[pd.Series]) -> pd.Series:
    """The one part, or the tuples of several. They are missing where a part is."""
    if len(parts) == 1:
        return parts[0]
    seen = [part[parts[0].notna()] for part in parts]
    codes, first = collapse(np.empty((len(seen[0]), 0)), *(pd.factorize(part)[0] for part in seen))
    states = zip(*(part.take(first).tolist() for part in seen), strict=True)
    tuples = columns.categorical(*columns.sort_levels(codes, [plain(s) for s in states]))
    return tuples.set_axis(seen[0].index).reindex(parts[0].index)


def coded(part: pd.Series, values: Sequence[Any], remedy: str) -> tuple[pd.Series, str | None]:
    """A column as these `values`, and a note if its own labels stand for them in their order."""
    codes, labels = pd.factorize(part, sort=True)
    where, note = locate(labels, values), None
    ranked = columns.is_ordered(part) and len(labels) == len(values) and not is_numeric(labels)
    if ranked and is_numeric(values):
        where = list(range(len(values)))
        note = f"In {part.name!r}, {listing(labels)} count as {listing(values)}."
    if -1 in where:
        refuse_text_numbers(list(labels), f"Column {part.name!r}")
        raise CLPError(
            f"Column {part.name!r} holds {listing(map(plain, labels), 6)}, but the design's values "
            f"for it are {listing(values)}. {remedy}"
        )
    return columns.categorical(np.array(where)[codes], list(values), True).rename(part.name), note
