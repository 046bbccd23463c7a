"""The left side of a formula as one column of numbers, labels or tuples."""

import numpy as np
import pandas as pd

from clpmodels._typing import Bools
from clpmodels.exceptions import CLPError
from clpmodels.labels import plain
from clpmodels.sample import columns
from clpmodels.sample.covariates import given_levels
from clpmodels.sample.expressions import Value
from clpmodels.sample.units import collapse


def assemble(values: dict[str, Value], selected: Bools, name: str) -> pd.Series:
    """The outcome on all kept rows, from the value of each expression on the selected ones."""
    parts = [_part(value, f"The outcome {code!r}") for code, value in values.items()]
    outcome = parts[0] if len(parts) == 1 else _tuples(parts)
    outcome = outcome.set_axis(np.flatnonzero(selected)).reindex(pd.RangeIndex(len(selected)))
    return outcome.rename(name)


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


def _tuples(parts: list[pd.Series]) -> pd.Series:
    keys = [pd.factorize(part)[0] for part in parts]
    codes, first = collapse(np.empty((len(parts[0]), 0)), *keys)
    states = zip(*(part.take(first).tolist() for part in parts), strict=True)
    return columns.categorical(*columns.sort_levels(codes, [plain(s) for s in states]))
