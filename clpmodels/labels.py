"""Matching the labels in users' data to a design's own."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

_CONTROL = re.compile(
    r"controls?|ctrl|ctl|placebo|comparison|comparator|sham|(?:un|non ?|not )treat(?:ed|ment)"
    r"|no (?:treatment|intervention|program(?:me)?)|wait(?:ing)? ?list(?:ed)?|status quo"
    r"|(?:usual|standard(?: of)?) care|(?:business|treatment) as usual|^(?:no|none)$"
)
# Only these may stand beside such a name, since "pest control" is a treatment.
_BESIDE = re.compile(
    r"\b(?:[a-z]|the|pure|active|assigned|to|group|grp|arm|condition|sample|only"
    r"|(?:village|school|household|cluster|site|area)s?)\b"
)


def plain(label: Any) -> Any:
    """A label in built-in types, with whole numbers as `int`, so that it prints and saves."""
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, tuple | list | np.ndarray):
        return tuple(plain(part) for part in label)
    if isinstance(label, float) and label.is_integer() and abs(label) < 1e15:
        return int(label)
    return label


def is_numeric(labels: Iterable[Any]) -> bool:
    """Whether every label is a number or a boolean."""
    return all(isinstance(plain(label), Real) for label in labels)


def _folded(label: Any) -> Hashable:
    if isinstance(label, tuple):
        return tuple(_folded(part) for part in label)
    return label.strip().casefold() if isinstance(label, str) else label


def locate(
    values: Iterable[Any], labels: Sequence[Any], aliases: Mapping[Any, Any] | None = None
) -> list[int]:
    """The position of each value among `labels`, or -1.

    Case and outer spaces are ignored, unless they are all that tells two labels apart.
    """
    exact = {label: i for i, label in enumerate(labels)}
    exact = {alias: exact[label] for alias, label in (aliases or {}).items()} | exact
    loose: dict[Hashable, int] = {}
    for label, i in exact.items():
        loose[_folded(label)] = i if loose.get(_folded(label), i) == i else -1
    return [exact.get(v, loose.get(_folded(v), -1)) for v in map(plain, values)]


def _names_control(label: Any) -> bool:
    if not isinstance(label, str):
        return False
    words = re.sub(r"[^a-z]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).casefold())
    core = " ".join(_BESIDE.sub(" ", words).split())
    return bool(core) and not _CONTROL.sub("", core).strip()


def misplaced_control(labels: Iterable[Any]) -> str | None:
    """The sentence to warn with if a later arm is named like a control and the first is not.

    It names no remedy, as that depends on where the order came from.

    >>> misplaced_control(["Control", "Cash"]) is None
    True
    >>> misplaced_control(["drug", "placebo"])[:46]
    "The first arm, 'drug', is taken as the control"
    """
    arms = [plain(label) for label in labels]
    named = [label for label in arms if _names_control(label)]
    if [str(label).strip().casefold() for label in arms] == ["t", "c"]:
        named = arms[1:]
    if not named or _names_control(arms[0]):
        return None
    return (
        f"The first arm, {arms[0]!r}, is taken as the control, though {named[0]!r} is named like "
        "one: effects may have the wrong sign."
    )
