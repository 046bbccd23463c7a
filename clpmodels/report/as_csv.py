"""Tables for a spreadsheet: numbers in full, and labels that stay text."""

import csv
import io
import math
from collections.abc import Iterable, Sequence

from clpmodels.words import one_line

Sheet = Sequence[Sequence[str | float]]

_STARTS_A_FORMULA = ("=", "+", "-", "@")


def table(rows: Iterable[Sequence[str | float]]) -> str:
    file = io.StringIO()
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows([_cell(cell) for cell in row] for row in rows)
    return file.getvalue().rstrip("\n")


def _cell(cell: str | float) -> str | float:
    if not isinstance(cell, str):
        return "" if math.isnan(cell) else cell if isinstance(cell, int) else float(cell)
    text = one_line(cell)
    # Quotes do not stop a spreadsheet from running a formula. A leading apostrophe does.
    return "'" + text if text.lstrip().startswith(_STARTS_A_FORMULA) else text
