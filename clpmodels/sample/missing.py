"""Which rows are kept, and the account of those that are not."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from clpmodels._typing import Bools
from clpmodels.exceptions import CLPError
from clpmodels.sample.columns import count_rows

POLICIES = ("drop", "raise", "indicate")

_MOST_NAMED = 6


class Ledger:
    """The rows still kept, and the columns to blame for each row that was dropped."""

    def __init__(self, weightless: Bools, policy: str) -> None:
        self.keep = ~weightless
        self.policy = policy
        self._weightless = weightless
        self._blame: dict[Any, Bools] = {}
        #: The rows lost to each kind of column, such as "covariate" or "groups".
        self.causes: dict[str, Bools] = {"zero weight": weightless}

    def drop(self, name: Any, cause: str, missing: Bools) -> None:
        """Drop the rows in which `name` is missing."""
        if missing.any() and (missing := missing & ~self._weightless).any():
            self._blame[name] = self._blame.get(name, False) | missing
            self.causes[cause] = self.causes.get(cause, False) | missing
            self.keep = self.keep & ~missing

    def check(self, remedy: str = "Fill them, or pass missing='drop'.") -> None:
        """Raise if rows were dropped when none may be, or if no row is left."""
        if self._blame and self.policy == "raise":
            raise CLPError(
                f"Values are missing in {count_rows(self._dropped)}: {_tally(self._blame)}. "
                + remedy
            )
        if self.keep.any():
            return
        if not self._blame:
            raise CLPError("No rows are left: every weight or count is zero. Check the weights.")
        remedy = ", or pass missing='indicate' for covariates" if self.policy == "drop" else ""
        raise CLPError(
            f"No rows are left, since each has a missing value: {_tally(self._blame)}. "
            f"Fill or leave out these columns{remedy}."
        )

    @property
    def _dropped(self) -> Bools:
        return ~self.keep & ~self._weightless

    def reasons(self) -> str:
        """Why rows were dropped, as in "missing values in age (12)"."""
        found = [f"missing values in {_tally(self._blame)}"] if self._blame else []
        if self._weightless.any():
            found.append(f"a weight of zero ({np.count_nonzero(self._weightless):,})")
        return " and ".join(found)

    def notes(self, filled: Mapping[str, Bools]) -> list[str]:
        """Sentences for the summary. `filled` marks the values filled in each covariate."""
        notes = []
        if self._blame:
            notes.append(
                f"Dropped {np.count_nonzero(self._dropped):,} of {len(self.keep):,} rows for "
                f"missing values: {_tally(self._blame)}."
            )
        if self._weightless.any():
            notes.append(f"Left out {count_rows(self._weightless)} with a weight or count of zero.")
        if filled:
            notes.append(
                "Filled missing covariates with the median and an indicator, or with a level of "
                f"their own: {_tally(filled)}."
            )
        return notes


def _tally(masks: Mapping[Any, Bools]) -> str:
    counts = [(name, np.count_nonzero(mask)) for name, mask in masks.items()]
    counts.sort(key=lambda pair: -pair[1])
    text = ", ".join(f"{name} ({count:,})" for name, count in counts[:_MOST_NAMED])
    return text + (f" and {len(counts) - _MOST_NAMED:,} more" if counts[_MOST_NAMED:] else "")
