"""Tables for a terminal, ruled as in statsmodels."""

import re

from clpmodels.report.grid import GAP, Grid, Row, lines, span
from clpmodels.words import width, wrap

MAX_WIDTH = 100


def natural_width(grid: Grid) -> int:
    return max(span(panel.widths(MAX_WIDTH)) for panel in grid.panels(MAX_WIDTH))


def table(grid: Grid, room: int) -> str:
    """The table, stretched or wrapped to `room` columns."""
    text = [_pad(line, room, "^") for line in wrap(grid.title, room) if line]
    for panel in grid.panels(room):
        text += _panel(panel, room)
    if grid.headers:
        text.append("=" * room)
    return "\n".join(line.rstrip() for line in text)


def notes(paragraphs: list[str], room: int) -> str:
    """Wrapped paragraphs, each hanging from its number."""
    text = []
    for paragraph in paragraphs:
        found = re.match(r"\[\d+\] ", paragraph)
        number = found.group() if found else ""
        first, *rest = wrap(paragraph[len(number) :], room - len(number))
        text += [number + first, *(" " * len(number) + line for line in rest)]
    return "\n".join(text)


def _panel(grid: Grid, room: int) -> list[str]:
    widths = grid.widths(room)
    aligned = [j for j in range(len(widths)) if not grid.is_label(j)]
    each, rest = divmod(max(room - span(widths), 0), len(aligned))
    slack = [each * (j in aligned) + rest * (j == 0) for j in range(len(widths))]
    gap = " " * GAP

    def written(block: list[Row]) -> list[str]:
        return [
            gap.join(
                _pad(cell, widths[j] + slack[j], ">" if j in aligned else "<")
                for j, cell in enumerate(line)
            )
            for line in block
        ]

    text, start, headings = ["=" * room], 0, []
    for name, count in grid.spans:
        own = span(widths[start : start + count]) + sum(slack[start + 1 : start + count])
        headings.append(" " * slack[start] + _pad(name, own, "^"))
        start += count
    if headings:
        text.append(gap.join(headings))
    if grid.headers:
        text += [*written(lines((grid.headers,), widths)), "-" * room]
    return text + [line for block in grid.blocks(widths) for line in written(block)]


def _pad(text: str, room: int, align: str) -> str:
    return f"{text:{align}{max(room - width(text) + len(text), 1)}}"
