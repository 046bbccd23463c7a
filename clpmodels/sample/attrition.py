"""Whether the rows that were dropped change the question, and what to do about it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betainc

from clpmodels._typing import Bools, Floats
from clpmodels.exceptions import CLPError, warn
from clpmodels.labels import plain
from clpmodels.sample.missing import Ledger
from clpmodels.sample.roles import Roles

MANY = 0.10
# Drops differ between groups if the test rejects at this level, and their rates are this far apart.
LEVEL = 0.005
ARM_GAP = 0.01
SELECTION_GAP = 0.05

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


def check_selection(roles: Roles, unseen: Bools) -> list[str]:
    """Check the selection against the rows that lack an outcome. Returns notes for the summary."""
    if "selection" not in roles.values:
        return []
    flag, people = roles.values["selection"], _people(roles)
    without, seen = (
        np.array([people[rows & (flag == value)].sum() for value in (0, 1)])
        for rows in (unseen, ~unseen)
    )
    opening = roles.reading or f"{roles.titles['selection']} should be 1 where the outcome is seen."
    remedy = "Pass selection= a column that is true where the outcome is seen"
    if without[1] > seen[1] and seen[0] > without[0]:
        raise CLPError(
            f"{opening} But it seems reversed, as if it marked attrition: the outcome is missing "
            f"for {without[1] / (without + seen)[1]:.0%} of the selected, and for "
            f"{without[0] / (without + seen)[0]:.0%} of the others. {remedy}."
        )
    if without[1] and not seen[1]:
        raise CLPError(f"{opening} But no selected row has an outcome. {remedy}.")
    if roles.reading and seen[0] > without[0]:
        warn(
            f"{opening} The other rows have outcomes too, which are ignored. {remedy}, to be sure."
        )
    elif roles.reading:
        return [roles.reading]
    return []


def _people(roles: Roles) -> Floats:
    return np.nan_to_num(roles.values.get("freq_weights", np.ones(len(roles.rows))), nan=1)


def check_drops(ledger: Ledger, roles: Roles, unseen: Bools) -> None:
    """Warn if many people were dropped, or if the drops differ by arm or by selection.

    `unseen` marks the rows without an outcome. It stands in for a missing selection flag.
    """
    dropped = ~ledger.keep
    if "selection" in roles.values and (roles.values["selection"] == 1).all():
        warn(
            f"{roles.titles['selection']} is 1 in every row, so the bounds ignore attrition. If "
            "some outcomes were not seen, keep those rows in the data and in subset=."
        )
    if not dropped.any():
        return
    people = _people(roles)
    lost, total = people[dropped].sum(), people.sum()
    if not lost:
        return
    findings = []
    for role in ("instrument", "treatment"):
        column = roles.values.get(role)
        if column is not None and (rates := _uneven(column, dropped, people, ARM_GAP)):
            by = "treatment" if role == "treatment" and "instrument" in roles.values else "arm"
            shares = ", ".join(f"{r:.1%} where {column.name} is {v!r}" for v, r in rates.items())
            findings.append(f"The drops differ by {by}: {shares}.")
    if "selection" in roles.values:
        findings += _by_selection(roles.values["selection"], unseen, dropped, people)
    if not findings and lost < MANY * total:
        return
    causes = {cause: people[mask].sum() for cause, mask in ledger.causes.items()}
    main = [c for c in sorted(causes, key=lambda c: -causes[c]) if causes[c] >= 0.1 * lost]
    unit = "people" if "freq_weights" in roles.values else "rows"
    opening = (
        f"{lost:,.0f} of {total:,.0f} {unit} ({lost / total:.1%}) were dropped, for "
        f"{ledger.reasons()}. That changes the question: the bounds describe only those who are "
        "left, and may not hold even for them."
    )
    warn(" ".join([opening, *findings, *dict.fromkeys(_REMEDIES[cause] for cause in main)]))


def _by_selection(flag: Floats, unseen: Bools, dropped: Bools, people: Floats) -> list[str]:
    unselected = np.where(np.isnan(flag), unseen, flag == 0)
    if not unselected[~dropped].any() and people[dropped & (flag != 1)].any():
        return [
            "No unselected row is left, so the bounds ignore attrition and are too narrow: they "
            "may collapse to a point."
        ]
    if rates := _uneven(pd.Series(unselected), dropped, people, SELECTION_GAP):
        return [
            f"The drops differ by selection: {rates[True]:.1%} of the unselected and "
            f"{rates[False]:.1%} of the selected, so the rates of attrition are wrong."
        ]
    return []


def _uneven(column: pd.Series, dropped: Bools, people: Floats, gap: float) -> Mapping[Any, float]:
    """The highest and the lowest rate of drops among the column's values, if they differ."""
    codes, labels = pd.factorize(column.where(people > 0))
    known = codes >= 0
    size = np.bincount(codes[known], people[known], len(labels))
    lost = np.bincount(codes[known], (people * dropped)[known], len(labels))
    if len(labels) < 2 or not lost.any():
        return {}
    rate = lost / size
    # If drops are blind to the value, each group's part of them is at most binomial in spread.
    some = lost > 0
    tail = betainc(lost[some], lost.sum() - lost[some] + 1, size[some] / size.sum())
    if tail.min() * len(labels) >= LEVEL or np.ptp(rate) < gap:
        return {}
    return {plain(labels[i]): rate[i] for i in (rate.argmax(), rate.argmin())}
