"""One column, whatever its dtype, as numbers or as labels.

A column is *normalised* once it is float64 with NaN for its gaps, or a categorical of plain
labels. All later steps see only these two forms, as a Series or as its bare values.
"""

import datetime
import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.exceptions import CLPError, listing, warn
from clpmodels.labels import plain

#: An array of numbers or a pandas Categorical.
Values = Any

# From here on, float64 cannot tell one whole number from the next.
EXACT_LIMIT = 2**53
_NUMBER_TYPES = (Real, Decimal, np.bool_)
_DATE_TYPES = (datetime.date, datetime.time, datetime.timedelta, pd.Period)


# ---- Any dtype as one of the two forms


def normalise(column: pd.Series, what: str) -> pd.Series:
    """The column's `to_values`, with its name and a fresh index."""
    return pd.Series(to_values(column, what), name=column.name, copy=False)


def to_values(column: pd.Series | Values, what: str) -> Values:
    """Numbers and booleans as float64, and all else as a categorical.

    An ordered categorical keeps its order and its unused categories. Blank text is missing.
    """
    column = _decoded(column)
    if column.dtype.kind == "c":
        raise CLPError(f"{what} holds complex numbers. Pass real ones.")
    if column.dtype.kind in "biuf":
        values = _shortest(np.asarray(as_stored(column), dtype=float), column.dtype)
        if column.dtype.kind in "iu":
            _check_distinct(values, column, what)
        return values
    ordered = is_ordered(column)
    codes, labels = factorize(column, what, keep_unused=ordered)
    if not all(isinstance(label, _NUMBER_TYPES) for label in labels):
        return categorical(codes, labels, True) if ordered else sorted_categorical(codes, labels)
    stored = column.dtype.categories.dtype if is_categorical(column) else column.dtype
    values = _shortest(np.array(labels, dtype=float), stored)
    _check_distinct(values, labels, what)
    if ordered:
        return categorical(codes, [plain(value) for value in values], True)
    return np.append(values, np.nan)[codes]


def _check_distinct(values: Floats, exact: Any, what: str) -> None:
    large = (np.abs(values) >= EXACT_LIMIT).any()
    if large and pd.Series(values).nunique() < pd.Series(exact, dtype=object).nunique():
        raise CLPError(
            f"{what} holds whole numbers too large to tell apart in floating point. "
            "If they are labels, convert them with .astype(str)."
        )


def _decoded(column: Any) -> Any:
    """A sparse column as a dense one, and Arrow's dictionary as a categorical."""
    if isinstance(column.dtype, pd.SparseDtype):
        return np.asarray(column)
    if isinstance(column.dtype, pd.ArrowDtype) and is_categorical(column):
        import pyarrow

        return pyarrow.array(column).to_pandas()
    return column


def is_categorical(column: pd.Series | Values) -> bool:
    """Whether the column is a pandas categorical or its Arrow counterpart."""
    arrow = getattr(column.dtype, "pyarrow_dtype", None)
    return isinstance(column.dtype, pd.CategoricalDtype) or hasattr(arrow, "ordered")


def is_ordered(column: pd.Series | Values) -> bool:
    """Whether the column is an ordered pandas categorical."""
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.dtype.ordered)


def as_stored(column: Any) -> np.ndarray:
    """A numeric column as an array, not copied unless its dtype is pandas' or Arrow's."""
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy() if isinstance(column, pd.Series) else column
    return column.to_numpy(dtype=float, na_value=np.nan)


def _shortest(values: Floats, dtype: Any) -> Floats:
    """The shortest decimals that round to `values` in their `dtype`: float32's 0.1 is read as 0.1.

    Going through text, by .astype(str), is much slower.
    """
    stored = getattr(dtype, "numpy_dtype", dtype)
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


def widen(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its numbers as int64 or float64, so that arithmetic does not overflow."""
    frame = frame.copy(deep=False)
    for j, dtype in enumerate(frame.dtypes):
        if dtype.kind in "iuf" and dtype not in (np.dtype(np.int64), np.dtype(np.float64)):
            column = _decoded(frame.iloc[:, j])
            floats = _shortest(as_stored(column).astype(float), column.dtype)
            whole = dtype.kind != "f" and (floats < 2.0**63).all()  # a gap fails this too
            frame.isetitem(j, np.asarray(column, dtype=np.int64) if whole else floats)
    return frame


# ---- Labels


def factorize(column: Any, what: str, keep_unused: bool = False) -> tuple[Ints, list[Any]]:
    """Codes in order of first appearance, -1 where missing, and the labels they stand for.

    With `keep_unused`, they are the codes of a categorical's own categories.
    """
    if keep_unused:
        codes, uniques = pd.Categorical(column).codes, column.dtype.categories
    else:
        try:
            codes, uniques = pd.factorize(column)
        except (TypeError, NotImplementedError):
            _refuse_stata_codes(column, what)
            raise CLPError(
                f"{what} holds lists or other containers. Use numbers, text or tuples."
            ) from None
    labels = [plain(label) for label in uniques.tolist()]
    _refuse_stata_codes(labels, what)
    return _reorder(codes, labels, [i for i, label in enumerate(labels) if not _is_blank(label)])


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


def categorical(codes: Ints, labels: list[Any], ordered: bool = False) -> pd.Categorical:
    """The labels that the codes stand for. Tuples stay labels and do not become a MultiIndex."""
    return pd.Categorical.from_codes(codes, pd.Index(labels, tupleize_cols=False), ordered=ordered)


def sorted_categorical(codes: Ints, labels: list[Any]) -> pd.Categorical:
    """The same, for labels that have no order of their own."""
    return categorical(*sort_levels(codes, labels))


def used_labels(column: pd.Series | Values) -> list[Any]:
    """The labels that occur in a normalised column, in order. Numbers have none."""
    if not is_categorical(column):
        return []
    codes, labels = pd.Categorical(column).codes, column.dtype.categories
    return labels[np.bincount(codes[codes >= 0], minlength=len(labels)) > 0].tolist()


def holds_dates(labels: Iterable[object]) -> bool:
    """Whether any label is a date, a time or a duration."""
    return any(isinstance(label, _DATE_TYPES) for label in labels)


# ---- What a column must hold


def to_labels(column: pd.Series | Values, what: str) -> Values:
    """A column of states or arms: finite numbers, or labels that are not dates."""
    values = to_values(column, what)
    if not is_categorical(values):
        refuse_infinite(np.isinf(values), what)
    elif holds_dates(values.categories):
        raise CLPError(f"{what} holds dates or times. Convert it to numbers or labels.")
    return values


def to_flag(values: pd.Series | Values) -> Values:
    """Normalised values as zeros and ones if their labels say no and yes, and else as they are."""
    if not is_categorical(values) or (answers := yes_no(used_labels(values))) is None:
        return values
    return np.append(answers, np.nan)[pd.factorize(values, sort=True)[0]]


def to_numbers(column: pd.Series | Values, what: str, finite: bool = True) -> Floats:
    """A column that must hold numbers, as float64 with NaN where it is missing."""
    values = to_values(column, what)
    refuse_text_numbers(labels := used_labels(values), what)
    if wrong := [label for label in labels if not isinstance(label, _NUMBER_TYPES)]:
        stata = ", or read a Stata file with convert_categoricals=False to get its codes"
        raise CLPError(
            f"{what} must hold numbers, but holds {listing(wrong, 4)}. "
            f"Recode it{stata if is_ordered(values) else ''}."
        )
    numbers = numbers_among(values)
    refuse_infinite(np.isinf(numbers) & finite, what)
    return numbers


def numbers_among(values: Values) -> Floats:
    """The numbers among normalised values, with NaN for other labels."""
    if not is_categorical(values):
        return values
    numbers = [v if isinstance(v, _NUMBER_TYPES) else np.nan for v in values.categories.tolist()]
    return np.array([*numbers, np.nan], dtype=float)[values.codes]


def to_codes(column: pd.Series, what: str) -> Ints:
    """Identifiers as codes, -1 where missing. Whole numbers never pass through floats."""
    column = _decoded(column)
    if column.dtype.kind in "biu":
        return pd.factorize(column)[0]
    if column.dtype.kind == "f":
        values = as_stored(column).astype(float)
        refuse_infinite(np.isinf(values), what)
        stored = getattr(column.dtype, "numpy_dtype", column.dtype)
        if (np.abs(values) >= 2.0 ** (np.finfo(stored).nmant + 1)).any():
            warn(
                f"{what} holds identifiers too long for {stored}, so different ones may have "
                "been rounded to the same value. Load them as integers or as text."
            )
        return pd.factorize(values)[0]
    codes, labels = factorize(column, what)
    if twins := alike(labels, lambda label: str(label).strip()):
        raise CLPError(
            f"{what} holds both {twins[0]!r} and {twins[1]!r}. If they are the same, clean the "
            "column with .astype('string').str.strip(); if not, rename one."
        )
    return codes


def alike(labels: Iterable[Any], spelling: Callable[[Any], str]) -> tuple[Any, Any] | None:
    """The first two of these distinct labels that have the same `spelling`."""
    seen: dict[str, Any] = {}
    pairs = ((seen.setdefault(spelling(label), label), label) for label in labels)
    return next(((first, second) for first, second in pairs if first is not second), None)


def refuse_infinite(infinite: Bools, what: str) -> None:
    """Raise if any row is marked."""
    if infinite.any():
        raise CLPError(
            f"{what} is infinite in {count_rows(infinite)}, as from a division by zero or the "
            "log of zero. Correct these values, or set them to NaN to treat them as missing."
        )


def count_rows(rows: Bools | int) -> str:
    """A number of rows, or that of the marked ones, as in "1 row" or "1,200 rows"."""
    count = np.sum(rows)
    return f"{count:,} row{'' if count == 1 else 's'}"


# ---- Text that stands for a number, for yes or no, or for nothing

_SIGN = r"[-+\u2212\u2013]?"
_MONEY = r"(?:[A-Z]{0,2}[$€£¥₹]|USD|EUR|GBP|CHF)?"
_NUMBER = re.compile(
    rf"['(]?{_SIGN}\s*{_MONEY}\s*{_SIGN}(?:\d(?:[\d.,'\u2019]|\s(?=\d))*|[.,]\d+)"
    rf"(?:[eE][-+]?\d+)?\s*%?{_MONEY}[-)]?"
)
_PLAIN = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
_PLACEHOLDER = re.compile(
    r"[-.?*\u2013\u2014]+|\.[a-z]|#.*|<?n[./]?a\.?>?|nan|null|none|missing|[-+]?inf", re.IGNORECASE
)
# Stata's numlabel and many surveys put the code before the label, as in "1. Yes".
_CODE_BEFORE = re.compile(r"^[\[(]?-?\d+[\]).:\s=-]+(?=[^\W\d])")
_ANSWERS = {"no": 0, "n": 0, "false": 0, "0": 0, "yes": 1, "y": 1, "true": 1, "1": 1}


def _is_blank(label: object) -> bool:
    """Whether a label, or a part of it, is missing or only spaces."""
    if isinstance(label, str | bytes):
        return not label.strip()
    if isinstance(label, tuple):
        return any(_is_blank(part) for part in label)
    return pd.isna(label) is True


def bare(label: str) -> str:
    """A label in lower case, without outer spaces, brackets or a code before it.

    >>> bare(" 98. Refused"), bare("(Refused)")
    ('refused', 'refused')
    """
    return _CODE_BEFORE.sub("", label.strip()).strip("()[] ").casefold()


def yes_no(labels: Iterable[Any]) -> list[int] | None:
    """One for each label that says yes and zero for each that says no, if they all do.

    >>> yes_no(["1. Yes", "2. No"]), yes_no([0, "TRUE"]), yes_no(["No", "Maybe"])
    ([1, 0], [0, 1], None)
    """
    words = [bare(str(plain(label))) for label in labels]
    return [_ANSWERS[word] for word in words] if set(words) <= set(_ANSWERS) else None


def _spells_number(label: object) -> bool:
    if isinstance(label, bytes):
        label = label.decode("latin-1")
    if isinstance(label, str):
        return _NUMBER.fullmatch(label.strip()) is not None
    return isinstance(label, _NUMBER_TYPES)


def looks_numeric(labels: Iterable[object]) -> bool:
    """Whether labels are numbers stored as text, or numbers with stray text among them.

    >>> looks_numeric(["1,5", "$1,200", " 12"]), looks_numeric([3, 4, "n/a"])
    (True, True)
    >>> looks_numeric(["0n", "1p"]), looks_numeric(["1", "2", "3+"]), looks_numeric([1, 2])
    (False, False, False)
    """
    distinct = [label for label in dict.fromkeys(labels) if not _is_blank(label)]
    if not any(isinstance(label, str | bytes) for label in distinct):
        return False
    others = [label for label in distinct if not _spells_number(label)]
    count = len(distinct) - len(others)
    # With ten different numbers in the majority, the other entries are strays and not levels.
    if count >= 10 and count > 2 * len(others):
        return True
    return count > 0 and all(_PLACEHOLDER.fullmatch(str(label).strip()) for label in others)


def refuse_text_numbers(labels: list[Any], what: str, alternative: str = "") -> None:
    """Raise if `labels` are numbers stored as text, showing the entries most to blame."""
    if not looks_numeric(labels):
        return
    text = [label for label in labels if isinstance(label, str | bytes)]
    text.sort(key=lambda label: (_spells_number(label), bool(_PLAIN.fullmatch(str(label)))))
    raise CLPError(
        f"{what} holds numbers stored as text, or stray text among numbers: {listing(text[:4])}. "
        "Convert it with pandas.to_numeric, or read the file with the right decimal=, "
        f"thousands= and na_values=.{alternative}"
    )
