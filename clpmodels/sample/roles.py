"""The columns with a role of their own: arms, selection, clusters, strata, weights and so on."""

from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.exceptions import CLPError, listing
from clpmodels.labels import is_numeric, plain
from clpmodels.sample import columns
from clpmodels.sample.align import Rows, is_name
from clpmodels.sample.frames import is_table
from clpmodels.sample.missing import Ledger
from clpmodels.sample.names import matches
from clpmodels.sample.suspects import check_codes
from clpmodels.sample.text import looks_numeric
from clpmodels.sample.units import collapse

# Counts that were computed, such as a share times a total, may miss a whole number by this much.
COUNT_TOLERANCE = 1e-9


@dataclass
class Roles:
    """The checked values of each role that was given, and where each (column, role) is missing."""

    rows: Rows
    values: dict[str, Any] = field(default_factory=dict)
    #: Each role's column as messages name it.
    titles: dict[str, str] = field(default_factory=dict)
    missing: dict[tuple[Any, str], Bools] = field(default_factory=dict)
    #: How the selection was read, if only the order of its labels says which one is 1.
    reading: str | None = None

    def read(self, **given: Any) -> "Roles":
        """Read the arguments that are not None."""
        for role, value in given.items():
            if value is None:
                continue
            if role == "propensity":
                self._read_propensity(value)
                continue
            if role in ("groups", "strata"):
                self._read_identifiers(value, role)
                continue
            column, name, what = self._column(value, role)
            reader = self._selection if role == "selection" else _READERS[role]
            values = reader(column.rename(name), what)
            self.values[role], self.titles[role] = values, what
            self._mark(name, role, np.asarray(pd.isna(values)))
        return self

    def _column(self, value: Any, role: str) -> tuple[pd.Series, Any, str]:
        column = self.rows.column(value, role)
        if column.name is None:
            return column, role, role
        return column, column.name, f"The {role} column {column.name!r}"

    def _mark(self, name: Any, role: str, missing: Bools) -> None:
        self.missing[name, role] = self.missing.get((name, role), False) | missing

    def _selection(self, column: pd.Series, what: str) -> Floats:
        values = columns.to_flag(_labels(column, what))
        labels = values.cat.categories.tolist() if columns.is_ordered(values) else []
        if len(labels) == 2 and not is_numeric(labels):
            # Stata's value labels arrive in the order of their codes.
            self.reading = f"{what} is read as 1, or seen, where it is {labels[1]!r}."
            values = values.cat.rename_categories([0, 1])
        present = values.dropna().unique().tolist()
        if wrong := [plain(label) for label in present if label not in (0, 1)]:
            raise CLPError(
                f"{what} must be 0 or 1, True or False, or yes or no, but holds "
                f"{listing(wrong, 4)}. Recode it as 1 where the outcome is seen."
            )
        return columns.to_numbers(values, what)

    def _read_identifiers(self, value: Any, role: str) -> None:
        # A list of clusters would ask for two-way clustering, which `Rows.column` refuses.
        given = self.rows.several(value, role) if role == "strata" else [value]
        self.values[role] = []
        for part in (part for item in given for part in self.rows.joined(item)):
            column, name, what = self._column(part, role)
            codes = columns.to_codes(column, what)
            self._mark(name, role, codes < 0)
            self.values[role].append((codes, column))

    def strata(self, keep: Bools) -> tuple[Ints | None, list[Any]]:
        """Each kept row's stratum, in order of first appearance, and the strata's labels."""
        if "strata" not in self.values:
            return None, []
        at, parts = np.flatnonzero(keep), self.values["strata"]
        codes, first = _combined(parts, keep)
        names = [map(plain, column.take(at[first]).tolist()) for _, column in parts]
        return codes, list(names[0] if len(names) == 1 else zip(*names, strict=True))

    def _read_propensity(self, value: Any) -> None:
        n = len(self.rows)
        listed = isinstance(value, list | tuple) and len(value) > 0
        parts: list[Any]
        if isinstance(value, Real):
            parts = [np.full(len(self.rows.frame), float(value))]
        elif listed and all(isinstance(v, str) for v in value) and not looks_numeric(value):
            parts = list(value)
        elif listed and len(value) != len(self.rows.frame) and _are_shares(value):
            parts = [np.full(len(self.rows.frame), float(share)) for share in value]
        elif is_table(value) or np.ndim(value[0] if listed else value) > (0 if listed else 1):
            parts = [column for _, column in self.rows.table(value, "propensity").items()]
            parts = [part.set_axis(self.rows.index) for part in parts]
        else:
            parts = [value]
        table = np.empty((n, len(parts)))
        for j, part in enumerate(parts):
            column, name, what = self._column(part, "propensity")
            table[:, j] = values = columns.to_numbers(column, what)
            outside = (values < 0) | (values > 1)
            if outside.any():
                raise CLPError(
                    f"{what} must lie between 0 and 1, but holds {_examples(values, outside)}. "
                    "Pass probabilities, not percentages or odds."
                )
            self._mark(name, "propensity", np.isnan(values))
        self.values["propensity"] = table[:, 0] if len(parts) == 1 else table

    def ledger(self, policy: str) -> Ledger:
        """The account of the rows that lack a role, or whose weight or count is zero."""
        zero = np.zeros(len(self.rows), dtype=bool)
        for role in {"weights", "freq_weights"} & set(self.values):
            zero |= self.values[role] == 0
        ledger = Ledger(zero, policy)
        for (name, role), mask in self.missing.items():
            ledger.drop(name, role, mask)
        return ledger

    def check_weights(self, keep: Bools) -> None:
        """Warn of codes for missing among the kept weights."""
        for role in ("weights", "freq_weights"):
            # In a short table of counts, any number may stand apart.
            if role in self.values and (role == "weights" or keep.sum() > 50):
                check_codes(pd.Series(self.values[role][keep]), self.titles[role])

    def kept(self, role: str, keep: Bools) -> Any:
        """A copy of a role's values on the kept rows, or None if it was not given."""
        values = self.values.get(role)
        if values is None:
            return None
        if isinstance(values, pd.Series):
            values = values[keep].reset_index(drop=True).copy()
            if columns.is_categorical(values) and not columns.is_ordered(values):
                # Labels that only dropped rows had are no part of the sample.
                return columns.normalise(values, role)
            return values
        if role == "groups":
            return _combined(values, keep)[0]
        return values[keep] == 1 if role == "selection" else values[keep]

    def refuse_as_covariates(self, given: dict[str, Any], used: dict[Any, Any]) -> None:
        """Raise if one of the `used` columns is a role that no covariate may be."""
        for role, value in given.items():
            if value is None:
                continue
            if is_name(value, self.rows.frame):
                found = [name for name in matches(self.rows.frame, value) if name in used]
            else:
                column = self.rows.column(value, role)
                found = [name for name, other in used.items() if _same(column, other)]
            if found:
                raise among_covariates(role, found[0])


def among_covariates(role: str, name: Any) -> CLPError:
    """The error for a covariate that is not from before assignment."""
    return CLPError(
        f"The {role} column {name!r} is among the covariates. Covariates must be fixed before "
        "assignment: take it out of the right side of the formula."
    )


def _combined(parts: list[tuple[Ints, pd.Series]], keep: Bools) -> tuple[Ints, Ints]:
    """Codes for the kept rows' combinations of identifiers, and the first row of each."""
    return collapse(np.empty((np.count_nonzero(keep), 0)), *(codes[keep] for codes, _ in parts))


def _are_shares(values: Any) -> bool:
    return all(isinstance(v, Real) for v in values) and bool(np.isclose(sum(values), 1))


def _same(column: pd.Series, other: Any) -> bool:
    if not isinstance(other, pd.Series):
        return False
    for span in (slice(64), slice(None)):
        a, b = (c.iloc[span].to_numpy(dtype=object, na_value=None) for c in (column, other))
        if not np.array_equal(a, b):
            return False
    return True


def _examples(values: Floats, wrong: Bools) -> str:
    return listing(map(plain, pd.unique(values[wrong])[:3]))


def _labels(column: pd.Series, what: str) -> pd.Series:
    column = columns.normalise(column, what)
    if not columns.is_categorical(column):
        columns.refuse_infinite(np.isinf(column.to_numpy()), what)
    elif columns.holds_dates(column.cat.categories):
        raise CLPError(f"{what} holds dates or times. Convert it to numbers or labels.")
    return column


def _weights(column: pd.Series, what: str) -> Floats:
    values = columns.to_numbers(columns.to_flag(columns.normalise(column, what)), what)
    negative = values < 0
    if negative.any():
        raise CLPError(
            f"{what} is negative in {columns.count_rows(negative)}: "
            f"{_examples(values, negative)}. If these are codes for missing, set them to NaN."
        )
    return values


def _counts(column: pd.Series, what: str) -> Floats:
    values = _weights(column, what)
    whole = np.rint(values)
    fractional = np.abs(values - whole) > COUNT_TOLERANCE * np.minimum(whole, 1e3)
    if fractional.any():
        raise CLPError(
            f"{what} must hold whole numbers of people, but holds "
            f"{_examples(values, fractional)}. Pass sampling weights as weights=."
        )
    return whole


_READERS = {
    "treatment": _labels,
    "instrument": _labels,
    "weights": _weights,
    "freq_weights": _counts,
}
