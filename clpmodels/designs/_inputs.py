"""Columns that users hand to the helpers of the presets."""

from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Floats
from clpmodels.exceptions import CLPError


def numbers(values: Any, what: str) -> Floats:
    """Floats that are zero or more, with NaN where a value is missing."""
    array = np.asarray(values)
    try:
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its dtype is {array.dtype}")
        if array.dtype.kind == "O":
            array = np.where(pd.isna(array), np.nan, array)
        array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise CLPError(f"{what} must hold numbers ({error}). Convert it first.") from error
    if len(bad := array[np.isinf(array) | (array < 0)]):
        raise CLPError(
            f"{what} has {len(bad):,} negative or infinite values, such as {bad[0]:g}. Correct "
            "them, or set them to missing."
        )
    return array


def aligned(columns: dict[str, Any]) -> dict[str, pd.Series]:
    """Series, arrays and scalars on one index: that of the first Series, if there is one."""
    indexes = [c.index for c in columns.values() if isinstance(c, pd.Series)]
    lengths = [len(c) for c in columns.values() if np.ndim(c)]
    index = indexes[0] if indexes else pd.RangeIndex(lengths[0] if lengths else 1)
    series = {}
    for name, column in columns.items():
        if isinstance(column, pd.Series) and not column.index.equals(index):
            if not (column.index.is_unique and index.isin(column.index).all()):
                raise CLPError(
                    f"The index of {name} does not match the others. Take all from one frame."
                )
            column = column.reindex(index)
        if np.ndim(column) and np.shape(column) != (len(index),):
            raise CLPError(f"{name} has shape {np.shape(column)}. Give {len(index):,} values.")
        series[name] = column if isinstance(column, pd.Series) else pd.Series(column, index)
    return series
