"""The columns with a role of their own: arms, selection, clusters, strata, weights and so on.

To add a role that is one column, write its reader, list it in `_READERS`, and give `Sample` a
field of its name. A row that lacks it is then dropped, unless it is in `_FOLLOW_UP`.
"""

from collections.abc import Callable, Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.exceptions import CLPError, listing
from clpmodels.labels import is_numeric, plain
from clpmodels.sample import columns, suspects
from clpmodels.sample.columns import Values
from clpmodels.sample.frames import Rows, is_name, is_table, matches
from clpmodels.sample.units import collapse

#: The roles that describe the follow-up, and drop no row: the selection of the rows that must have
#: a value, and the remedy if one has none.
_FOLLOW_UP = {
    "tracked": (
        0,
        "Only those who answered in the first round may lack it. Set it to 1 for the others if "
        "they were drawn for follow-up, and to 0 if not.",
    ),
    "effort": (
        1,
        "Every respondent needs one. Fill in the calls or visits after which each answered, or "
        "leave out effort=.",
    ),
}
#: The roles that are not from before assignment, and so cannot be covariates.
_LATE = ("treatment", "instrument", "selection", *_FOLLOW_UP)


class Roles:
    """The checked values of each role that was given, on all of the subset's rows.

    Attributes
    ----------
    values, names, titles
        For each role: its values, its column's name, and that column as messages call it.
    gaps
        For each column that drops the rows that lack it: its name, its role and those rows.
    reading
        How the selection was read, if only the order of its labels says which one is 1.
    """

    def __init__(self, rows: Rows, **given: Any) -> None:
        self.rows = rows
        self.given = {role: value for role, value in given.items() if value is not None}
        self.values: dict[str, Any] = {}
        self.names: dict[str, Hashable] = {}
        self.titles: dict[str, str] = {}
        self.gaps: list[tuple[Hashable, str, Bools]] = []
        self.reading: str | None = None
        readers = {**_READERS, "selection": self._selection}
        for role, value in self.given.items():
            if role == "propensity":
                parts = [self._read(p, role, _chances) for p in _propensities(value, rows)]
                self.values[role] = np.column_stack(parts) if len(parts) > 1 else parts[0]
            elif role in ("groups", "strata"):
                # A list of clusters would ask for two-way clustering, which `Rows.column` refuses.
                listed = rows.several(value, role) if role == "strata" else [value]
                parts = [part for item in listed for part in rows.joined(item)]
                self.values[role] = [self._read(part, role, _identifiers) for part in parts]
            else:
                self.values[role] = self._read(value, role, readers[role])

    def _read(self, value: Any, role: str, reader: Callable[[pd.Series, str], Any]) -> Any:
        """One column of a role, with a note of its name and its gaps."""
        column = self.rows.column(value, role)
        self.names[role] = role if column.name is None else column.name
        self.titles[role] = role if column.name is None else f"The {role} column {column.name!r}"
        values = reader(column, self.titles[role])
        if role not in _FOLLOW_UP:
            missing = values[0] < 0 if reader is _identifiers else pd.isna(values)
            self.gaps.append((self.names[role], role, missing))
        return values

    def _selection(self, column: pd.Series, what: str) -> Floats:
        values = columns.to_flag(columns.to_labels(column, what))
        labels = values.categories.tolist() if columns.is_ordered(values) else []
        if len(labels) == 2 and not is_numeric(labels):
            # Stata's value labels arrive in the order of their codes.
            self.reading = f"{what} is read as 1, or seen, where it is {labels[1]!r}."
            values = values.rename_categories([0, 1])
        return _flag(values, what, "the outcome is seen")

    @property
    def selected(self) -> Bools:
        """The rows whose outcome should be seen."""
        flag = self.values.get("selection")
        return np.ones(len(self.rows), dtype=bool) if flag is None else flag == 1

    @property
    def people(self) -> Floats:
        """The people that each row counts."""
        counts = self.values.get("freq_weights")
        return np.ones(len(self.rows)) if counts is None else np.nan_to_num(counts, nan=1)

    def refuse_as_covariates(self, used: Mapping[Hashable, Any]) -> None:
        """Raise if one of the `used` columns has a role that no covariate may have."""
        for role in filter(self.given.__contains__, _LATE):
            if is_name(value := self.given[role], self.rows.frame):
                found = [name for name in matches(self.rows.frame, value) if name in used]
            else:
                column = self.rows.column(value, role)
                found = [name for name, other in used.items() if _same(column, other)]
            if found:
                raise among_covariates(role, found[0])

    def fields(self, at: Ints) -> dict[str, Any]:
        """The fields of a `Sample` of the rows `at`. They are copies."""
        fields: dict[str, Any] = {}
        for role, values in self.values.items():
            if role == "groups":
                fields[role] = _combined(values, at)[0]
            elif role == "strata":
                fields[role], first = _combined(values, at)
                labels = [map(plain, column.take(at[first]).tolist()) for _, column in values]
                fields["strata_labels"] = list(
                    zip(*labels, strict=True) if labels[1:] else labels[0]
                )
            elif role in ("treatment", "instrument"):
                # Labels that only dropped rows had are no part of the sample.
                kept = columns.to_values(values[at], role)
                fields[role] = pd.Series(kept, name=self.names[role], copy=False)
            else:
                kept = values[at] == 1 if role in ("selection", "tracked") else values[at]
                fields["counts" if role == "freq_weights" else role] = kept
        return fields

    def check(self, keep: Bools, arms: Any = None) -> None:
        """Check the kept rows for codes for missing, for the arms' order, and for the follow-up."""
        arm = "instrument" if "instrument" in self.values else "treatment"
        for role, values in self.values.items():
            what = self.titles[role]
            if role in ("treatment", "instrument"):
                suspects.check_arms(columns.to_values(values[keep], role), what, role == arm, arms)
            # In a short table of counts, any number may stand apart.
            elif role == "weights" or (role == "freq_weights" and keep.sum() > 50):
                suspects.check_codes(values[keep], what)
            elif role in _FOLLOW_UP:
                selection, remedy = _FOLLOW_UP[role]
                needed = keep & (self.selected == selection)
                if (gaps := needed & np.isnan(values)).any():
                    raise CLPError(
                        f"{what} is missing in {columns.count_rows(gaps)} whose outcome is "
                        f"{'seen' if selection else 'not seen'}. {remedy}"
                    )
                suspects.check_codes(values[needed], what)


def among_covariates(role: str, name: Any) -> CLPError:
    """The error for a covariate that is not from before assignment."""
    return CLPError(
        f"The {role} column {name!r} is among the covariates. Covariates must be fixed before "
        "assignment: take it out of the right side of the formula."
    )


def _same(column: pd.Series, other: Any) -> bool:
    if not isinstance(other, pd.Series):
        return False
    for span in (slice(64), slice(None)):
        a, b = (c.iloc[span].to_numpy(dtype=object, na_value=None) for c in (column, other))
        if not np.array_equal(a, b):
            return False
    return True


def _combined(parts: list[tuple[Ints, pd.Series]], at: Ints) -> tuple[Ints, Ints]:
    """Codes for the combinations of identifiers in the rows `at`, and the first row of each."""
    return collapse(np.empty((len(at), 0)), *(codes[at] for codes, _ in parts))


def _propensities(value: Any, rows: Rows) -> list[Any]:
    """A known propensity as one column, or as a column for each arm."""
    n, listed = len(rows.frame), isinstance(value, list | tuple) and len(value) > 0
    if isinstance(value, Real):
        return [np.full(n, float(value))]
    if listed and all(isinstance(v, str) for v in value) and not columns.looks_numeric(value):
        return list(value)
    if listed and len(value) != n and all(np.ndim(v) == 1 and len(v) >= len(rows) for v in value):
        return list(value)
    constants = listed and len(value) != n and all(isinstance(v, Real) for v in value)
    if constants and np.isclose(sum(value), 1):
        return [np.full(n, float(share)) for share in value]
    if is_table(value) or (np.ndim(value[0]) > 0 if listed else np.ndim(value) > 1):
        return [column for _, column in rows.table(value, "propensity").items()]
    return [value]


# ---- Readers: each takes a column, and what messages call it


def _identifiers(column: pd.Series, what: str) -> tuple[Ints, pd.Series]:
    return columns.to_codes(column, what), column


def _chances(column: pd.Series, what: str) -> Floats:
    values = columns.to_numbers(column, what)
    if (outside := (values < 0) | (values > 1)).any():
        raise CLPError(
            f"{what} must lie between 0 and 1, but holds {_examples(values[outside])}. "
            "Pass probabilities, not percentages or odds."
        )
    return values


def _weights(column: pd.Series, what: str) -> Floats:
    values = columns.to_numbers(columns.to_flag(columns.to_values(column, what)), what)
    if (negative := values < 0).any():
        raise CLPError(
            f"{what} is negative in {columns.count_rows(negative)}: "
            f"{_examples(values[negative])}. If these are codes for missing, set them to NaN."
        )
    return values


def _counts(column: pd.Series, what: str) -> Floats:
    values = _weights(column, what)
    whole = np.rint(values)
    # Counts that were computed, such as a share times a total, may just miss a whole number.
    if (fractional := np.abs(values - whole) > 1e-9 * np.minimum(whole, 1e3)).any():
        raise CLPError(
            f"{what} must hold whole numbers of people, but holds "
            f"{_examples(values[fractional])}. Pass sampling weights as weights=."
        )
    return whole


def _tracked(column: pd.Series, what: str) -> Floats:
    values = columns.to_flag(columns.to_labels(column, what))
    return _flag(values, what, "a non-respondent was drawn for follow-up")


def _effort(column: pd.Series, what: str) -> Floats:
    """Numbers as they are, and an ordered categorical as the ranks of its categories."""
    values = columns.to_labels(column, what)
    if columns.is_ordered(values):
        suspects.check_states(values, what)
        return np.where(values.codes < 0, np.nan, values.codes + 1.0)
    if labels := columns.used_labels(values):
        columns.refuse_text_numbers(labels, what)
        raise CLPError(
            f"{what} holds {listing(labels, 4)}, whose order is unknown. Give the number of calls "
            "or visits, or an ordered categorical with the least effort first."
        )
    return values


def _flag(values: Values, what: str, meaning: str) -> Floats:
    numbers = columns.numbers_among(values)
    if (wrong := ~pd.isna(values) & (numbers != 0) & (numbers != 1)).any():
        raise CLPError(
            f"{what} must be 0 or 1, True or False, or yes or no, but holds "
            f"{listing(map(plain, pd.unique(values[wrong])), 4)}. Recode it as 1 where {meaning}."
        )
    return numbers


def _examples(values: Floats) -> str:
    return listing(map(plain, pd.unique(values)[:3]))


_READERS: dict[str, Callable[[pd.Series, str], Any]] = {
    "treatment": columns.to_labels,
    "instrument": columns.to_labels,
    "weights": _weights,
    "freq_weights": _counts,
    "tracked": _tracked,
    "effort": _effort,
}
