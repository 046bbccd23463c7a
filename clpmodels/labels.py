"""Matching the labels in users' data to a design's own."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np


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
