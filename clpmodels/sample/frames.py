"""The user's tables as pandas: their columns by name, and other values matched to their rows."""

import difflib
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Floats, Ints
from clpmodels.exceptions import CLPError, listing
from clpmodels.labels import locate
from clpmodels.sample import columns

OTHER_SHEET = "If the file has several sheets, this may be the wrong sheet: pass sheet_name=."


# ---- Tables and columns from any library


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
        # From version 3, pandas itself copies what is written to.
        return data.copy(deep=pd.__version__.startswith("2."))
    if not is_table(data):
        raise CLPError(
            "data must be a pandas or polars data frame, or a dict of columns; "
            f"got {type(data).__name__}."
        )
    if _library(data) == "pyarrow":
        return data.to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)
    if _library(data) == "polars":
        return pd.DataFrame({c.name: _from_polars(c) for c in data.lazy().collect()}, copy=False)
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
        rounded = series.dtype.kind == "f" and (series.abs() >= columns.EXACT_LIMIT).any()
        return pd.Series(values, dtype=object) if rounded else series
    array = values if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        got = f"shape {array.shape}" if array.ndim else repr(values)
        raise CLPError(f"{what} must be one column, with a value for each row; got {got}.")
    return pd.Series(array.astype(array.dtype.newbyteorder("="), copy=False))


def _from_polars(column: Any) -> pd.Series:
    # Polars' own to_pandas needs pyarrow, and so does narwhals, which calls it.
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


def to_table(value: Any, what: str) -> pd.DataFrame:
    """A table, a matrix or one column as a frame. Unnamed columns are x1, x2 and so on."""
    if is_table(value):
        return to_frame(value)
    if hasattr(value, "toarray"):
        value = value.toarray()
    if isinstance(value, list | tuple) and len(value) and np.ndim(value[0]) > 0:
        if len({np.shape(row) for row in value}) > 1 or np.ndim(value[0]) > 1:
            raise CLPError(f"{what} must be a matrix, with rows of the same length.")
        table = pd.DataFrame(list(value))
    elif getattr(value, "ndim", 1) == 2:
        table = pd.DataFrame(value, copy=True)
    elif getattr(value, "ndim", 1) > 2:
        raise CLPError(f"{what} must be a matrix, but has shape {value.shape}.")
    else:
        series = to_series(value, what)
        return series.to_frame("x1" if series.name is None else series.name).copy()
    table.columns = [f"x{j + 1}" for j in range(table.shape[1])]
    return table


def headings(value: Any) -> tuple[Any, ...]:
    """The names of a table's columns. There are none if it only numbers them, or is no table."""
    names = tuple(to_frame(value).columns) if is_table(value) else ()
    return () if names == tuple(range(len(names))) else names


def in_order(values: Floats, names: Sequence[Any], labels: Sequence[Any]) -> Floats:
    """The columns in the order of `labels`, if those are their `names`, and else as they are."""
    where = locate(labels, names)
    named = len(labels) > 1 and sorted(where) == list(range(len(names)))
    return values[:, where] if named else values


# ---- Columns by name


def _folded(name: object) -> str:
    return str(name).strip().strip("\ufeff\u200b").strip().casefold()


def has_column(frame: pd.DataFrame, name: Hashable) -> bool:
    """Whether `name` is exactly a column, or a named level of the index as in a panel."""
    return name in frame.columns or (name is not None and name in frame.index.names)


def matches(frame: pd.DataFrame, name: Hashable) -> list[Hashable]:
    """The column called `name`, or else those that differ from it in case or outer spaces."""
    if has_column(frame, name):
        return [name]
    if not isinstance(name, str):
        return []
    known = dict.fromkeys([*frame.columns, *frame.index.names])
    return [other for other in known if isinstance(other, str) and _folded(other) == _folded(name)]


def is_name(value: object, frame: pd.DataFrame) -> bool:
    """Whether `value` is meant as the name of a column, and not as its values."""
    if isinstance(value, tuple):
        return all(isinstance(part, Hashable) for part in value) and value in frame.columns
    return isinstance(value, str | int | np.integer)


def get_column(frame: pd.DataFrame, name: Hashable, where: str) -> pd.Series:
    """The one column that matches `name`. `where` says who asks, as in "in the formula"."""
    found = matches(frame, name)
    if not found:
        raise unknown_column(frame, name, where)
    if len(found) > 1:
        raise CLPError(
            f"The name {name!r} {where} is ambiguous: the columns {listing(found)} differ from it "
            "only in case or spaces. Write the one you mean exactly."
        )
    (name,) = found
    if name not in frame.columns:
        return pd.Series(frame.index.get_level_values(name), index=frame.index)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        if isinstance(frame.columns, pd.MultiIndex):
            raise CLPError(
                f"The data have several rows of column names, so {name!r} {where} is not one "
                "column. Keep one row of names, as with data.droplevel(1, axis=1)."
            )
        raise CLPError(
            f"The data have {column.shape[1]} columns named {name!r}, which is used {where}. "
            "Rename or drop all but one."
        )
    return column


def refuse_other_table(frame: pd.DataFrame, wanted: Sequence[Hashable]) -> None:
    """Raise if the model names several columns and the frame has none of them."""
    wanted = list(dict.fromkeys(wanted))
    if len(wanted) > 1 and not any(matches(frame, name) for name in wanted):
        hints = (_misread(frame, name) for name in wanted[:5])
        hint = next(filter(None, hints), f"Check that this is the right table. {OTHER_SHEET}")
        raise CLPError(
            f"Unknown columns {listing(wanted, 5)}: the data have none that the model names. "
            f"{hint} The columns are: {listing(frame.columns, 40)}."
        )


def unknown_column(frame: pd.DataFrame, name: Hashable, where: str) -> CLPError:
    """The error for a name that is not a column, with its likely cause."""
    hint = _misread(frame, name) or _misspelt(frame, name, "formula" in where)
    return CLPError(
        f"Unknown column {name!r} {where}. {hint}{' ' if hint else ''}"
        f"The columns are: {listing(frame.columns, 40)}."
    )


def _misspelt(frame: pd.DataFrame, name: Hashable, in_formula: bool) -> str:
    folded = {_folded(column): column for column in frame.columns}
    near = [folded[key] for key in difflib.get_close_matches(_folded(name), folded, n=3)]
    hints = [f"Did you mean {listing(near)}?"] if near else []
    if near and in_formula and not str(near[0]).isidentifier():
        hints.append(f"In a formula, write Q({near[0]!r}).")
    if not in_formula and re.search(r"[(<>=+*]", str(name)):
        hints.append("Only the formula takes expressions: pass the computed column itself.")
    return " ".join(hints)


def _misread(frame: pd.DataFrame, name: Hashable) -> str:
    """How the file seems to have been misread, if its names ended up somewhere else."""
    top, key = frame.head(30), _folded(name)
    # Under a title of one cell, read_csv makes an index of all columns but the last.
    spilled = frame.shape[1] == 1 and top.index.dtype.kind == "O" and not any(top.index.names)
    cells = top.to_numpy(dtype=object)
    if spilled:
        cells = np.column_stack([top.index.to_frame().to_numpy(dtype=object), cells])
    if frame.shape[1] == 1:
        lines = [str(line) for line in (frame.columns[0], *top.iloc[:, 0])]
        fields = [re.split(r"[,;\t|]", line.replace('"', "")) for line in lines]
        if (len(fields[0]) > 1 and not spilled) or any(
            len(f) > 1 and key in map(_folded, f) for f in fields
        ):
            return "The file seems to have been read with the wrong separator: pass sep=."
    holds = [any(isinstance(cell, str) and _folded(cell) == key for cell in row) for row in cells]
    if not any(holds):
        return ""
    row, filled = holds.index(True), pd.notna(cells).sum(axis=1)
    # What pandas and polars call a column whose header cell is blank.
    unnamed = r"Unnamed: \d+.*|__UNNAMED__\d+|_duplicated_\d+|column_\d+|\d*"
    blank = any(re.fullmatch(unnamed, str(column)) for column in frame.columns)
    if (spilled or blank) and (filled[:row] < filled[row]).all():
        header = row + (frame.columns.dtype.kind != "i")
        return (
            f"The names stand in row {row + 1} of the data, as when a file has a title above its "
            f"header. Read it again with header={header}, or with skiprows=."
        )
    return f"{name!r} is a value in the data, as in a codebook or a long table. {OTHER_SHEET}"


# ---- Values by row

_ONE_COLUMN = {
    "groups": (
        "Only one column of clusters is supported, not two-way clustering. Use the coarser one, "
        "or the level at which the arm was assigned. If the columns name the clusters together, "
        "join their names, as in groups='district:village'."
    ),
    "weights": "Multiply them into one column.",
}


@dataclass(frozen=True)
class Rows:
    """Some rows of a frame, by their increasing positions.

    `labelled` is False when the user's table had no index, so that ours is only a row number.
    """

    frame: pd.DataFrame
    positions: Ints
    labelled: bool = True

    @classmethod
    def of(cls, data: Any) -> "Rows":
        """All the rows of the user's table."""
        frame = to_frame(data)
        parts = data.values() if isinstance(data, dict) else [data]
        labelled = any(isinstance(part, pd.Series | pd.DataFrame) for part in parts)
        return cls(frame, np.arange(len(frame)), labelled)

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def index(self) -> pd.Index:
        """The user's labels of these rows."""
        return self.take(self.frame.index)

    def take(self, values: Any) -> Any:
        """These rows of something that is in the frame's order."""
        return values if len(self) == len(self.frame) else values.take(self.positions, axis=0)

    def column(self, value: Any, what: str) -> pd.Series:
        """These rows of a column that is given by name, as a Series or as an array."""
        value, *others = self.several(value, what)
        if others:
            raise CLPError(
                f"{what} must be one column, but has {len(others) + 1}. "
                + _ONE_COLUMN.get(what, "Combine them into one column.")
            )
        if is_name(value, self.frame):
            return self.take(get_column(self.frame, value, f"for {what}"))
        return self._aligned(value, to_series(value, what), what)

    def several(self, value: Any, what: str) -> list[Any]:
        """The columns in a list of names or of columns, or in a table; else `value` alone."""
        frame = self.frame
        if isinstance(value, list | tuple) and not is_name(value, frame):
            if len(value) in (0, len(frame)):
                return [value]
            named = (isinstance(part, str) for part in value)
            sized = (np.shape(part) == (len(frame),) for part in value)
            if all(n or s for n, s in zip(named, sized, strict=True)) and any(
                not isinstance(part, str) or matches(frame, part) for part in value[:10]
            ):
                return list(value)
        elif len(getattr(value, "shape", ())) == 2 and value.shape[1] > 1:
            return [column for _, column in self.table(value, what).items()]
        return [value]

    def joined(self, value: Any) -> list[Any]:
        """The names in "district:village", unless that is a column's name; else `value` alone."""
        joins = isinstance(value, str) and ":" in value and not matches(self.frame, value)
        return [name.strip() for name in value.split(":")] if joins else [value]

    def table(self, value: Any, what: str) -> pd.DataFrame:
        """These rows of one or more columns."""
        return self._aligned(value, to_table(value, what), what).set_axis(self.index)

    def _aligned(self, given: Any, values: Any, what: str) -> Any:
        """These rows of `values`: by index if they were `given` as pandas, and else by position."""
        if isinstance(given, pd.Series | pd.DataFrame):
            return self.match(values, what)
        if len(values) != len(self.frame):
            raise CLPError(
                f"{what} has {len(values):,} rows, but the data have {len(self.frame):,}. "
                "Pass a value for each row of the data, or the name of a column."
            )
        return self.take(values)

    def match(self, values: Any, what: str) -> Any:
        """These rows of a pandas Series or frame, found by index."""
        theirs, ours = values.index, self.index
        names = list(ours.names)
        if list(theirs.names) != names and set(theirs.names) == set(names) - {None}:
            theirs = theirs.reorder_levels(names) if theirs.nlevels == len(names) else theirs
        if theirs.equals(self.frame.index):
            return self.take(values)
        if theirs.equals(ours):
            return values
        remedy = "Make it a column of the data, or pass .to_numpy() to match by position."
        if not self.labelled:
            raise CLPError(f"{what} has an index, but the data have none to match it to. {remedy}")
        if not (theirs.is_unique and self.frame.index.is_unique):
            raise CLPError(
                f"{what} cannot be matched to the data: the indexes differ and hold duplicate "
                f"labels, so the match is ambiguous. {remedy}"
            )
        found = (
            theirs.get_indexer(ours) if theirs.nlevels == ours.nlevels else np.full(len(ours), -1)
        )
        if (found < 0).any():
            raise CLPError(
                f"{what} is matched to the data by index, but lacks the labels "
                f"{listing(ours[found < 0], 5)}. {remedy}"
            )
        return values.take(found)

    def subset(self, subset: Any) -> "Rows":
        """The rows that a boolean mask or a list of index labels picks from the whole frame."""
        if subset is None:
            return self
        if callable(subset):
            subset = subset(self.frame.copy(deep=False))
        if isinstance(subset, slice):
            numbers = pd.Series(self.positions, index=self.frame.index)
            return Rows(self.frame, np.sort(numbers.loc[subset].to_numpy()), self.labelled)
        if np.isscalar(subset):
            raise CLPError(
                "subset must be a boolean mask, such as data['age'] > 30, or a list of index "
                f"labels; got {subset!r}."
            )
        values = to_series(list(subset) if isinstance(subset, set) else subset, "subset")
        if columns.is_categorical(values) and columns.yes_no(values.dropna().unique()):
            flag = columns.to_flag(columns.to_values(values, "subset"))
            values = pd.Series(flag == 1, values.index)
        if pd.api.types.infer_dtype(values) == "boolean":
            given = values if isinstance(subset, pd.Series) else values.array
            mask = self.column(given, "subset").to_numpy(dtype=bool, na_value=False)
        else:
            mask = self._has_label(values)
        return Rows(self.frame, np.flatnonzero(mask), self.labelled)

    def _has_label(self, values: pd.Series) -> Any:
        index, labels = self.frame.index, pd.Index(values.tolist())
        remedy = "Pass a boolean mask, such as data['keep'] == 1, or index labels, each once."
        # A 0/1 column would otherwise pick the rows labelled 0 and 1.
        if not labels.is_unique:
            raise CLPError(f"subset is not boolean, and as index labels it has repeats. {remedy}")
        if labels.nlevels == 1:
            index = index.get_level_values(0)
        absent = labels[~labels.isin(index)] if labels.nlevels == index.nlevels else labels
        if len(absent):
            raise CLPError(
                f"subset holds labels that are not in the index: {listing(absent, 5)}. {remedy}"
            )
        return index.isin(labels)
