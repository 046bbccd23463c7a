"""Numbers and labels as text."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

#: Numbers from this size on are written with an exponent.
_HUGE = 1e8
#: Whole digits that a number may have before it gives up decimals.
_WHOLE_DIGITS = 4
#: Values below this are rounding error beside any unit that data come in.
_TOLERANCE = 1e-14
_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break, a bare bracket or star would be read as the break's own argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
    "\r": " ",
}


def numbers(values: Iterable[float], digits: int) -> list[str]:
    """Values on one scale, with `digits` decimals where that shows them. NaN is blank."""
    row = [0.0 if abs(value) < _TOLERANCE else float(value) for value in values]
    largest = max((abs(value) for value in row if math.isfinite(value)), default=0.0)
    tiny = largest < 10.0 ** -max(digits - 1, 3)
    return [_number(value, digits, tiny) for value in row]


def _number(value: float, digits: int, tiny: bool) -> str:
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if abs(value) >= _HUGE or (tiny and value != 0):
        return f"{value:.{max(digits - 1, 1)}e}"
    excess = max(len(str(int(abs(value)))) - _WHOLE_DIGITS, 0)
    return f"{value:z.{max(digits - excess, 0)}f}"


def rounded(label: object, digits: int = 4) -> str:
    """A label, or the parts of a tuple, with long decimals cut to `digits` significant ones.

    >>> rounded((1, 5.880533218383789)), rounded("12345.678901->0.30000001192")
    ('1,5.881', '12346->0.3')
    """

    def short(found: re.Match[str]) -> str:
        value = float(found.group())
        return f"{value:.{max(digits, len(str(int(value))))}g}"

    text = ",".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return re.sub(r"\d+\.\d{6,}(e[-+]\d+)?", short, text)


def percent(share: float) -> str:
    """A share, never rounded to 0% or 100% unless it is that."""
    if 1e-12 < share < 0.001:
        return "under 0.1%"
    return "over 99.9%" if 0.999 < share < 1 - 1e-12 else f"{100 * share:z.1f}%".replace(".0", "")


def level(alpha: float) -> str:
    """The confidence level, such as ``95%``."""
    return f"{100 * (1 - alpha):.10g}%"


def some(items: Sequence[str], most: int = 6) -> str:
    """Items for a sentence, cut short after `most` of them."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def one_line(label: object) -> str:
    """A label with spaces in place of its line breaks and control characters."""
    breaks = ("Cc", "Zl", "Zp")
    return "".join(" " if unicodedata.category(c) in breaks else c for c in str(label))


def width(text: str) -> int:
    """The columns that `text` takes in a terminal, or its length if that is more."""
    return len(text) + sum(unicodedata.east_asian_width(char) in "WF" for char in text)


def wrap(text: str, room: int) -> list[str]:
    """Lines no wider than `room`, broken at spaces where there are any. Nothing is cut off."""
    lines = []
    while width(text) > room and len(text) > 1:
        end = max(room, 1)
        while end > 1 and width(text[:end]) > room:
            end -= 1
        space = text.rfind(" ", 1, end + 1)
        end = space if space > 0 else end
        lines.append(text[:end].rstrip())
        text = text[end:].lstrip()
    return [*lines, text]


def escape_latex(text: str) -> str:
    """`text` such that LaTeX prints it and runs none of it."""
    return "".join(_LATEX.get(char, char) for char in text)
