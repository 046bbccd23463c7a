"""Pieces of sentences that the notes, the diagnostics and the methods paragraphs share."""

import re
from collections.abc import Iterable

import numpy as np

from clpmodels.crossfit.fit import Fit
from clpmodels.record import Record
from clpmodels.words import one_line, some

#: Relative differences below this are rounding error.
TOLERANCE = 1e-9
#: The columns of a table of bounds with their confidence limits.
WITH_LIMITS = ("lower", "upper", "ci_lower", "ci_upper")


def quoted(label: object) -> str:
    """A label on one line, in quotes if it is text."""
    return f"'{one_line(label)}'" if isinstance(label, str) else one_line(label)


def listed(items: Iterable[str], most: int = 6) -> str:
    """Items with "and" before the last, cut short after `most` of them."""
    parts = list(items)
    if len(parts) > most:
        return some(parts, most)
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def clauses(parts: list[str]) -> str:
    """A list of items that hold commas."""
    return "; and ".join(filter(None, ["; ".join(parts[:-1]), parts[-1]]))


def sentences(note: str) -> list[str]:
    """The sentences of a note. None ends within a quoted label."""
    return re.findall(r"(?=\S)(?:(?<!\w)'[^']*'|.)+?(?:(?<=\.)(?= [A-Z])|$)", one_line(note))


def opening_fact(note: str) -> str:
    """The sentence with which a note opens, without its list of labels or its advice."""
    fact = re.sub(r"(?<=%\)): .*", ".", sentences(note)[0])
    return re.sub(r"(?<![\d,.])(1 \w+)\(s\)", r"\1", fact).replace("(s)", "s")


def facts(notes: Iterable[str]) -> list[str]:
    """The opening facts of some notes, as their author would put them in a paper."""
    found = list(dict.fromkeys(map(opening_fact, notes)))
    ours = ("Dropped ", "Filled ", "Left ")
    counted = any(fact.startswith(("Dropped ", "Left ")) for fact in found)
    return [
        f"We {fact[0].lower()}{fact[1:]}" if fact.startswith(ours) else fact
        for fact in found
        if not (counted and " were dropped" in fact)
    ]


def standard_errors(allowed: Iterable[str]) -> str:
    """Where standard errors come from, and what they allow for."""
    more = listed(allowed)
    return f"Standard errors come from influence functions{', and allow for ' * bool(more)}{more}."


def software(version: str, seed: int) -> str:
    return f"We used version {version} of the Python package clpmodels, with random seed {seed}."


def p_value(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def propensity_varies(fit: Fit) -> bool:
    return bool(np.ptp(fit.propensity, axis=0).max() > 1e-12)


def n_strata(fit: Fit) -> int:
    """The strata among the fit's rows, or zero if there are not several."""
    strata = fit.data.weights.strata
    count = 0 if strata is None else len(np.unique(strata.code[strata.rows]))
    return count if count > 1 else 0


def numerators_only(record: Record) -> bool:
    """Whether `rescale` has dropped a denominator."""
    return record.joint and any(objective.divided for objective in record.stated.values())
