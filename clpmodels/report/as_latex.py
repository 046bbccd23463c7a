"""Tables for a paper. They need the booktabs package, and no other."""

import re
import unicodedata

from clpmodels.escape import escape_latex
from clpmodels.report.grid import Grid, Row, lines, span
from clpmodels.words import wrap

#: The digits that fit across a standard article in \footnotesize.
_WIDTH = 84
#: A tabular cannot break across pages, so a longer one is cut into several.
_PAGE_LINES = 44

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
#: Characters that pdflatex refuses or misprints, though it has their symbols.
_SYMBOLS = {
    unicodedata.lookup(
        f"greek {'small' if name.islower() else 'capital'} letter {name.replace('mbd', 'md')}"
    ): f"$\\{name}$"
    for name in _GREEK.split()
} | {"≤": r"$\leq$", "≥": r"$\geq$", "≠": r"$\neq$", "−": "$-$", "∞": r"$\infty$", "→": r"$\to$"}


def table(grid: Grid) -> str:
    return "\n".join(part for panel in grid.panels(_WIDTH) for part in _pages(panel))


def notes(paragraphs: list[str]) -> str:
    body = "\n".join(rf"\noindent {plain(paragraph)}\par" for paragraph in paragraphs)
    return f"{{\\footnotesize\n{body}\n}}"


def _pages(grid: Grid) -> list[str]:
    widths = grid.widths(_WIDTH)
    room = _WIDTH - span([0, *widths[1:]])
    while widths[0] > 1 and _printed_width(grid, widths[0]) > max(room, widths[0]):
        widths[0] -= 1

    def written(block: list[Row], numeric: bool) -> list[str]:
        return [
            " & ".join(_number(c) if numeric and j else plain(c) for j, c in enumerate(line))
            + r" \\"
            for line in block
        ]

    head = _headings(grid)
    if grid.headers:
        head += [*written(lines((grid.headers,), widths), numeric=False), r"\midrule"]
    pages: list[list[str]] = [[]]
    for rows in grid.blocks(widths):
        block = written(rows, numeric=bool(grid.headers))
        if pages[-1] and len(pages[-1]) + len(block) > _PAGE_LINES:
            pages.append([])
        pages[-1] += [r"\addlinespace[2pt]"] * (grid.together > 1 and bool(pages[-1])) + block
    columns = "".join("l" if grid.is_label(j) else "r" for j in range(len(widths)))
    title = [rf"\multicolumn{{{len(widths)}}}{{c}}{{{plain(grid.title)}}} \\"] * bool(grid.title)
    opening = [
        r"\begin{center}\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{columns}@{{}}}}",
        *title,
        r"\toprule",
    ]
    closing = [r"\bottomrule", r"\end{tabular*}", r"\end{center}"]
    return ["\n".join([*opening, *head, *page, *closing]) for page in pages]


def _printed_width(grid: Grid, room: int) -> float:
    """Roughly the digits that the widest wrapped label takes, as capitals are wider than digits."""
    wrapped = (line for row in grid.rows for line in wrap(row[0], room))
    return max(sum(2.1 if c in "MW" else 1.5 if c.isupper() else 1 for c in s) for s in wrapped)


def _headings(grid: Grid) -> list[str]:
    cells, rules, start = [], "", 1
    for name, count in grid.spans:
        cells.append(rf"\multicolumn{{{count}}}{{c}}{{{plain(name)}}}" if name else "")
        rules += rf"\cmidrule{{{start}-{start + count - 1}}}" if name else ""
        start += count
    return [" & ".join(cells) + r" \\", rules] if cells else []


def plain(label: str) -> str:
    text = escape_latex(label.replace("->", "→"))
    text = re.sub(r"(?<!\S)'", "`", text)  # an opening quote
    # TeX would join two hyphens into a dash.
    return re.sub("-(?=-)", "-{}", "".join(_SYMBOLS.get(char, char) for char in text))


def _number(text: str) -> str:
    text = re.sub(r"e\+?(-?)0*(\d+)", r"\\mbox{e}{\1\2}", text).replace("inf", r"\infty")
    return "$" + text.replace(", ", r",\ ") + "$" if text else ""
