"""Matching what the user passes beside the data to the data's rows."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Ints
from clpmodels.exceptions import CLPError, listing
from clpmodels.sample import columns
from clpmodels.sample.frames import is_table, to_frame, to_series
from clpmodels.sample.names import get_column, matches
from clpmodels.sample.text import yes_no

_ONE_COLUMN = {
    "groups": (
        "Only one column of clusters is supported, not two-way clustering. Use the coarser one, "
        "or the level at which the arm was assigned. If the columns name the clusters together, "
        "join their names, as in groups='district:village'."
    ),
    "weights": "Multiply them into one column.",
}
_COMBINE = "Combine them into one column."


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
                + _ONE_COLUMN.get(what, _COMBINE)
            )
        if is_name(value, self.frame):
            return self.take(get_column(self.frame, value, f"for {what}"))
        by_label = isinstance(value, pd.Series | pd.DataFrame)
        series = to_series(value, what)
        return self.match(series, what) if by_label else self._by_position(series, what)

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
            table = self.table(value, what).set_axis(self.index)
            return [column for _, column in table.items()]
        return [value]

    def joined(self, value: Any) -> list[Any]:
        """The names in "district:village", unless that is a column's name; else `value` alone."""
        if isinstance(value, str) and not matches(self.frame, value):
            return [name.strip() for name in value.split(":")] if ":" in value else [value]
        return [value]

    def table(self, value: Any, what: str) -> pd.DataFrame:
        """These rows of one or more columns."""
        table = to_table(value, what)
        if isinstance(value, pd.Series | pd.DataFrame):
            return self.match(table, what)
        return self._by_position(table, what)

    def _by_position(self, values: Any, what: str) -> Any:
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
        found = np.full(len(ours), -1)
        if theirs.nlevels == ours.nlevels:
            found = theirs.get_indexer(ours)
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
        if columns.is_categorical(values) and yes_no(values.dropna().unique()):
            flag = columns.to_flag(columns.normalise(values, "subset")).astype(float)
            values = (flag == 1).set_axis(values.index)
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


def is_name(value: object, frame: pd.DataFrame) -> bool:
    """Whether `value` is meant as the name of a column, and not as its values."""
    if isinstance(value, tuple):
        return all(isinstance(part, Hashable) for part in value) and value in frame.columns
    return isinstance(value, str | int | np.integer)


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
