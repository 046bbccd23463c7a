"""Finding a column by its name, and saying why a name is not found."""

import difflib
import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from clpmodels.exceptions import CLPError, listing

OTHER_SHEET = "If the file has several sheets, this may be the wrong sheet: pass sheet_name=."

# What pandas and polars call a column whose header cell is blank.
_UNNAMED = re.compile(r"Unnamed: \d+.*|__UNNAMED__\d+|_duplicated_\d+|column_\d+|\d*")
_TOP_ROWS = 30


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
    top, key = frame.head(_TOP_ROWS), _folded(name)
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
    blank = sum(_UNNAMED.fullmatch(str(column)) is not None for column in frame.columns)
    if (spilled or blank) and (filled[:row] < filled[row]).all():
        header = row + (frame.columns.dtype.kind != "i")
        return (
            f"The names stand in row {row + 1} of the data, as when a file has a title above its "
            f"header. Read it again with header={header}, or with skiprows=."
        )
    return f"{name!r} is a value in the data, as in a codebook or a long table. {OTHER_SHEET}"
