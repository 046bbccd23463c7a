"""Citations in a text, and their entries in the package's one BibTeX file."""

import re
import unicodedata
from functools import cache
from importlib.resources import files

from clpmodels.exceptions import CLPError
from clpmodels.report.latex import plain

#: It stands on both sides of a key. `one_line` takes it out of users' labels.
_MARK = "\0"
#: More authors than this are cited as "et al.".
_NAMED = 3
_ACCENTS = {'"': "\u0308", "'": "\u0301", "`": "\u0300"}


@cache
def entries() -> dict[str, str]:
    """The text of each entry, by its key."""
    text = files("clpmodels").joinpath("references.bib").read_text("utf-8")
    found = re.finditer(r"^@\w+\{(\w+),$.*?^\}$", text, re.MULTILINE | re.DOTALL)
    return {entry[1]: entry[0] for entry in found}


def cited(template: str) -> str:
    """A text of ours, with each ``{key}`` made a citation."""
    return template.format_map({key: f"{_MARK}{key}{_MARK}" for key in entries()})


def formatted(text: str, format: str) -> str:
    """The text in the format that a user names. LaTeX is for a document that loads natbib."""
    if not isinstance(format, str) or format not in ("text", "latex"):
        raise CLPError(f"format={format!r} is unknown. Use 'text' or 'latex'.")
    if format == "text":
        return as_text(text)
    parts = enumerate(text.split(_MARK))
    return "".join(rf"\citet{{{part}}}" if i % 2 else plain(part) for i, part in parts)


def as_text(text: str) -> str:
    """The text, citing as in ``Lee (2009)``."""
    return "".join(_authors(p) if i % 2 else p for i, p in enumerate(text.split(_MARK)))


def as_bibtex(text: str) -> str:
    """The entries that the text cites, in the order of their keys."""
    return "\n\n".join(entries()[key] for key in sorted(set(text.split(_MARK)[1::2]))) + "\n"


def _authors(key: str) -> str:
    fields = dict(re.findall(r"^ +(\w+) = \{(.*)\},$", entries()[key], re.MULTILINE))
    authors = re.sub(r"\{\\(.)(\w)\}", lambda m: m[2] + _ACCENTS[m[1]], fields["author"])
    authors = unicodedata.normalize("NFC", authors)
    *first, last = (author.partition(",")[0] for author in authors.split(" and "))
    if len(first) >= _NAMED:
        return f"{first[0]} et al. ({fields['year']})"
    return f"{', '.join(first)}{' and ' * bool(first)}{last} ({fields['year']})"
