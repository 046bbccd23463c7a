"""statsmodels' table and summary, written out so that labels stay text in every format.

statsmodels' own writers escape neither LaTeX nor HTML, quote no commas, and wrap no label.
"""

from collections.abc import Iterable
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from clpmodels.report import as_csv, as_html, as_latex, as_text
from clpmodels.report.grid import Grid
from clpmodels.words import one_line

#: A narrow table is stretched to this width, to give its notes room.
_NOTES_WIDTH = 78


class Table(SimpleTable):
    """A `SimpleTable` of a grid, with the `sheet` of unrounded numbers that is its CSV."""

    def __init__(self, grid: Grid, sheet: as_csv.Sheet) -> None:
        super().__init__([list(row) for row in grid.rows], list(grid.headers), title=grid.title)
        self.grid, self.sheet = grid, sheet

    def as_text(self, table_width: int | None = None, **ignored: Any) -> str:
        return as_text.table(self.grid, table_width or as_text.natural_width(self.grid))

    def as_html(self, **ignored: Any) -> str:
        return as_html.table(self.grid)

    def as_csv(self, **ignored: Any) -> str:
        return as_csv.table(self.sheet)

    def as_latex_tabular(self, center: bool = True, **ignored: Any) -> str:
        return as_latex.table(self.grid)


class Report(Summary):
    """A statsmodels `Summary`: `tables`, and numbered notes in `extra_txt`."""

    def __init__(self, tables: list[Table], notes: list[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        if notes:
            numbered = (f"[{i}] {one_line(note)}" for i, note in enumerate(notes, 1))
            self.add_extra_txt(["Notes:", *numbered])

    def add_extra_txt(self, etext: Iterable[str]) -> None:
        """Add lines below the notes. statsmodels would replace them, and lose their warnings."""
        self.extra_txt = "\n".join([*self._notes, *([etext] if isinstance(etext, str) else etext)])

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Plain text, at most 100 columns wide. Long labels wrap."""
        grids = [table.grid for table in self.tables if isinstance(table, Table)]
        room = max([_NOTES_WIDTH * bool(self._notes), *map(as_text.natural_width, grids)])
        text = "\n".join(table.as_text(table_width=room) for table in self.tables)
        return f"{text}\n\n{as_text.notes(self._notes, room)}" if self._notes else text

    def as_html(self) -> str:
        """HTML, as a notebook shows it."""
        parts = [table.as_html() for table in self.tables]
        return "\n".join(parts + [as_html.notes(self._notes)] * bool(self._notes))

    def as_csv(self) -> str:
        """CSV, with unrounded numbers. A label that starts like a formula gains an apostrophe."""
        parts = [table.as_csv() for table in self.tables]
        parts += [as_csv.table([note] for note in self._notes)] * bool(self._notes)
        return "\n\n".join(parts) + "\n"

    def as_latex(self) -> str:
        """LaTeX for a document that loads booktabs.

        Labels in scripts other than Latin and Greek need an engine and a font that have them.
        """
        parts = [table.as_latex_tabular() for table in self.tables]
        return "\n".join(parts + [as_latex.notes(self._notes)] * bool(self._notes)) + "\n"

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []
