"""What users give the presets and their helpers: limits, and columns of numbers."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Floats
from clpmodels.exceptions import CLPError, listing
from clpmodels.labels import is_numeric
from clpmodels.outcomes.seen import Seen

Limits = tuple[float, float]


def read_direction(name: str, value: Any) -> int:
    """1 for increasing, -1 for decreasing and 0 for None."""
    signs = {"increasing": 1, "decreasing": -1, None: 0}
    if not isinstance(value, Hashable) or value not in signs:
        raise CLPError(f"{name}={value!r} is unknown. Use 'increasing', 'decreasing' or None.")
    return signs[value]


def stated_way(seen: Seen, values: Floats) -> tuple[int, tuple[str, ...]]:
    """1 if larger numbers are better, or -1 and a note if the stated order says the opposite."""
    used = set(values.tolist()) if seen.order else set()
    order = [level for level in seen.order if level in used]
    if order == sorted(order):
        return 1, ()
    if order != sorted(order, reverse=True):
        raise CLPError(
            f"The stated order of {seen.name!r}, {listing(order)}, neither rises nor falls, so "
            "mtr=, mts= and miv= give its mean no direction. Sort the categories, or recode the "
            "outcome so that its numbers follow their order."
        )
    return -1, (
        f"The outcome is ranked in the stated order, from worst to best: {listing(order)}. So "
        "'increasing' means toward smaller numbers. Means, and the assumptions as printed, use "
        "the numbers themselves.",
    )


def read_limits(limits: Any) -> Limits | None:
    """Checked limits. Either may be infinite."""
    if limits is None:
        return None
    try:
        low, high = (float(limit) for limit in limits)
    except (TypeError, ValueError):
        low = high = np.nan
    if isinstance(limits, str) or not low < high:
        raise CLPError(
            f"limits={limits!r} is not a range. Give (least, greatest), the values between which "
            "the outcome must lie, or leave it out for the sample's."
        )
    return low, high


def seen_numbers(seen: Seen, preset: str) -> Floats:
    """Every seen value of an outcome that must be numeric. Before any data, 0 and 1."""
    labels = seen.unordered or (seen.outcome if isinstance(seen.outcome, tuple) else ())
    if labels and not is_numeric(labels):
        raise CLPError(
            f"{preset} bounds means, so it needs a numeric outcome, but {seen.name!r} holds "
            f"{listing(labels, 5)}. Recode it as numbers."
        )
    return np.array([0.0, 1.0] if seen.outcome is None else seen.outcome, dtype=float)


def range_of(limits: Limits | None, seen: Seen, preset: str) -> tuple[Limits, tuple[str, ...]]:
    """The stated limits, checked against the data, or else the sample's and a note to say so."""
    values = seen_numbers(seen, preset)
    low, high = float(values.min()), float(values.max())
    if limits is None:
        if np.isin(values, (0, 1)).all():
            return (0.0, 1.0), ("The outcome is taken to lie in the sample's range, 0 to 1.",)
        if low == high:
            raise CLPError(
                f"Column {seen.name!r} holds only {low:.6g}, which shows no range. Give limits=."
            )
        return (low, high), (
            f"The outcome is taken to lie in the sample's range, {low:.6g} to {high:.6g}, as if "
            "that were known. Give limits= if it can lie beyond.",
        )
    # A limit that was typed in decimals may miss a single-precision value by rounding.
    slack = 1e-7 * max(abs(low), abs(high))
    if seen.outcome is not None and (low < limits[0] - slack or high > limits[1] + slack):
        raise CLPError(
            f"Column {seen.name!r} runs from {low:.6g} to {high:.6g}, beyond "
            f"limits=({limits[0]:g}, {limits[1]:g}). Widen them, or set missing codes to NaN."
        )
    if seen.outcome is None:
        return limits, ()
    return (min(limits[0], low), max(limits[1], high)), ()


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
