"""Tables and columns from any library as pandas."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from clpmodels.exceptions import CLPError

# From here on, float64 cannot tell one whole number from the next.
EXACT_LIMIT = 2**53

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def is_table(value: object) -> bool:
    """Whether `value` is a data frame of some library, or a mapping of columns."""
    if isinstance(value, pd.DataFrame | Mapping):
        return True
    if isinstance(value, np.ndarray):
        return value.dtype.names is not None
    names = ("DataFrame", "LazyFrame", "Table", "RecordBatch")
    return _library(value) in ("polars", "pyarrow") and type(value).__name__ in names


def to_frame(data: Any) -> pd.DataFrame:
    """`data` as a pandas frame that the user's later edits do not reach."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not _COPY_ON_WRITE)
    if not is_table(data):
        raise CLPError(
            "data must be a pandas or polars data frame, or a dict of columns; "
            f"got {type(data).__name__}."
        )
    if _library(data) == "pyarrow":
        return data.to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)
    if _library(data) == "polars":
        columns = data.lazy().collect().get_columns()
        return pd.DataFrame({c.name: _from_polars(c) for c in columns}, copy=False)
    if isinstance(data, np.ndarray):
        data = {name: data[name] for name in data.dtype.names or ()}
    if sheets := [name for name, v in data.items() if is_table(v) and np.shape(v)[1:] != (1,)]:
        raise CLPError(
            "data holds several tables, as when all the sheets of a workbook are read. Pass one, "
            f"such as data[{sheets[0]!r}]."
        )
    series = {name: to_series(values, f"Column {name!r}") for name, values in data.items()}
    lengths = {len(column): name for name, column in series.items()}
    if len(lengths) > 1:
        found = ", ".join(f"{name!r} has {length:,}" for length, name in lengths.items())
        raise CLPError(f"The columns of data must have the same length, but {found}.")
    indexes = [values.index for values in data.values() if isinstance(values, pd.Series)]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise CLPError("The Series in data have different indexes. Join them in one data frame.")
    frame = pd.DataFrame({name: s.reset_index(drop=True) for name, s in series.items()})
    return frame.set_axis(indexes[0]) if indexes else frame


def to_series(values: Any, what: str) -> pd.Series:
    """One column of values as a Series, with no loss of whole numbers or missing values."""
    if isinstance(values, pd.Series):
        return values
    if is_table(values):
        frame = to_frame(values)
        if frame.shape[1] != 1:
            raise CLPError(f"{what} must be one column, but has {frame.shape[1]}.")
        return frame.iloc[:, 0]
    if _library(values) == "polars" and hasattr(values, "null_count"):
        return _from_polars(values)
    if _library(values) == "pyarrow":
        return values.to_pandas(integer_object_nulls=True)
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    if isinstance(values, list | tuple | range):
        series = pd.Series(values)
        rounded = series.dtype.kind == "f" and (series.abs() >= EXACT_LIMIT).any()
        return pd.Series(values, dtype=object) if rounded else series
    array = values if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        got = f"shape {array.shape}" if array.ndim else repr(values)
        raise CLPError(f"{what} must be one column, with a value for each row; got {got}.")
    return pd.Series(array.astype(array.dtype.newbyteorder("="), copy=False))


def _from_polars(column: Any) -> pd.Series:
    # Polars' own to_pandas needs pyarrow.
    kind = str(column.dtype).partition("(")[0]
    if kind == "Enum":
        levels = column.dtype.categories.to_list()
        values = pd.Categorical(column.to_list(), levels, ordered=True)
    elif column.dtype.is_integer() and not kind.endswith("128"):
        values = column.fill_null(0).to_numpy()
        if column.null_count():
            values = pd.arrays.IntegerArray(values, column.is_null().to_numpy())
    elif column.dtype.is_float() or kind in ("Boolean", "Date", "Datetime", "Duration"):
        values = column.to_numpy()
    else:
        values = pd.Series(column.to_list(), dtype=object)
    return pd.Series(values, name=column.name or None, copy=False)
