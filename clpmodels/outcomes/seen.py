"""What a sample or a table of shares shows a preset that waits for it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from clpmodels.labels import is_numeric, locate, plain
from clpmodels.sample.columns import is_ordered, refuse_text_numbers
from clpmodels.sample.read import Sample
from clpmodels.sample.states import ordered_codes, orders_itself

#: The state of a unit whose outcome is not seen.
UNSELECTED = "unselected"
#: Follows the outcomes of a type that breaks a monotone design where its states do not show it.
AGAINST = "against"


def _in_order(labels: pd.Index) -> tuple[Any, ...]:
    """A table's distinct labels. Numbers go by any stated order, or else rise. Others stand."""
    distinct = plain(list(dict.fromkeys(labels)))
    rank = None
    if isinstance(labels, pd.CategoricalIndex) and labels.dtype.ordered:
        rank = list(labels.categories).index
    return tuple(sorted(distinct, key=rank)) if is_numeric(distinct) else distinct


@dataclass(frozen=True)
class Seen:
    """What the data show a preset. The defaults are those of a binary experiment.

    Attributes
    ----------
    outcome
        Every seen value of a numeric outcome; the labels in order of an ordered one; else None.
    unordered
        The labels of an outcome that has no order.
    treatments
        The treatment's labels, in order.
    table
        Whether the data are a table of shares, which does not show the outcome's quantiles.
    order
        The levels of an ordered categorical, used or not.
    counts
        The number of people behind each value of a numeric outcome, if it is not one.
    arms, instrumented
        The labels of the arms, once there are data, and whether they are an instrument's.
    choices
        With an instrument, its column and the treatment's.
    """

    n_arms: int = 2
    outcome: Any = None
    unordered: tuple[Any, ...] = ()
    treatments: tuple[Any, ...] = (0, 1)
    table: bool = False
    name: str = "the outcome"
    order: tuple[Any, ...] = ()
    counts: Any = None
    arms: tuple[Any, ...] = ()
    instrumented: bool = False
    choices: tuple[pd.Series, pd.Series] | None = None

    def untaken(self) -> list[tuple[int, int]]:
        """The positions of each arm and treatment that no row shows together."""
        if self.choices is None:
            return []
        pairs = pd.concat(self.choices, axis=1, keys=["z", "d"]).drop_duplicates()
        arms, taken = locate(list(pairs.z), self.arms), locate(list(pairs.d), self.treatments)
        every = np.ndindex(self.n_arms, len(self.treatments))
        return sorted(set(every) - set(zip(arms, taken, strict=True)))

    @classmethod
    def in_sample(
        cls, sample: Sample, arms: list[Any], treatments: list[Any], states: Sequence[Any]
    ) -> "Seen":
        """What a sample shows a preset, which has these `states` until then."""
        outcome = sample.outcome
        assert outcome is not None
        if is_numeric(treatments) and set(treatments) <= {0, 1}:
            treatments = [1, 0] if treatments == [1, 0] else [0, 1]
        seen = cls(
            len(arms),
            treatments=tuple(treatments),
            name=str(outcome.name),
            order=plain(list(outcome.cat.categories)) if is_ordered(outcome) else (),
            counts=None if sample.counts is None else sample.counts[outcome.notna().to_numpy()],
            arms=tuple(arms),
            instrumented=sample.instrument is not None,
        )
        if sample.instrument is not None and sample.treatment is not None:
            seen = replace(seen, choices=(sample.instrument, sample.treatment))
        # A column of numbers may have millions of values, which are never listed.
        labels = [] if pd.api.types.is_numeric_dtype(outcome) else ordered_codes(outcome)[1]
        if not orders_itself(outcome):
            if not set(labels) <= set(states):
                refuse_text_numbers(labels, f"Column {outcome.name!r}")
            return replace(seen, unordered=tuple(labels))
        if is_numeric(labels):
            return replace(seen, outcome=outcome.dropna().to_numpy(dtype=float))
        return replace(seen, outcome=tuple(labels))

    @classmethod
    def in_table(cls, table: pd.DataFrame, with_treatment: bool, binned: bool) -> "Seen":
        """What the row labels of a table of shares show."""
        labels = [plain(state) for state in table.index]
        seen = cls(table.shape[1], table=True, arms=_in_order(table.columns))
        if with_treatment:
            if not all(isinstance(label, tuple) for label in labels):
                return seen
            index = table.index if table.index.nlevels > 1 else pd.Index(labels)
            taken, (rows, arms) = index.get_level_values(0), np.nonzero(table.to_numpy(float))
            choices = pd.Series(list(table.columns[arms])), pd.Series(taken[rows])
            seen = replace(seen, treatments=_in_order(taken), choices=choices)
            labels = [label[-1] for label in labels]
        if binned:
            return seen
        labels = list(dict.fromkeys(label for label in labels if label != UNSELECTED))
        level = table.index.get_level_values(-1)
        if isinstance(level, pd.CategoricalIndex) and level.dtype.ordered:
            order = tuple(label for label in plain(list(level.categories)) if label != UNSELECTED)
            seen = replace(seen, order=order)
        if is_numeric(labels):
            return replace(seen, outcome=np.array(labels, dtype=float))
        if seen.order:
            return replace(seen, outcome=tuple(label for label in seen.order if label in labels))
        return replace(seen, unordered=tuple(labels), name="shares")
