"""Tables for a paper. They need the booktabs package, and no other."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

from clpmodels.exceptions import CLPError
from clpmodels.report.grid import Grid, Page, Row, is_number
from clpmodels.words import escape_latex

#: For each size of type, the digits that fit across a standard article of 10 to 12 points, and the
#: lines that fit down it under a caption.
_SIZES = {r"\footnotesize": (77.5, 42), r"\scriptsize": (84.5, 53)}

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
#: The widths of characters in Computer Modern, in digits. Other capitals take 1.5, and the rest 1.
_WIDTHS = {
    char: size
    for chars, size in {
        ".,:;[]il'|!": 0.56,
        " fj": 0.67,
        "()rstI": 0.8,
        "bdhknpquvxy": 1.12,
        "-+<>=w&": 1.56,
        "m%#@": 1.67,
        "MW→": 2.06,
    }.items()
    for char in chars
}


def table(
    grids: Sequence[Grid],
    notes: Sequence[str] = (),
    caption: str | None = None,
    label: str | None = None,
) -> str:
    """The grids as one table, above paragraphs of notes. It floats if it has a caption or a label.

    The type is the larger one unless the smaller saves a panel or a page. A table that is longer
    than a page is continued on the next.
    """
    for name, value in ("caption", caption), ("label", label):
        if not isinstance(value, str | None):
            raise CLPError(f"{name}={value!r} is not text. Give a string, or leave it out.")
    if label and re.search(r"[\\{}%#~\n]", label):
        raise CLPError(f"label={label!r} is not a key that LaTeX takes. Give one like 'tab:lee'.")
    tried = (_pages(grids, notes, size, floats=bool(caption or label)) for size in _SIZES)
    _, pages = min(tried, key=lambda found: (found[0], len(found[1])))
    if not (caption or label):
        return "\n".join(pages) + "\n"
    first = rf"\caption{{{_caption(caption or '')}}}" + (rf"\label{{{label}}}" if label else "")
    heads = [first] + [r"\centerline{\tablename~\thetable, continued}"] * (len(pages) - 1)
    return "".join(
        f"\\begin{{table}}[htbp]\n{head}\n{page.strip()}\n\\end{{table}}\n"
        for head, page in zip(heads, pages, strict=True)
    )


def _pages(
    grids: Sequence[Grid], notes: Sequence[str], size: str, floats: bool
) -> tuple[int, list[str]]:
    """The number of panels that the columns take in one size of type, and each page's text."""
    room, height = _SIZES[size]
    page = Page(room, 1.45, _measure)
    panels, widths = page.layout(grids)
    bodies: list[list[str]] = [[]]
    for panel in panels:
        head, blocks = _head(panel, page, widths), _blocks(panel, page, widths)
        for i, block in enumerate(blocks):
            lines = block if i else [r"\midrule"] * bool(bodies[-1]) + head + block
            if bodies[-1] and _height(bodies[-1] + lines) > height:
                bodies.append([])
                lines = head + block
            bodies[-1] += lines
    columns = "".join(_alignment(panels, j) for j in range(len(widths)))
    opening = (
        f"\\par\\medskip\\noindent{{{size}\\setlength{{\\tabcolsep}}{{3pt}}%\n"
        f"\\begin{{tabular*}}{{\\linewidth}}{{@{{\\extracolsep{{\\fill}}}}{columns}@{{}}}}"
    )
    closing = "\\bottomrule\n\\end{tabular*}\\par}\\smallskip"
    pages = ["\n".join([opening, r"\toprule", *body, closing]) for body in bodies]
    if floats and _height(bodies[-1]) + sum(_measure(note) // room + 1 for note in notes) > height:
        pages += [""] * bool(notes)
    for note in notes:
        pages[-1] += f"\n{{{size}\\sloppy\\noindent {plain(note)}\\par}}"
    return len(panels), pages


def plain(label: str) -> str:
    """Text that LaTeX prints as it stands."""
    text = escape_latex(label.replace("->", "→").replace("<=", "≤").replace(">=", "≥"))
    text = re.sub(r"(?<![^\s(])'", "`", text)  # an opening quote
    # TeX would join two hyphens into a dash.
    return re.sub("-(?=-)", "-{}", "".join(_SYMBOLS.get(char, char) for char in text))


def _caption(text: str) -> str:
    """A caption with a backslash is LaTeX. Any other is text, but for ``$mathematics$``."""
    if "\\" in text:
        return re.sub(r"(?<!\\)%", r"\\%", text)
    parts = re.split(r"(\$(?!\s)[^$%]+(?<!\s)\$(?!\d))", text)
    return "".join(part if i % 2 else plain(part) for i, part in enumerate(parts))


def _head(panel: Grid, page: Page, widths: list[float]) -> list[str]:
    lines, cells, rules = _across(panel.title, page, len(widths)), [], ""
    for name, columns in panel.spans:
        cells.append(rf"\multicolumn{{{columns.stop - columns.start}}}{{c}}{{{plain(name)}}}")
        if name:
            rules += rf"\cmidrule(l){{{columns.start + 1}-{columns.stop}}}"
    if cells:
        lines += [" & ".join(cells) + r" \\", rules]
    if panel.headers:
        lines += [*map(_line, page.lines([panel.headers], widths)), r"\midrule"]
    return lines


def _blocks(panel: Grid, page: Page, widths: list[float]) -> Iterator[list[str]]:
    """The lines of each label, which stay on one page."""
    spaced = False
    for i, (heading, rows) in enumerate(panel.blocks()):
        above = [r"\midrule"] if i and heading is not None else [r"\addlinespace[2pt]"] * spaced
        lines = page.lines(rows, widths)
        yield [*above, *_across(heading or "", page, len(widths)), *map(_line, lines)]
        spaced = len(lines) > 1


def _across(heading: str, page: Page, columns: int) -> list[str]:
    lines = filter(None, page.wrap(heading, page.room))
    return [rf"\multicolumn{{{columns}}}{{@{{}}l}}{{\emph{{{plain(line)}}}}} \\" for line in lines]


def _line(cells: Row) -> str:
    return " & ".join(_number(c) if is_number(c) else plain(c) for c in cells) + r" \\"


def _number(text: str) -> str:
    text = re.sub(r"e\+?(-?)0*(\d+)", r"\\mbox{e}{\1\2}", text).replace("inf", r"\infty")
    return "$" + re.sub(r",(?=\d)", "{,}", text).replace(", ", r",\,").replace("%", r"\%") + "$"


def _alignment(panels: list[Grid], column: int) -> str:
    """Text to the left, and numbers to the right, or in the centre if any are in brackets."""
    cells = [cell for panel in panels for row in panel.rows for cell in row[column : column + 1]]
    if panels[0].is_label(column) or (any(cells) and not any(map(is_number, cells))):
        return "l"
    brackets = (cell.startswith(("[", "(")) for row in panels[0].rows for cell in row[1:])
    return "c" if any(brackets) else "r"


def _measure(text: str) -> float:
    return sum(_WIDTHS.get(c, 1.5 if c.isupper() else 1.0) for c in text.replace("->", "→"))


def _height(lines: list[str]) -> float:
    """In lines of text. A rule or a space takes less."""
    return sum(1 if line.endswith(r"\\") else 0.5 if "rule" in line else 0.25 for line in lines)
