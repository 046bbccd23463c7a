"""A pandas index, taken apart into arrays, labels and simpler indexes, and put together again."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from clpmodels.storage.scalars import zone_name


def to_parts(index: pd.Index) -> tuple[Any, ...]:
    """The names, the form, and then what that form is built from."""
    return tuple(index.names), *_parts(index)


def _parts(index: pd.Index) -> tuple[Any, ...]:
    if isinstance(index, pd.RangeIndex):
        return "range", index.start, index.stop, index.step
    if isinstance(index, pd.MultiIndex):
        # The levels may still list rows that were dropped, whose labels have no place in the file.
        used = index.remove_unused_levels()
        return "multi", tuple(used.levels), tuple(np.asarray(codes) for codes in used.codes)
    if isinstance(index, pd.CategoricalIndex):
        return "categorical", index.codes, index.categories, index.ordered
    if isinstance(index, pd.IntervalIndex):
        return "interval", index.left, index.right, index.closed
    if isinstance(index, pd.PeriodIndex):
        return "period", index.array.asi8, index.freqstr
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return "zoned", index.tz_convert(None).to_numpy(), zone_name(index.tz)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind != "O":
        return "array", index.to_numpy()
    return "labels", tuple(index), str(index.dtype)


def from_parts(parts: tuple[Any, ...]) -> pd.Index:
    names, *rest = parts
    return _built(rest).set_names(list(names))


def _built(parts: list[Any]) -> pd.Index:
    match parts:
        case "range", start, stop, step:
            return pd.RangeIndex(start, stop, step)
        case "multi", levels, codes:
            return pd.MultiIndex(levels, codes)
        case "categorical", codes, categories, ordered:
            return pd.CategoricalIndex(pd.Categorical.from_codes(codes, categories, ordered))
        case "interval", left, right, closed:
            return pd.IntervalIndex.from_arrays(left, right, closed)
        case "period", ordinals, frequency:
            return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency)
        case "zoned", instants, zone:
            return pd.DatetimeIndex(instants, tz="UTC").tz_convert(zone)
        case "array", values:
            return pd.Index(values)
        case "labels", labels, dtype:
            index = pd.Index(list(labels), dtype=object, tupleize_cols=False)
            # The reader may lack the library behind a dtype. The labels are the same without it.
            with suppress(ImportError, NameError, NotImplementedError, TypeError):
                return index if dtype == "object" else pd.Index(list(labels), dtype=dtype)
            return index
    raise ValueError(f"unknown form of index {parts[0]!r}")
