"""The values of a preset's outcome: stated, taken from the data, or cut into bins."""

from collections.abc import Callable, Iterable, Iterator, Sequence, Set, Sized
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from clpmodels._typing import Floats
from clpmodels.exceptions import CLPError, listing, warn
from clpmodels.labels import is_numeric, plain
from clpmodels.outcomes.bins import READINGS, Binned
from clpmodels.outcomes.kind import Outcome
from clpmodels.outcomes.knots import Axis
from clpmodels.outcomes.numeric import Numeric
from clpmodels.outcomes.seen import Seen
from clpmodels.outcomes.states import States
from clpmodels.problem.structure import EASY_TYPES, check_size, fits

Cuts = int | Sequence[float] | None
#: A preset's numbers of types and of rows, for a number of the outcome's states.
Size = Callable[[int], tuple[int, int]]
NO_QUANTILES = "The quantiles are not known until there are data."
#: Up to this many values are plain states. With more, first stages predict a distribution.
FEW_VALUES = 12
#: The most knots where closed forms give the duals, and the most knots and types where none do.
KNOTS, PROGRAM_KNOTS, PROGRAM_TYPES = 48, 16, 3000
#: The most seen values that are kept, on which to check a function that cannot be traced.
KEPT_VALUES = 2000


def meant_keyword(value: Any) -> str:
    """A sentence that names the keyword for which a misplaced argument looks right, if any."""
    if isinstance(value, bool) or (isinstance(value, str) and value.endswith("creasing")):
        return f" For a direction, write monotone={value!r}."
    if isinstance(value, str):
        return f" For a reading of the bins, write binned={value!r}." if value in READINGS else ""
    if isinstance(value, Real):
        return f" For a number of bins, write bins={plain(value)}."
    if isinstance(value, Iterable):
        return " The outcome's values go in support=, and the edges of bins in bins=."
    return ""


@dataclass(frozen=True)
class Support:
    """The states of an outcome, from the lowest in rank to the highest.

    `low` and `high` map each state to the least and the greatest value that it stands for. They
    are empty for labels that are not numbers. If `rounded`, the states are knots, between two of
    which each value is shared.
    """

    states: tuple[Any, ...]
    low: dict[Any, float]
    high: dict[Any, float]
    notes: tuple[str, ...] = ()
    outcome: Outcome = States(ordered=True)
    rounded: bool = False

    @classmethod
    def of_values(
        cls, states: tuple[Any, ...], notes: tuple[str, ...], outcome: Outcome, rounded: bool
    ) -> "Support":
        """The support whose states are their own values."""
        value = {state: float(state) for state in states}
        return cls(states, value, value, notes, outcome, rounded)

    def reading(self, *reads: str) -> dict[str, Any]:
        """The `outcome` and `notes` of a `Structure` whose state holds these variables too."""
        return {"outcome": replace(self.outcome, reads=(*reads, "outcome")), "notes": self.notes}

    def extreme(self, state: Any, side: int) -> float:
        """The least (-1) or the greatest (1) value that a state stands for."""
        return (self.high if side > 0 else self.low)[state]

    def is_wide(self, state: Any) -> bool:
        """Whether two outcomes in this state may differ."""
        return self.rounded or self.low.get(state) != self.high.get(state)

    @property
    def exact(self) -> bool:
        """Whether each state stands for one value."""
        return self.low == self.high

    @property
    def span(self) -> float:
        return max(self.high.values()) - min(self.low.values())

    def require_numbers(self, preset: str) -> None:
        if not self.low:
            raise CLPError(
                f"{preset} averages the outcome, whose values {listing(self.states)} are not "
                "numbers. Recode it as numbers."
            )


@dataclass(frozen=True)
class Request:
    """What a user told a preset about its outcome.

    The preset says whether it needs only `means`, and whether it takes any `numeric` outcome.
    It has at most `knots` for one whose duals need a program.
    """

    values: Sequence[Any] | None = None
    bins: Cuts = None
    binned: str = "edges"
    means: bool = True
    numeric: bool = True
    knots: int = PROGRAM_KNOTS

    def __post_init__(self) -> None:
        if self.binned not in READINGS:
            raise CLPError(f"binned={self.binned!r} is unknown. Choose from {listing(READINGS)}.")
        if self.binned == "linear" and not self.means:
            raise CLPError(
                "binned='linear' keeps the outcome's means, but not who is harmed or helped. Leave "
                "it out, or use robins() for the average effect."
            )
        if isinstance(self.values, str) or not isinstance(self.values, Sized | None):
            raise CLPError(
                f"support={self.values!r} is not a list of the outcome's values."
                + ("" if isinstance(self.values, Iterator) else meant_keyword(self.values))
            )
        if isinstance(self.bins, str):
            raise CLPError(
                f"bins={self.bins!r} is neither a whole number nor three or more rising edges."
                + meant_keyword(self.bins)
            )
        if self.values is not None and self.bins is not None:
            raise CLPError("support= and bins= both state the outcome's values. Give one of them.")

    def support(self, seen: Seen, size: Size) -> Support:
        """The outcome's states. They are refused before they are listed if `size` is too large."""
        if self.bins is not None:
            return self._cut(seen, size)
        notes: tuple[str, ...] = ()
        if self.values is not None:
            self._check_size(seen, size, max(len(self.values), 1))
            states = plain(list(self.values))
            if not states or len(set(states)) < len(states):
                raise CLPError("support= is empty or repeats a value. List each value once.")
        elif seen.unordered:
            raise CLPError(
                f"The order of the values of {seen.name!r} is unknown: {listing(seen.unordered)}. "
                "Make it numeric or an ordered categorical, or give support= in rising order."
            )
        elif isinstance(seen.outcome, tuple):
            # Unused levels stay as states, unless they would keep the preset from working.
            states = seen.order
            if len(states) > 2 and (self.means or not _easy(size, len(states))):
                states = seen.outcome
            self._check_size(seen, size, len(states))
        else:
            values = np.unique([0, 1] if seen.outcome is None else seen.outcome)
            if self._takes_knots(seen, size, len(values)):
                return _at_knots(seen, size, self.knots)
            self._check_size(seen, size, max(len(values), 2))
            states = (0, 1) if set(values) <= {0, 1} else plain(values)
            if states != (0, 1):
                notes = (f"The outcome is taken to have no values but the {len(states)} seen.",)
            if set(states) <= set(seen.order):
                states = tuple(sorted(states, key=seen.order.index))
        if not is_numeric(states):
            return _of_labels(states, notes)
        states, said = self._ranked(states)
        many = len(states) > FEW_VALUES and list(states) == sorted(states)
        kind: Outcome = States(ordered=True)
        if self.numeric and many and np.isfinite(numbers := np.array(states, dtype=float)).all():
            kind = Numeric(axis=Axis.exact(numbers))
        return Support.of_values(states, notes + said, kind, rounded=False)

    def _takes_knots(self, seen: Seen, size: Size, count: int) -> bool:
        """Whether rows show more values than fit as states, in their natural order."""
        rising = list(seen.order) == sorted(seen.order) if is_numeric(seen.order) else True
        rows = self.numeric and rising and not seen.table
        return rows and not _easy(size, max(count, 2)) and _easy(size, 3)

    def _ranked(self, numbers: tuple[Any, ...]) -> tuple[tuple[Any, ...], tuple[str, ...]]:
        """Numbers in their stated order, and a note if that is not the rising one."""
        rising = tuple(sorted(numbers))
        if numbers == rising:
            return numbers, ()
        if isinstance(self.values, Set):
            note = "support= is a set, which has no order, so its numbers are taken as rising."
            warn(f"{note} Give a list.")
            return rising, (note,)
        note = (
            f"The outcome is ranked in the stated order, from worst to best: {listing(numbers)}. "
            "Means use the numbers themselves."
        )
        # An array is often the result of unique(), which falls by chance.
        by_chance = hasattr(self.values, "dtype")
        if numbers != rising[::-1] or by_chance:
            note += " That order " + (
                "falls" if numbers == rising[::-1] else "neither rises nor falls"
            )
            note += ": if it is not meant, sort support= or the categories."
            warn(note)
        return numbers, (note,)

    def _check_size(self, seen: Seen, size: Size, count: int) -> None:
        """Refuse a design that is too large for `count` states, and name what makes it so."""
        if fits(*size(count)):
            return
        counts = {"arms": seen.n_arms, "treatments": len(seen.treatments)}
        many = " and ".join(f"{what} ({n:,})" for what, n in counts.items() if n > 2)
        if not fits(*size(2)):
            cause = (
                f"There are too many {many or 'response types'}, even for a binary outcome. Merge "
                "some, or choose a few with subset=."
            )
        else:
            most = 2
            while fits(*size(most + 1)):
                most += 1
            room = most - (self.binned == "linear")
            cause = f"There are too many bins: ask for at most {room}."
            if self.bins is None:
                cause = (
                    f"The outcome has too many values, {count:,}, where {most} fit. Give the "
                    f"preset bins=, such as bins={min(room, 20)}, or merge values."
                )
            if many:
                cause += f" More would fit with fewer {many}."
        check_size(*size(count), cause=cause)

    def _cut(self, seen: Seen, size: Size) -> Support:
        if seen.unordered or isinstance(seen.outcome, tuple):
            raise CLPError(f"bins= needs numbers, but {seen.name!r} holds labels. Leave it out.")
        edges = self._edges(seen, size)
        states = tuple(range(len(edges) - 1))
        low, high = edges[:-1], edges[1:]
        note = f"The outcome is cut at {', '.join(f'{edge:.5g}' for edge in edges)}. "
        proviso = ", if its range is the sample's." if isinstance(self.bins, Integral) else "."
        more = (NO_QUANTILES,) * (isinstance(self.bins, Integral) and seen.outcome is None)
        levels = [level for level in seen.order if is_numeric([level])]
        if not self.means and levels != sorted(levels):
            more += (
                f"Bins rise with the numbers, so the stated order of {seen.name!r} is not used. "
                "If less is better, leave bins= out or negate the outcome.",
            )
            warn(more[-1])
        finite = np.all(np.isfinite(edges))
        kept = _kept(seen, edges) if self.binned in ("edges", "linear") else ()
        kind = Binned(edges=edges, binned=self.binned, seen=kept)
        if self.binned in ("linear", "midpoint") and not finite:
            raise CLPError(
                f"binned={self.binned!r} cannot use a bin with an infinite edge. Give finite bins=."
            )
        if self.binned == "linear":
            # Rounding each potential outcome up or down at random, without bias, changes no mean
            # and breaks no restriction. So bounds for the rounded outcome hold for the true one.
            states = plain(np.unique(edges))
            self._check_size(seen, size, len(states))
            note += "Each value is shared between the edges of its bin, keeping its mean, so the "
            note += f"bounds hold for means of the unbinned outcome{proviso}"
            return Support.of_values(states, (note, *more), kind, rounded=True)
        if self.binned == "edges":
            note += f"Through these bin edges the bounds hold for the unbinned outcome{proviso}"
            if self.means and finite:
                note += " For its means, binned='linear' holds too and is usually much narrower."
        elif self.binned == "midpoint":
            low = high = tuple((a + b) / 2 for a, b in zip(low, high, strict=True))
            note += "The bounds are for the bin's midpoint, not for the unbinned outcome."
        else:
            low = high = tuple(map(float, states))
            note += "The bounds are for the bin's index, not for the unbinned outcome."
        return Support(states, dict(enumerate(low)), dict(enumerate(high)), (note, *more), kind)

    def _edges(self, seen: Seen, size: Size) -> tuple[float, ...]:
        if isinstance(self.bins, Integral):
            if self.bins < 2:
                raise CLPError(f"bins={self.bins} is too few. Ask for two or more.")
            self._check_size(seen, size, int(self.bins))
            levels = np.linspace(0, 1, int(self.bins) + 1)
            if seen.table:
                raise CLPError("A table of shares has no quantiles. Give the edges in bins=.")
            if seen.outcome is None:
                return tuple(levels.tolist())
            cuts = _quantiles(seen.outcome, seen.counts, levels)
            # A mass at the least value, such as zero earnings, gets a bin to itself.
            return (float(cuts[0]), *np.unique(cuts[1:]).tolist())
        try:
            edges = np.array(self.bins, dtype=float)
        except (TypeError, ValueError):
            edges = np.empty(0)
        rising = edges.ndim == 1 and len(edges) > 2 and edges[1] >= edges[0]
        if not (rising and np.all(edges[2:] > edges[1:-1])):
            raise CLPError(
                f"bins={self.bins!r} is neither a whole number nor three or more rising edges. "
                "Include the two outer edges, as for pandas.cut."
            )
        self._check_size(seen, size, len(edges) - 1)
        return tuple(edges.tolist())


def _easy(size: Size, count: int) -> bool:
    return fits(*size(count), EASY_TYPES)


def _of_labels(states: tuple[Any, ...], notes: tuple[str, ...]) -> Support:
    """The support of an outcome that is not numeric. Two labels count as 0 and 1."""
    if len(states) != 2:
        return Support(states, {}, {}, notes)
    value = {states[0]: 0.0, states[1]: 1.0}
    note = f"The outcome counts {states[0]!r} as 0 and {states[1]!r} as 1."
    return Support(states, value, value, (*notes, note))


def _at_knots(seen: Seen, size: Size, most: int) -> Support:
    """The support of an outcome that has too many values for each to be a state."""
    values, code = np.unique(seen.outcome, return_inverse=True)
    # With a treatment in the state, each value adds at least two rows for each arm.
    paths = size(3)[1] - size(2)[1] < 2 * seen.n_arms
    count = KNOTS if paths else most
    while not _easy(size, count) or (not paths and count > 8 and size(count)[0] > PROGRAM_TYPES):
        count -= 1
    axis = Axis.through(values, np.bincount(code, seen.counts).astype(float), count)
    edges = tuple(axis.knots.tolist())
    kind = Numeric(axis=axis, seen=_kept(seen, edges))
    note = (
        f"The outcome is used as it is, with its {len(values):,} values, and is taken to lie "
        f"between {edges[0]:.5g} and {edges[-1]:.5g}, as in the sample."
    )
    return Support.of_values(plain(axis.knots), (note,), kind, rounded=True)


def _kept(seen: Seen, edges: tuple[float, ...]) -> tuple[float, ...]:
    """The distinct values within the edges. Of many, the commonest and some at even ranks."""
    values, counts = np.unique(() if seen.outcome is None else seen.outcome, return_counts=True)
    inside = (values >= edges[0]) & (values <= edges[-1])
    values, counts = values[inside], counts[inside]
    if len(values) > KEPT_VALUES:
        common = np.argsort(-counts, kind="stable")[: min(np.sum(counts > 1), KEPT_VALUES // 4)]
        even = np.linspace(0, len(values) - 1, KEPT_VALUES - len(common)).astype(np.intp)
        values = values[np.union1d(common, even)]
    return tuple(values.astype(float).tolist())


def _quantiles(values: Floats, counts: Floats | None, levels: Floats) -> Floats:
    """The inverse of the distribution function, with each value repeated `counts` times."""
    order = np.argsort(values)
    below = np.cumsum(np.ones(len(values)) if counts is None else counts[order])
    return values[order][np.searchsorted(below, levels * below[-1])]
