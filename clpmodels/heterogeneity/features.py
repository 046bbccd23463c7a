"""The questions that a tree may ask of the user's columns, and their answers in words."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Floats, Ints
from clpmodels.exceptions import CLPError, listing
from clpmodels.sample import columns
from clpmodels.sample.states import ordered_codes
from clpmodels.words import one_line

#: The most bins of a column, one of which is for missing values.
BINS = 32
#: A factor with at most this many levels may be split in any way, and others one level at a time.
_ANY_SUBSET = 6


@dataclass(frozen=True)
class Feature:
    """A column in rising bins. Question k asks whether a row's bin is at most k.

    Attributes
    ----------
    cuts
        For numbers, the top of each bin but the last.
    groups
        For a factor, the levels in each bin.
    gaps
        Whether missing values were seen. They are in a bin above all the others.
    """

    name: Hashable
    cuts: tuple[float, ...] = ()
    groups: tuple[tuple[Any, ...], ...] = ()
    gaps: bool = False

    @property
    def size(self) -> int:
        """The number of bins for values that are not missing."""
        return len(self.groups) or len(self.cuts) + 1

    def bins(self, column: pd.Series) -> Ints:
        """The bin of each value of a normalised column."""
        missing = column.isna().to_numpy()
        if missing.any() and not self.gaps:
            raise CLPError(
                f"Column {self.name!r} is missing in {missing.sum():,} row(s), but in none that "
                "the tree was grown on. Fill them in, or leave those rows out."
            )
        if not self.groups:
            numbers = columns.to_numbers(column, f"Column {self.name!r}", finite=False)
            return np.where(missing, self.size, np.searchsorted(self.cuts, numbers))
        place = {level: k for k, group in enumerate(self.groups) for level in group}
        codes, levels = ordered_codes(column)
        if unseen := [levels[i] for i in np.unique(codes[~missing]) if levels[i] not in place]:
            raise CLPError(
                f"Column {self.name!r} holds {listing(unseen, 5)}, which the tree has not seen. "
                f"Use {listing(place, 10)}, or leave those rows out."
            )
        return np.array([*(place.get(level, 0) for level in levels), self.size])[codes]


def features_of(name: Hashable, column: pd.Series, is_factor: bool) -> Iterator[Feature]:
    """The ways to split a normalised column. They depend on that column alone."""
    gaps = bool(column.isna().any())
    if not columns.is_categorical(column) and not is_factor:
        values = np.sort(column.to_numpy()[np.isfinite(column.to_numpy())])
        if np.count_nonzero(np.diff(values)) > 1:
            yield Feature(name, _cuts(values), gaps=gaps)
            return
    codes, labels = ordered_codes(column)
    counts = np.bincount(codes[codes >= 0], minlength=len(labels))
    levels = [label for label, count in zip(labels, counts, strict=True) if count]
    if len(levels) + gaps < 2:
        return
    if len(levels) <= 2 or (columns.is_ordered(column) and len(levels) < BINS):
        yield Feature(name, groups=tuple((level,) for level in levels), gaps=gaps)
        return
    sides: list[tuple[Any, ...]] = [(labels[i],) for i in np.argsort(-counts)[:BINS] if counts[i]]
    for size in range(2, len(levels) // 2 + 1) if len(levels) <= _ANY_SUBSET else ():
        halves = combinations(levels, size)
        sides += [side for side in halves if 2 * size < len(levels) or levels[0] in side]
    for side in sides:
        rest = tuple(level for level in levels if level not in side)
        yield Feature(name, groups=(side, rest), gaps=gaps)


def _cuts(values: Floats) -> tuple[float, ...]:
    """Short decimals near the quantiles of sorted values, so that what is printed is exact."""
    distinct = np.unique(values)
    low, high = distinct[:-1], distinct[1:]
    if len(distinct) >= BINS:
        steps = np.arange(1, BINS - 1) + np.array([[-0.4], [0.4]])
        low, high = values[(steps / (BINS - 1) * len(values)).astype(int)]
        low, high = low[low < distinct[-1]], high[low < distinct[-1]]
        high = np.maximum(high, distinct[np.searchsorted(distinct, low, side="right")])
    cuts, open_ = low.copy(), np.ones(len(low), dtype=bool)
    top = int(np.floor(np.log10(np.abs(distinct).max()))) + 1
    for power in range(top, top - 13, -1):
        short = np.round(np.ceil(low / 10.0**power - 1e-9) * 10.0**power, -power)
        found = open_ & (low <= short) & (short < high)
        cuts[found], open_ = short[found], open_ & ~found
        if not open_.any():
            break
    return tuple((np.unique(cuts) + 0.0).tolist())


def in_words(answers: Sequence[tuple[Feature, int, bool]]) -> str:
    """The conditions that the answers to some questions amount to, one for each column."""
    by_name: dict[Hashable, list[tuple[Feature, int, bool]]] = {}
    for answer in answers:
        by_name.setdefault(answer[0].name, []).append(answer)
    parts = [_condition(same) for same in by_name.values()]
    return (
        " and ".join(f"({p})" if len(parts) > 1 and " or " in p else p for p in parts) or "everyone"
    )


def _condition(answers: list[tuple[Feature, int, bool]]) -> str:
    feature = answers[0][0]
    name, missing = one_line(feature.name), feature.gaps and not any(yes for *_, yes in answers)
    if any(not yes and cut >= own.size - 1 for own, cut, yes in answers):
        return f"{name} is missing"
    if feature.groups:
        levels = left = [level for group in feature.groups for level in group]
        for own, cut, yes in answers:
            asked = {level for group in own.groups[: cut + 1] for level in group}
            left = [level for level in left if (level in asked) == yes]
        out = [level for level in levels if level not in left]
        verb, shown = ("is not", out) if len(out) < len(left) > 3 else ("is", left)
        listed = ", ".join(map(_value, shown))
        text = f"{name} {verb} {listed}" if len(shown) == 1 else f"{name} {verb} in {{{listed}}}"
        text = text if out else f"{name} is not missing"
    else:
        above = [feature.cuts[cut] for _, cut, yes in answers if not yes]
        below = [feature.cuts[cut] for _, cut, yes in answers if yes and cut < len(feature.cuts)]
        text = f"{name} > {_value(max(above))}" if above else f"{name} is not missing"
        if below:
            start = f"{_value(max(above))} < " if above else ""
            text = f"{start}{name} <= {_value(min(below))}"
    return f"{text} or missing" if missing else text


def _value(value: Any) -> str:
    return f"{value:.15g}" if isinstance(value, float) else one_line(value)
