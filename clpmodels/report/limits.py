"""How a fit's bounds and confidence limits came about, in words."""

from collections.abc import Iterator

import pandas as pd

from clpmodels.description import RELEASE
from clpmodels.record import Record
from clpmodels.report.assumptions import pooling
from clpmodels.report.citations import as_text, cited
from clpmodels.report.phrases import quoted
from clpmodels.words import level

#: Some bounds, or their limits: each is a target's name and a side.
Keys = list[tuple[str, str]]
#: More bounds than this are only counted.
_NAMED = 2

_VALUE, _SET = "the value of each target", "each target's whole identified set"
#: For each method: what its intervals are, and what they cover.
_METHODS = {
    "auto": ("those of {stoye2020}", _VALUE),
    "stoye": ("those of {stoye2020}, uncorrected", _VALUE),
    "imbens-manski": ("those of {imbens2004}, uncorrected", _VALUE),
    "moment-inequality": (
        "those of {stoye2020}, with the best limit of the fit's own and the pooled duals",
        _VALUE,
    ),
    "set": ("two-sided at each bound", _SET),
    "bootstrap": ("from a multiplier bootstrap", _SET),
    "uniform": ("from a multiplier bootstrap", "all the targets at once"),
}


def coverage(alpha: float, method: str) -> str:
    """What the intervals of a method are and what they cover, to follow "The"."""
    kind, covered = _METHODS[method]
    return f"{level(alpha)} intervals are {as_text(cited(kind))}, and cover {covered}."


def corrected(details: pd.DataFrame) -> dict[str, Keys]:
    """The bounds whose limits each correction moved, from rows of `Record.details`."""
    found: dict[str, Keys] = {}
    for key, text in details["corrections"].items():
        for word in filter(None, text.split(", ")):
            found.setdefault(word, []).append(key)
    return found


def pooled_bounds(record: Record, details: pd.DataFrame) -> Keys | None:
    """The bounds that pooled duals gave, or None if they competed for none.

    A point has one dual, whichever candidate it is taken from.
    """
    estimates, fit = record.estimates, record.fit
    contested = [
        name
        for (name, o), (lower, upper), se in zip(
            estimates.objectives.items(), estimates.values, estimates.se, strict=True
        )
        if abs(upper - lower) > 1e-6 * se.max() and o.quantile is None and not o.varying
    ]
    competes = fit.selects and fit.structure.pools and not fit.structure.outcome.nonresponse
    if fit.pooled or not (competes and contested):
        return None
    return [key for key in details.index[details["basis"] == "pooled"] if key[0] in contested]


def each_bound(record: Record) -> str:
    """The subject of a sentence on the bounds for which the pooled duals compete."""
    exempt = any(o.quantile is not None or o.varying or o.side for o in record.stated.values())
    return "Where both apply, a bound" if exempt else "Each bound"


def which(keys: Keys, record: Record, noun: str) -> str:
    """Some of a fit's bounds or limits: by name if they are few, and otherwise counted."""
    total = 2 * len(record.stated)
    if len(keys) == total:
        return f"{'both' if total == 2 else f'all {total:,}'} {noun}s"
    if not keys and total == 2:
        return f"neither {noun}"
    if not keys or len(keys) > _NAMED:
        return f"{len(keys) or 'none'} of the {total:,} {noun}s"
    if len(keys) == 2 and keys[0][0] == keys[1][0]:
        return f"both {noun}s of {quoted(keys[0][0])}"
    return " and ".join(f"the {side} {noun} of {quoted(name)}" for name, side in keys)


def reading(record: Record, alpha: float, method: str) -> Iterator[str]:
    """The sentences of a summary on its intervals, and on the candidates behind its bounds."""
    details = record.details(alpha, method)
    yield f"{'If the design held, the' if record.refuted else 'The'} {coverage(alpha, method)}"
    if moved := corrected(details):
        each = (f"{word} ({which(keys, record, 'limit')})" for word, keys in moved.items())
        yield f"Corrections: {'; '.join(each)}."
    if not record.fit.pooled:
        yield pooling(record.fit)
    if (keys := pooled_bounds(record, details)) is not None:
        yield (
            f"{each_bound(record)} is the best of the cross-fitted duals and the pooled duals on "
            f"covariate-adjusted signals. The latter gave {which(keys, record, 'bound')}."
        )
    if record.fit.fallback and method == "auto":
        yield "The bounds are cross-fitted, but a limit may come from the pooled duals."
    if (version := record.description.version) != RELEASE:
        yield f"Version {version} made the fit, and {RELEASE} the intervals."
