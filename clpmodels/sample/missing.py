"""Which rows are kept, the account of those that are not, and whether that changes the question."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betainc

from clpmodels._typing import Bools, Floats
from clpmodels.exceptions import CLPError, listing, warn
from clpmodels.labels import plain
from clpmodels.sample.columns import Values, count_rows
from clpmodels.sample.roles import Roles
from clpmodels.words import some

_POLICIES = ("drop", "raise", "indicate")

_WEIGHT = "Give everyone who was assigned a positive baseline weight, seen or not."
_REMEDIES = {
    "covariate": "Pass missing='indicate' to keep rows that lack a covariate.",
    "outcome": (
        "To bound the effect despite missing outcomes, pass selection= with a design such as lee "
        "or survey_response."
    ),
    "selected outcome": (
        "Set the selection to 0 where the outcome is missing, and check that 1 means seen."
    ),
    "selection": "Fill the selection with 0 where the outcome was not seen, as with .fillna(0).",
    "treatment": "Fill in the treatment for everyone who was assigned.",
    "instrument": "Fill in the instrument from the record of assignment.",
    "groups": "Fill in each row's cluster from the baseline, or give it a cluster of its own.",
    "strata": "Fill in each row's stratum from the record of assignment.",
    "propensity": "Fill in each row's propensity from the record of assignment.",
    "weights": _WEIGHT,
    "zero weight": _WEIGHT,
    "freq_weights": "Fill in the counts.",
}


def check_policy(missing: Any) -> None:
    """Raise unless `missing=` is one of its choices."""
    if not isinstance(missing, str) or missing not in _POLICIES:
        raise CLPError(f"missing must be one of {listing(_POLICIES)}; got {missing!r}.")


class Ledger:
    """The rows still kept, and the columns to blame for each row that was dropped.

    It starts without the rows that lack a role, or whose weight or count is zero.
    """

    def __init__(self, roles: Roles) -> None:
        self._roles = roles
        self._weightless = np.zeros(len(roles.rows), dtype=bool)
        for role in roles.values.keys() & {"weights", "freq_weights"}:
            self._weightless |= roles.values[role] == 0
        self.keep = ~self._weightless
        self._blame: dict[Any, Bools] = {}
        self._causes: dict[str, Bools] = {"zero weight": self._weightless}
        for name, role, missing in roles.gaps:
            self.drop(name, role, missing)

    def drop(self, name: Any, cause: str, missing: Bools) -> None:
        """Drop the rows in which `name` is missing."""
        if missing.any() and (missing := missing & ~self._weightless).any():
            self._blame[name] = self._blame.get(name, False) | missing
            self._causes[cause] = self._causes.get(cause, False) | missing
            self.keep = self.keep & ~missing

    def account(self, unseen: Bools) -> "Account":
        """The account of these drops. `unseen` marks the rows without an outcome."""
        roles, people = self._roles, self._roles.people
        kinds = roles.values.keys() & {"instrument", "treatment", "selection"}
        return Account(
            kinds={"unseen": unseen, "dropped": ~self.keep} | {k: roles.values[k] for k in kinds},
            people=people,
            rows=Counter(
                kept=int(self.keep.sum()),
                missing=int(np.sum(~self.keep & ~self._weightless)),
                weightless=int(self._weightless.sum()),
            ),
            blame=Counter({name: np.count_nonzero(rows) for name, rows in self._blame.items()}),
            causes=Counter({cause: people[rows].sum() for cause, rows in self._causes.items()}),
            names=roles.names,
            selection=roles.titles.get("selection"),
            reading=roles.reading,
        )


@dataclass(frozen=True, eq=False)
class Account:
    """What became of the rows, and what to tell the user of it. Those of partitions add up.

    Attributes
    ----------
    kinds, people
        For each row, or each kind of row: its instrument, treatment and selection, whether its
        outcome is `unseen` and whether it was `dropped`; and the people that it counts.
    rows
        The number of rows that were `kept`, that had a `missing` value, and that were `weightless`.
    blame
        The rows dropped for each column.
    causes
        The people lost to each kind of column, such as "covariate" or "groups".
    names, selection, reading
        From `Roles`: the columns' names, the title of any selection, and how that was read.
    """

    kinds: dict[str, Any]
    people: Floats
    rows: Counter[str]
    blame: Counter[Any]
    causes: Counter[str]
    names: dict[str, Hashable]
    selection: str | None
    reading: str | None

    def check(self, policy: str, remedy: str = "Fill them, or pass missing='drop'.") -> list[str]:
        """Raise if rows were dropped when none may be, or if no row is left. Returns notes."""
        notes, rows = self._check_selection(), self.rows
        if self.blame and policy == "raise":
            raise CLPError(
                f"Values are missing in {count_rows(rows['missing'])}: {_tally(self.blame)}. "
                + remedy
            )
        if not rows["kept"] and not self.blame:
            raise CLPError("No rows are left: every weight or count is zero. Check the weights.")
        if not rows["kept"]:
            remedy = ", or pass missing='indicate' for covariates" if policy == "drop" else ""
            raise CLPError(
                f"No rows are left, since each has a missing value: {_tally(self.blame)}. "
                f"Fill or leave out these columns{remedy}."
            )
        if self.blame:
            notes.append(
                f"Dropped {rows['missing']:,} of {rows.total():,} rows for missing values: "
                f"{_tally(self.blame)}."
            )
        if rows["weightless"]:
            notes.append(
                f"Left out {count_rows(rows['weightless'])} with a weight or count of zero."
            )
        return notes

    def _check_selection(self) -> list[str]:
        """Check the selection against the rows that lack an outcome. Returns notes."""
        if self.selection is None:
            return []
        flag, unseen = self.kinds["selection"], self.kinds["unseen"]
        without, seen = (
            np.array([self.people[rows & (flag == value)].sum() for value in (0, 1)])
            for rows in (unseen, ~unseen)
        )
        opening = self.reading or f"{self.selection} should be 1 where the outcome is seen."
        remedy = "Pass selection= a column that is true where the outcome is seen"
        if without[1] > seen[1] and seen[0] > without[0]:
            raise CLPError(
                f"{opening} But it seems reversed, as if it marked attrition: the outcome is "
                f"missing for {without[1] / (without + seen)[1]:.0%} of the selected, and for "
                f"{without[0] / (without + seen)[0]:.0%} of the others. {remedy}."
            )
        if without[1] and not seen[1]:
            raise CLPError(f"{opening} But no selected row has an outcome. {remedy}.")
        if self.reading and seen[0] > without[0]:
            warn(
                f"{opening} The other rows have outcomes too, which are ignored. {remedy}, to be "
                "sure."
            )
            return []
        return [self.reading] if self.reading else []

    def warn_of_drops(self) -> None:
        """Warn if a tenth of the people were dropped, or the drops differ by arm or selection."""
        kinds, people, dropped = self.kinds, self.people, self.kinds["dropped"]
        if self.selection and (kinds["selection"] == 1).all():
            warn(
                f"{self.selection} is 1 in every row, so the bounds ignore attrition. "
                "If some outcomes were not seen, keep those rows in the data and in subset=."
            )
        lost, total = people[dropped].sum(), people.sum()
        if not lost:
            return
        findings = []
        for role in filter(kinds.__contains__, ("instrument", "treatment")):
            if rates := _uneven(kinds[role], dropped, people, gap=0.01):
                by = "treatment" if role == "treatment" and "instrument" in kinds else "arm"
                shares = (f"{r:.1%} where {self.names[role]} is {v!r}" for v, r in rates.items())
                findings.append(f"The drops differ by {by}: {', '.join(shares)}.")
        if self.selection:
            findings += _by_selection(kinds["selection"], kinds["unseen"], dropped, people)
        if not findings and lost < 0.1 * total:
            return
        main = [cause for cause, part in self.causes.most_common() if part >= 0.1 * lost]
        reasons = [f"missing values in {_tally(self.blame)}"] if self.blame else []
        if self.rows["weightless"]:
            reasons.append(f"a weight of zero ({self.rows['weightless']:,})")
        unit = "people" if "freq_weights" in self.names else "rows"
        opening = (
            f"{lost:,.0f} of {total:,.0f} {unit} ({lost / total:.1%}) were dropped, for "
            f"{' and '.join(reasons)}. That changes the question: the bounds describe only those "
            "who are left, and may not hold even for them."
        )
        warn(" ".join([opening, *findings, *dict.fromkeys(_REMEDIES[cause] for cause in main)]))


def filling_notes(filled: Counter[str], median: str = "the median") -> list[str]:
    """A sentence for the summary, if values were `filled` in some covariates."""
    note = (
        f"Filled missing covariates with {median} and an indicator, or with a level of their own: "
        f"{_tally(filled)}."
    )
    return [note] if filled else []


def _tally(counts: Counter[Any]) -> str:
    """Columns with their numbers of rows, the largest first."""
    return some([f"{name} ({count:,})" for name, count in counts.most_common()])


def _by_selection(flag: Floats, unseen: Bools, dropped: Bools, people: Floats) -> list[str]:
    """Where the flag itself is missing, an `unseen` outcome stands in for it."""
    unselected = np.where(np.isnan(flag), unseen, flag == 0)
    if not unselected[~dropped].any() and people[dropped & (flag != 1)].any():
        return [
            "No unselected row is left, so the bounds ignore attrition and are too narrow: they "
            "may collapse to a point."
        ]
    if rates := _uneven(unselected, dropped, people, gap=0.05):
        return [
            f"The drops differ by selection: {rates[True]:.1%} of the unselected and "
            f"{rates[False]:.1%} of the selected, so the rates of attrition are wrong."
        ]
    return []


def _uneven(values: Values, dropped: Bools, people: Floats, gap: float) -> Mapping[Any, float]:
    """The highest and the lowest rate of drops among the values, if they differ.

    They do if a test rejects at the level 0.005, and the rates are at least `gap` apart.
    """
    known = (people > 0) & ~pd.isna(values)
    codes, labels = pd.factorize(values[known])
    size, lost = np.bincount(codes, people[known]), np.bincount(codes, (people * dropped)[known])
    if len(labels) < 2 or not lost.any():
        return {}
    rate, hit = lost / size, lost > 0
    # If drops are blind to the value, each group's part of them is at most binomial in spread.
    tail = betainc(lost[hit], lost.sum() - lost[hit] + 1, size[hit] / size.sum())
    if tail.min() * len(labels) >= 0.005 or np.ptp(rate) < gap:
        return {}
    return {plain(labels[i]): rate[i] for i in (rate.argmax(), rate.argmin())}
