"""Text that stands for a number, or for nothing."""

import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from clpmodels.exceptions import CLPError, listing
from clpmodels.labels import plain

NUMBER_TYPES = (Real, Decimal, np.bool_)
_SIGN = r"[-+\u2212\u2013]?"
_MONEY = r"(?:[A-Z]{0,2}[$€£¥₹]|USD|EUR|GBP|CHF)?"
_NUMBER = re.compile(
    rf"['(]?{_SIGN}\s*{_MONEY}\s*{_SIGN}(?:\d(?:[\d.,'\u2019]|\s(?=\d))*|[.,]\d+)"
    rf"(?:[eE][-+]?\d+)?\s*%?{_MONEY}[-)]?"
)
_PLAIN = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
_PLACEHOLDER = re.compile(
    r"[-.?*\u2013\u2014]+|\.[a-z]|#.*|<?n[./]?a\.?>?|nan|null|none|missing|[-+]?inf", re.IGNORECASE
)
# Stata's numlabel and many surveys put the code before the label, as in "1. Yes".
_CODE_BEFORE = re.compile(r"^[\[(]?-?\d+[\]).:\s=-]+(?=[^\W\d])")
_ANSWERS = {"no": 0, "n": 0, "false": 0, "0": 0, "yes": 1, "y": 1, "true": 1, "1": 1}
# With this many different numbers in the majority, the other entries are strays and not levels.
_MANY_NUMBERS = 10


def is_blank(label: object) -> bool:
    """Whether a label, or a part of it, is missing or only spaces."""
    if isinstance(label, str | bytes):
        return not label.strip()
    if isinstance(label, tuple):
        return any(is_blank(part) for part in label)
    return pd.isna(label) is True


def bare(label: str) -> str:
    """A label in lower case, without outer spaces, brackets or a code before it.

    >>> bare(" 98. Refused"), bare("(Refused)")
    ('refused', 'refused')
    """
    return _CODE_BEFORE.sub("", label.strip()).strip("()[] ").casefold()


def yes_no(labels: Iterable[Any]) -> list[int] | None:
    """One for each label that says yes and zero for each that says no, if they all do.

    >>> yes_no(["1. Yes", "2. No"]), yes_no([0, "TRUE"]), yes_no(["No", "Maybe"])
    ([1, 0], [0, 1], None)
    """
    words = [bare(str(plain(label))) for label in labels]
    return [_ANSWERS[word] for word in words] if set(words) <= set(_ANSWERS) else None


def _spells_number(label: object) -> bool:
    if isinstance(label, bytes):
        label = label.decode("latin-1")
    if isinstance(label, str):
        return _NUMBER.fullmatch(label.strip()) is not None
    return isinstance(label, NUMBER_TYPES)


def looks_numeric(labels: Iterable[object]) -> bool:
    """Whether labels are numbers stored as text, or numbers with stray text among them.

    >>> looks_numeric(["1,5", "$1,200", " 12"]), looks_numeric([3, 4, "n/a"])
    (True, True)
    >>> looks_numeric(["0n", "1p"]), looks_numeric(["1", "2", "3+"]), looks_numeric([1, 2])
    (False, False, False)
    """
    distinct = [label for label in dict.fromkeys(labels) if not is_blank(label)]
    if not any(isinstance(label, str | bytes) for label in distinct):
        return False
    others = [label for label in distinct if not _spells_number(label)]
    count = len(distinct) - len(others)
    if count >= _MANY_NUMBERS and count > 2 * len(others):
        return True
    return count > 0 and all(_PLACEHOLDER.fullmatch(str(label).strip()) for label in others)


def refuse_text_numbers(labels: list[Any], what: str, alternative: str = "") -> None:
    """Raise if `labels` are numbers stored as text, showing the entries most to blame."""
    if not looks_numeric(labels):
        return
    text = [label for label in labels if isinstance(label, str | bytes)]
    text.sort(key=lambda label: (_spells_number(label), bool(_PLAIN.fullmatch(str(label)))))
    raise CLPError(
        f"{what} holds numbers stored as text, or stray text among numbers: {listing(text[:4])}. "
        "Convert it with pandas.to_numeric, or read the file with the right decimal=, "
        f"thousands= and na_values=.{alternative}"
    )
