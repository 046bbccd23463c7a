"""Tables for a notebook."""

from html import escape

from clpmodels.report.grid import Grid

#: Notebooks would otherwise typeset whatever lies between two dollar signs.
_NO_MATH = "tex2jax_ignore mathjax_ignore"


def table(grid: Grid) -> str:
    text = [f'<table class="simpletable {_NO_MATH}">']
    if grid.title:
        text.append(f"<caption>{escape(grid.title)}</caption>")
    headings = [
        f'<th colspan="{count}" style="text-align: center">{escape(name)}</th>'
        for name, count in grid.spans
    ]
    headers = [_cell("th", "right", header) for header in grid.headers]
    body = [
        [
            _cell("th", "left", cell) if grid.is_label(j) else _cell("td", "right", cell)
            for j, cell in enumerate(row)
        ]
        for row in grid.rows
    ]
    text += [f"<tr>{''.join(cells)}</tr>" for cells in (headings, headers, *body) if cells]
    return "\n".join([*text, "</table>"])


def notes(paragraphs: list[str]) -> str:
    return f'<p class="{_NO_MATH}">' + "<br/>\n".join(map(escape, paragraphs)) + "</p>"


def _cell(tag: str, align: str, text: str) -> str:
    return f'<{tag} style="text-align: {align}">{escape(text)}</{tag}>'
