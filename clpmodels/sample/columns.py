"""One column, whatever its dtype, as numbers or as labels."""

import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.exceptions import CLPError, listing, warn
from clpmodels.labels import plain
from clpmodels.sample.frames import EXACT_LIMIT
from clpmodels.sample.text import NUMBER_TYPES, is_blank, refuse_text_numbers, yes_no

STATA_CODES = "Recode it, or read a Stata file with convert_categoricals=False to get its codes."

_DATE_TYPES = (datetime.date, datetime.time, datetime.timedelta, pd.Period)


def normalise(column: pd.Series, what: str) -> pd.Series:
    """Numbers and booleans as float64 and all else as a categorical, with a fresh index.

    An ordered categorical keeps its order and its unused categories. Blank text is missing.
    """
    column = _decoded(column)
    if column.dtype.kind == "c":
        raise CLPError(f"{what} holds complex numbers. Pass real ones.")
    if column.dtype.kind in "biuf":
        values = to_floats(column)
        if column.dtype.kind in "iu" and (np.abs(values) >= EXACT_LIMIT).any():
            _check_distinct(column.nunique(), values, what)
        return pd.Series(values, name=column.name, copy=False)
    ordered = is_ordered(column)
    codes, labels = factorize(column, what, keep_unused=ordered)
    if all(isinstance(label, NUMBER_TYPES) for label in labels):
        values = np.array(labels, dtype=float)
        if isinstance(column.dtype, pd.CategoricalDtype) and len(labels):
            values = _shortest(values, column.dtype.categories.dtype)
        if (np.abs(values) >= EXACT_LIMIT).any():
            _check_distinct(len(labels), values, what)
        if not ordered:
            return pd.Series(np.append(values, np.nan)[codes], name=column.name)
        labels = [plain(value) for value in values]
    elif not ordered:
        codes, labels = sort_levels(codes, labels)
    return categorical(codes, labels, ordered).rename(column.name)


def _check_distinct(count: int, values: Floats, what: str) -> None:
    if pd.Series(values).nunique() < count:
        raise CLPError(
            f"{what} holds whole numbers too large to tell apart in floating point. "
            "If they are labels, convert them with .astype(str)."
        )


def _decoded(column: pd.Series) -> pd.Series:
    """A sparse column as a dense one, and Arrow's dictionary as a categorical."""
    if isinstance(column.dtype, pd.SparseDtype):
        return pd.Series(np.asarray(column), column.index, name=column.name)
    if isinstance(column.dtype, pd.ArrowDtype) and hasattr(column.dtype.pyarrow_dtype, "ordered"):
        return column.array.__arrow_array__().to_pandas().rename(column.name)
    return column


def is_categorical(column: pd.Series) -> bool:
    """Whether the column is a pandas categorical or its Arrow counterpart."""
    arrow = getattr(column.dtype, "pyarrow_dtype", None)
    return isinstance(column.dtype, pd.CategoricalDtype) or hasattr(arrow, "ordered")


def is_ordered(column: pd.Series) -> bool:
    """Whether the column is an ordered pandas categorical."""
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.dtype.ordered)


def is_plain(column: pd.Series | None) -> bool:
    """Whether a stored column is numeric, and so needs nothing from patsy."""
    return column is not None and column.dtype.kind in "biuf"


def plain_values(column: pd.Series) -> Any:
    """A numeric column as an array, not copied unless its dtype is pandas' or Arrow's."""
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    return column.to_numpy(dtype=float, na_value=np.nan)


def to_floats(column: pd.Series) -> Floats:
    """A column of numeric dtype as float64, with float32's 0.1 read as 0.1."""
    column = _decoded(column)
    values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    return _shortest(values, getattr(column.dtype, "numpy_dtype", column.dtype))


def _shortest(values: Floats, stored: Any) -> Floats:
    """The shortest decimals that round to `values` in the dtype they were stored in.

    Going through text, by .astype(str), takes eight times as long.
    """
    if stored.kind != "f" or stored.itemsize >= 8:
        return values
    values = values.copy()
    # Powers of ten are exact up to 1e22, which is too few for the tiniest values.
    todo = np.flatnonzero((values != np.rint(values)) & (np.abs(values) > 1e-13))
    for digits in range(np.finfo(stored).precision, 10):
        wide = values[todo]
        scale = 10.0 ** np.maximum(digits - 1 - np.floor(np.log10(np.abs(wide))), 0)
        short = np.rint(wide * scale) / scale
        found = short.astype(stored) == wide
        values[todo[found]] = short[found]
        todo = todo[~found]
    return values


def factorize(column: pd.Series, what: str, keep_unused: bool = False) -> tuple[Ints, list[Any]]:
    """Codes in order of first appearance, -1 where missing, and the labels they stand for."""
    if keep_unused:
        codes, uniques = column.cat.codes.to_numpy(), column.cat.categories
    else:
        try:
            codes, uniques = pd.factorize(_decoded(column))
        except (TypeError, NotImplementedError):
            _refuse_stata_codes(column, what)
            raise CLPError(
                f"{what} holds lists or other containers. Use numbers, text or tuples."
            ) from None
    labels = [plain(label) for label in uniques.tolist()]
    _refuse_stata_codes(labels, what)
    present = [i for i, label in enumerate(labels) if not is_blank(label)]
    return _reorder(codes, labels, present)


def _refuse_stata_codes(values: Iterable[Any], what: str) -> None:
    if codes := {str(value) for value in values if type(value).__name__ == "StataMissingValue"}:
        raise CLPError(
            f"{what} holds Stata's missing codes {listing(sorted(codes))}. Read the file with "
            "convert_missing=False, which makes them NaN."
        ) from None


def _reorder(codes: Ints, labels: list[Any], order: list[int]) -> tuple[Ints, list[Any]]:
    # The spare last entry is where the missing code, -1, lands.
    recode = np.full(len(labels) + 1, -1)
    recode[order] = np.arange(len(order))
    return recode[codes], [labels[i] for i in order]


def sort_levels(codes: Ints, labels: list[Any]) -> tuple[Ints, list[Any]]:
    """Put labels in an order that depends neither on the dtype nor on the order of the rows."""
    try:
        order = sorted(range(len(labels)), key=labels.__getitem__)
    except TypeError:
        order = sorted(range(len(labels)), key=lambda i: repr(labels[i]))
    return _reorder(codes, labels, order)


def categorical(codes: Ints, labels: list[Any], ordered: bool = False) -> pd.Series:
    """A categorical Series. Tuples stay labels and do not become a MultiIndex."""
    levels = pd.Index(labels, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=ordered))


def used_labels(column: pd.Series) -> list[Any]:
    """The labels that occur in a normalised categorical column."""
    codes = column.cat.codes.to_numpy()
    counts = np.bincount(codes[codes >= 0], minlength=len(column.cat.categories))
    return column.cat.categories[counts > 0].tolist()


def holds_dates(labels: Iterable[object]) -> bool:
    """Whether any label is a date, a time or a duration."""
    return any(isinstance(label, _DATE_TYPES) for label in labels)


def to_flag(column: pd.Series) -> pd.Series:
    """A normalised column as zeros and ones if its labels say no and yes, and else as it is."""
    if not is_categorical(column) or (answers := yes_no(labels := used_labels(column))) is None:
        return column
    return column.astype(object).map(dict(zip(labels, answers, strict=True))).astype(float)


def to_numbers(column: pd.Series, what: str, finite: bool = True) -> Floats:
    """A column that must hold numbers, as float64 with NaN where it is missing."""
    column = normalise(column, what)
    if is_categorical(column):
        labels = used_labels(column)
        refuse_text_numbers(labels, what)
        wrong = [label for label in labels if not isinstance(label, NUMBER_TYPES)]
        if wrong:
            remedy = STATA_CODES if is_ordered(column) else "Recode it."
            raise CLPError(f"{what} must hold numbers, but holds {listing(wrong, 4)}. {remedy}")
        column = column.astype(object)
    values = column.to_numpy(dtype=float)
    refuse_infinite(np.isinf(values) & finite, what)
    return values


def refuse_infinite(infinite: Bools, what: str) -> None:
    """Raise if any row is marked."""
    if infinite.any():
        raise CLPError(
            f"{what} is infinite in {count_rows(infinite)}, as from a division by zero or the "
            "log of zero. Correct these values, or set them to NaN to treat them as missing."
        )


def count_rows(marked: Bools) -> str:
    """The number of marked rows, as in "1 row" or "1,200 rows"."""
    count = np.count_nonzero(marked)
    return f"{count:,} row{'' if count == 1 else 's'}"


def to_codes(column: pd.Series, what: str) -> Ints:
    """Identifiers as codes, -1 where missing. Whole numbers never pass through floats."""
    column = _decoded(column)
    if column.dtype.kind == "f":
        values = column.to_numpy(dtype=float, na_value=np.nan)
        refuse_infinite(np.isinf(values), what)
        stored = getattr(column.dtype, "numpy_dtype", column.dtype)
        if (np.abs(values) >= 2.0 ** (np.finfo(stored).nmant + 1)).any():
            warn(
                f"{what} holds identifiers too long for {stored}, so different ones may have "
                "been rounded to the same value. Load them as integers or as text."
            )
        return pd.factorize(values)[0]
    if column.dtype.kind in "biu":
        return pd.factorize(column)[0]
    codes, labels = factorize(column, what)
    seen: dict[str, object] = {}
    for label in labels:
        twin = seen.setdefault(str(label).strip(), label)
        if twin is not label:
            raise CLPError(
                f"{what} holds both {twin!r} and {label!r}. If they are the same, clean the "
                "column with .astype('string').str.strip(); if not, rename one."
            )
    return codes


def widen(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its numbers as int64 or float64, so that arithmetic does not overflow."""
    frame = frame.copy(deep=False)
    for j, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "iuf" or dtype in (np.dtype(np.int64), np.dtype(np.float64)):
            continue
        column = frame.iloc[:, j]
        if dtype.kind == "f" or column.isna().any() or (column.astype(float) >= 2.0**63).any():
            frame.isetitem(j, to_floats(column))
        else:
            frame.isetitem(j, column.to_numpy(dtype=np.int64))
    return frame
