"""Text that stands for a number, or for nothing."""

import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from clpmodels.exceptions import CLPError, listing

NUMBER_TYPES = (Real, Decimal, np.bool_)
_SIGN = r"[-+\u2212\u2013]?"
_MONEY = r"(?:[A-Z]{0,2}[$€£¥₹]|USD|EUR|GBP|CHF)?"
_NUMBER = re.compile(
    rf"['(]?{_SIGN}\s*{_MONEY}\s*{_SIGN}(?:\d(?:[\d.,'\u2019]|\s(?=\d))*|[.,]\d+)"
    rf"(?:[eE][-+]?\d+)?\s*%?{_MONEY}[-)]?"
)
_PLACEHOLDER = re.compile(
    r"[-.?*\u2013\u2014]+|\.[a-z]|#.*|<?n[./]?a\.?>?|nan|null|none|missing|[-+]?inf", re.IGNORECASE
)
# With this many different numbers in the majority, the other entries are strays and not levels.
_MANY_NUMBERS = 10


def is_blank(label: object) -> bool:
    """Whether a label, or a part of it, is missing or only spaces."""
    if isinstance(label, str | bytes):
        return not label.strip()
    if isinstance(label, tuple):
        return any(is_blank(part) for part in label)
    return pd.isna(label) is True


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
    text.sort(key=lambda label: (_spells_number(label), label.isdigit()))
    raise CLPError(
        f"{what} holds numbers stored as text, or stray text among numbers: {listing(text[:4])}. "
        "Convert it with pandas.to_numeric, or read the file with the right decimal=, "
        f"thousands= and na_values=.{alternative}"
    )
