"""Covariates checked and made ready for the matrix: numbers, or factors with levels."""

import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Bools, Ints
from clpmodels.exceptions import CLPError, listing, warn
from clpmodels.labels import plain
from clpmodels.sample import columns
from clpmodels.sample.expressions import Value
from clpmodels.sample.text import refuse_text_numbers

# Text with more levels is taken for an identifier or free text, unless it is wrapped in C().
MOST_TEXT_LEVELS = 500
# So is text with more levels than this, if most rows have a level of their own.
FEW_LEVELS = 50
# Patsy builds a square matrix of a factor's levels.
MOST_LEVELS = 5_000

MISSING_LEVEL = "<missing>"


@dataclass(frozen=True)
class Covariate:
    """One covariate on the kept rows.

    `values` is a vector or a matrix of numbers, or the codes of a factor's `levels`. If `rows`
    is given, only those entries are the kept rows, which saves a copy of a plain column.
    `filled` marks the kept rows in which a missing value was replaced.
    """

    values: Any
    rows: Ints | None = None
    levels: list[Any] | None = None
    contrast: Any = None
    filled: Bools | None = None


def from_plain(values: Any, at: Ints, name: str) -> Covariate:
    """Rows `at` of a plain numeric column, with its gaps filled."""
    rows = None if len(at) == len(values) else at
    if values.dtype.kind != "f" or np.isfinite(values).all():
        return Covariate(values, rows)
    kept = values[at]
    if np.isfinite(kept).all():
        return Covariate(values, rows)
    missing = np.isnan(kept)
    return from_value(Value(pd.Series(kept[~missing]), missing, np.isinf(kept)), name)


def from_value(value: Value, name: str, as_factor: bool = False) -> Covariate:
    """An expression's value, with its gaps filled by the median or a level of their own."""
    what = f"Covariate {name!r}"
    columns.refuse_infinite(value.infinite, what)
    if value.missing.all():
        raise CLPError(f"{what} is missing in every row. Take it out of the formula.")
    filled = value.missing if value.missing.any() else None
    data = value.data
    if data.ndim == 1 and (as_factor or value.declared or data.dtype.kind != "f"):
        codes, levels = _levels(value, name, as_factor)
        if filled is not None:
            codes, levels = _spread(codes, filled, len(levels)), [*levels, MISSING_LEVEL]
        return Covariate(codes, None, levels, value.contrast, filled)
    numbers = np.asarray(data, dtype=float)
    if filled is not None:
        numbers = _spread(numbers, filled, np.median(numbers, axis=0))
    return Covariate(numbers, filled=filled)


def _spread(present: Any, missing: Bools, fill: Any) -> Any:
    whole = np.empty((len(missing), *present.shape[1:]), dtype=present.dtype)
    whole[missing], whole[~missing] = fill, present
    return whole


def _levels(value: Value, name: str, as_factor: bool) -> tuple[Ints, list[Any]]:
    what, data = f"Covariate {name!r}", value.data
    if value.levels is not None:
        return given_levels(value, what)
    if data.dtype == bool:
        return data.to_numpy(dtype=np.intp), [False, True]
    # Only a contrast that the user chose, such as Poly, gives the order of the levels a meaning.
    if value.contrast is not None and columns.is_ordered(data):
        codes, levels = columns.factorize(data.cat.remove_unused_categories(), what, True)
    else:
        codes, levels = columns.sort_levels(*columns.factorize(data, what))
    most = MOST_LEVELS
    if not value.declared:
        wrap = f" If it is a factor, write C({name}) in a formula."
        if columns.holds_dates(levels):
            raise CLPError(
                f"{what} holds dates or times. Convert it to a number, such as a year or days "
                f"since a start.{wrap}"
            )
        if not as_factor:
            refuse_text_numbers(levels, what, wrap)
        most = min(MOST_TEXT_LEVELS, max(FEW_LEVELS, len(data) // 2))
    if len(levels) > most:
        wrap = "" if len(levels) > MOST_LEVELS else f" To keep them all, write C({name})."
        raise CLPError(
            f"{what} has {len(levels):,} levels in {len(data):,} rows, such as "
            f"{listing(levels[:3])}, and each would become a column. Merge levels or leave it "
            f"out; an identifier belongs in groups=.{wrap}"
        )
    _warn_of_twins(levels, what)
    return codes, levels


def _warn_of_twins(levels: list[Any], what: str) -> None:
    seen: dict[str, str] = {}
    for level in (level for level in levels if isinstance(level, str)):
        twin = seen.setdefault(unicodedata.normalize("NFKC", level).strip().casefold(), level)
        if twin != level:
            warn(
                f"{what} has both {twin!r} and {level!r}, which are kept as different levels. "
                "If they are the same, clean the column, as with .str.strip().str.lower()."
            )
            return


def given_levels(value: Value, what: str) -> tuple[Ints, list[Any]]:
    """Codes for the levels that the user listed in C()."""
    codes, labels = columns.factorize(value.data, what)
    levels = [plain(level) for level in value.levels]
    place = {level: i for i, level in enumerate(levels)}
    if len(place) < len(levels):
        raise CLPError(f"{what} lists a level twice. List each once.")
    if absent := [label for label in labels if label not in place]:
        raise CLPError(f"{what} holds {listing(absent, 5)}, which levels= does not list. Add them.")
    return np.array([place[label] for label in labels], dtype=np.intp)[codes], levels
