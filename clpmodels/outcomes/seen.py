"""What a sample or a table of shares shows a preset that waits for it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from clpmodels.labels import is_numeric, plain

#: The state of a unit whose outcome is not seen.
UNSELECTED = "unselected"
#: Follows the outcomes of a type that breaks a monotone design where its states do not show it.
AGAINST = "against"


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

    @classmethod
    def in_table(cls, table: pd.DataFrame, with_treatment: bool, binned: bool) -> "Seen":
        """What the row labels of a table of shares show."""
        labels = [plain(state) for state in table.index]
        seen = cls(table.shape[1], table=True)
        if with_treatment:
            if not all(isinstance(label, tuple) for label in labels):
                return seen
            treatments = list(dict.fromkeys(label[0] for label in labels))
            treatments = sorted(treatments) if is_numeric(treatments) else treatments
            seen = replace(seen, treatments=tuple(treatments))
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
