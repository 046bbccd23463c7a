"""The cells of a table, and how they are fitted to a width."""

from dataclasses import dataclass, replace
from itertools import groupby, zip_longest

from clpmodels.words import width, wrap

#: The spaces between columns.
GAP = 2
#: Labels are not squeezed below this to make room for more columns of numbers.
_NARROWEST = 16

Row = tuple[str, ...]


@dataclass(frozen=True)
class Grid:
    """Rows of text. Under `headers`, the first column holds labels and the others numbers.

    Without headers, the columns alternate between names and their values.

    Attributes
    ----------
    groups
        For each column, a heading that it shares with its neighbours.
    together
        The number of consecutive rows that belong to one label.
    """

    rows: tuple[Row, ...]
    headers: Row = ()
    groups: Row = ()
    title: str = ""
    together: int = 1

    @property
    def spans(self) -> list[tuple[str, int]]:
        """Each group's heading and its number of columns."""
        return [(name, len(list(columns))) for name, columns in groupby(self.groups)]

    def is_label(self, column: int) -> bool:
        """Whether a column names the cells to its right."""
        return column == 0 if self.headers else column % 2 == 0

    def widths(self, room: int) -> list[int]:
        """Column widths that fit `room`, if wrapping the labels can make them."""
        widths = [max(map(width, column)) for column in zip(*self.rows, strict=True)]
        for j, header in enumerate(self.headers):
            widths[j] = max(widths[j], min(width(header), _NARROWEST + GAP))
        start = 0
        for name, count in self.spans:
            while span(widths[start : start + count]) < width(name):
                widths[min(range(start, start + count), key=widths.__getitem__)] += 1
            start += count
        while span(widths) > room:
            widest = 0 if self.headers else widths.index(max(widths))
            if widths[widest] <= _NARROWEST:
                break
            widths[widest] = max(widths[widest] - 1, _NARROWEST)
        return widths

    def panels(self, room: int) -> list["Grid"]:
        """The table cut between columns into parts that fit `room`, each with the labels."""
        if not self.headers:
            return [self]
        sizes = [count for _, count in self.spans[1:]] or [1] * (len(self.headers) - 1)
        parts, start = [[0]], 1
        for size in sizes:
            columns = list(range(start, start + size))
            if len(parts[-1]) > 1 and span(self._take(parts[-1] + columns).widths(room)) > room:
                parts.append([0])
            parts[-1] += columns
            start += size
        first, *rest = (self._take(columns) for columns in parts)
        return [first, *(replace(panel, title="") for panel in rest)]

    def blocks(self, widths: list[int]) -> list[list[Row]]:
        """The lines of each label's rows. A long label runs on beside its later rows."""
        starts = range(0, len(self.rows), self.together)
        return [lines(self.rows[start : start + self.together], widths) for start in starts]

    def _take(self, columns: list[int]) -> "Grid":
        def of(row: Row) -> Row:
            return row and tuple(row[j] for j in columns)

        rows = tuple(map(of, self.rows))
        return replace(self, rows=rows, headers=of(self.headers), groups=of(self.groups))


def span(widths: list[int]) -> int:
    """The width of adjacent columns, with the gaps between them."""
    return sum(widths) + GAP * (len(widths) - 1)


def lines(rows: tuple[Row, ...], widths: list[int]) -> list[Row]:
    """Rows as the lines that their wrapped cells take."""
    columns = (
        [line for cell in cells for line in wrap(cell, room)]
        for cells, room in zip(zip(*rows, strict=True), widths, strict=True)
    )
    return [line for line in zip_longest(*columns, fillvalue="") if any(line)]
