"""Values that can be used but are probably not what the user meant."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Floats
from clpmodels.exceptions import CLPError, listing, warn
from clpmodels.labels import misplaced_control, plain
from clpmodels.sample import columns
from clpmodels.sample.columns import Values

# As surveys write them: 9, 99, 9999, 97, 998, 9996, 88, 777, 99.9 and their negatives.
_CODE = re.compile(r"-?(?:[7-9]|9+[7-9]|99+[56]|88+|77+|666+|99+\.9+)|-66|-[1-6]")
_NO_ANSWER = re.compile(
    r"(?:i )?(?:do(?:es)? ?n.?t|did ?n.?t|can ?n?.?t|(?:would )?(?:prefer|rather|choose)s? not"
    r"|unable|declined?|refused?)(?: (?:wish|want))?(?: to)? "
    r"(?:know|remember|recall|say|answer|respond|disclose|state|choose)"
    r"|not (?:applicable|answered|ascertained|asked|available|known|reported|stated|in universe)"
    r"|no (?:answer|response|data|information)|non.?response|does ?n.?t apply|refus(?:ed|al)"
    r"|missing|unknown|skipped|inapplicable|dk|rf|iap|niu|n/?a|nan|\.[a-z]?|-9+"
)
# Long enough to be told from real values even in the midst of them.
_LONG_CODES = tuple(10.0**digits - 1 for digits in range(4, 10))
# A mass point has at least this many rows, and this many times as many as its neighbours.
_MASS = 5
_ROUND = "If they are the same, round the column, as with .round(6)."
_UNLIKE = (
    "unlike the other values. That looks like a code for missing, but is used as a value. If it "
    "is a code"
)


def _is_code(value: float) -> bool:
    return _CODE.fullmatch(f"{value:.15g}") is not None


def missing_codes(values: Floats) -> list[Any]:
    """The values that look like codes for missing, and stand apart from all the others.

    >>> missing_codes(np.array([0, 1, 1, -99, 98, 99])), missing_codes(np.arange(100))
    ([-99, 98, 99], [])
    """
    if not len(values):
        return []
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    massed = [c for c in _LONG_CODES if c <= high and np.count_nonzero(values == c) >= _MASS]
    if not (massed or _is_code(low) or _is_code(high)):
        return []
    levels, counts = np.unique(values[np.isfinite(values)].astype(float), return_counts=True)
    found = {code for code in massed if _is_mass_point(levels, counts, code)}
    # A code at one end stretches the range, and so hides a smaller one at the other end.
    for sign in (-1, 1, -1):
        rest = ~np.isin(levels, list(found))
        found.update(_outlying(levels[rest][::sign], counts[rest][::sign], sign))
    return [plain(code) for code in sorted(found)]


def _is_mass_point(levels: Floats, counts: Any, code: float) -> bool:
    at = int(np.searchsorted(levels, code))
    near = np.delete(counts, at)[max(at - 5, 0) : at + 5]
    # Amounts of money bunch at 999 and 4,999 too, as at the round numbers beside them.
    return len(levels) > 20 and counts[at] >= max(_MASS * np.median(near), near.max())


def _outlying(levels: Floats, counts: Any, sign: int) -> list[float]:
    """The codes at the end of `levels`, which rise if `sign` is 1 and fall if it is -1."""
    start = len(levels)
    while start > 1 and levels[start - 1] * sign > 0 and _is_code(levels[start - 1]):
        start -= 1
    for cut in range(start, len(levels)):
        rest, codes, rows = levels[:cut], levels[cut:], counts[cut:].sum()
        gap, span = abs(codes[0] - rest[-1]), abs(rest[-1] - rest[0])
        # A whole number that occurs once may be the tail of a count.
        telling = rows >= 3 or (rest != np.rint(rest)).any()
        only_negatives = sign < 0 and rest[-1] >= 0
        if -7 < codes[0] < 0:
            # These may be the low end of a scale, unless the scale skips to them or they are rare.
            skips = len(rest) > 1 and gap >= 2 and gap > 1.5 * np.abs(np.diff(rest)).max()
            rare = rest.tolist() == [1, 0] and rows < 0.1 * counts[:cut].min()
            lone = codes[-1] == -1 and (len(rest) >= 20 or rare)
            apart = only_negatives and rows >= 3 and (skips or lone)
        elif only_negatives:
            apart = len(rest) > 1 or codes[0] < -9
        elif abs(codes[0]) < 10:
            far = gap > 2 * span or (telling and gap >= 0.75 * span)
            apart = far and len(rest) > 1 and (9 in np.abs(codes) or (span == 1 and telling))
        else:
            last = rest[-6:]
            step = abs(last[-1] - last[0]) / 5
            massed = rows >= _MASS * counts[cut - 1] and len(rest) > 10 and gap > 4 * step
            # In years such as 92, 95 and 99, the gap is small beside the values.
            apart = massed or gap > max(span * (0.5 if telling else 1), 0.1 * abs(codes[0]))
        if apart:
            return codes.tolist()
    return []


def rounding_twins(values: Floats) -> tuple[Any, Any] | None:
    """Two values that differ only as arithmetic or single precision would make them.

    >>> rounding_twins(np.array([0.1, 0.3, 0.1 + 0.2]))
    (0.3, 0.30000000000000004)
    """
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(levels) < 2:
        return None
    gaps, size = np.diff(levels), np.abs(levels)
    tiny = gaps < np.clip(1.2e-7 * size[1:], 1e-14 * size.max(), 0.5)
    if tiny.any() and not tiny.all():
        # Among many values, some are close by chance.
        tiny &= gaps < 0.1 * np.median(gaps[~tiny]) / len(levels)
    split = np.minimum(counts[1:], counts[:-1]) * tiny
    if not split.any() or (len(levels) > 50 and split.sum() < max(3, 0.01 * counts.sum())):
        return None
    at = int(split.argmax())
    return plain(levels[at]), plain(levels[at + 1])


def check_codes(column: Values, what: str, known: Iterable[Any] = ()) -> None:
    """Warn of codes for missing, other than the `known` ones that the user has dealt with."""
    values = columns.numbers_among(column)
    if codes := [code for code in missing_codes(values) if abs(code) not in known]:
        rows = columns.count_rows(np.isin(values, codes))
        warn(f"{what} is {listing(codes)} in {rows}, {_UNLIKE}, set it to NaN.")


def _is_no_answer(label: str) -> bool:
    """Whether a label is a non-answer, or lists one, as "Not sure/Refused" does."""
    parts = [label, *re.split(r"/|,| or ", label)]
    return any(_NO_ANSWER.fullmatch(columns.bare(part)) for part in parts)


def check_states(column: Values, what: str) -> None:
    """Warn of an outcome's or an arm's values that should not be states of their own."""
    if twins := rounding_twins(columns.numbers_among(column)):
        warn(
            f"{what} holds both {twins[0]!r} and {twins[1]!r}, which differ by rounding alone but "
            f"count as different values. {_ROUND}"
        )
    labels = columns.used_labels(column) if columns.is_ordered(column) else []
    text = [label for label in labels if isinstance(label, str)]
    if blank := [label for label in text if _is_no_answer(label)]:
        warn(
            f"{what} holds {listing(blank)}, which looks like a code for missing, but is ranked "
            "with the other labels. If it is a code, set it to NaN."
        )


def check_comparison(code: str, name: Any, column: Values, constant: Any, exact: bool) -> None:
    """Check a comparison of a column with a constant, which may be false in every row."""
    if pd.isna(column).all():
        return
    labels = columns.used_labels(column)
    text = [label for label in labels if isinstance(label, str)]
    held = f"the labels {listing(labels, 5)}" if labels else "numbers"
    opening = f"{code} compares {name!r} with {constant!r}, but that column holds"
    message = f"{opening} {held}. Compare it with one of its own values."
    if isinstance(constant, str):
        if not labels:
            raise CLPError(message)
        if exact and text and constant not in text:
            warn(message)
    elif isinstance(constant, int | float) and labels:
        columns.refuse_text_numbers(labels, f"Column {name!r}")
        if text == labels:
            raise CLPError(message)
    elif isinstance(constant, int | float):
        gap = np.abs(column - constant)
        near = column[(gap > 0) & (gap < 1.2e-7 * min(abs(constant), 1e6))]
        # Among many values, one may be that close by chance.
        if len(near) >= max(3, 0.001 * len(column)):
            warn(f"{opening} {float(near[0])!r}, which differs by rounding alone. {_ROUND}")


def check_arms(column: Values, what: str, is_arm: bool, arms: Any) -> None:
    """Check a treatment or an instrument for codes, and that its order puts the control first.

    If it `is_arm`, any order stated in `arms` takes the place of its own.
    """
    check_codes(column, what)
    check_states(column, what)
    stated = arms if is_arm else None
    if isinstance(stated, list | tuple | np.ndarray | pd.Index | pd.Series):
        labels = list(stated)
    else:
        labels = columns.used_labels(column) if columns.is_ordered(column) else []
    if sentence := misplaced_control(labels):
        remedy = "List the control first in arms=." if is_arm else "Reorder its categories."
        warn(f"{what} may be in the wrong order. {sentence} {remedy}")


def check_table(table: pd.DataFrame) -> None:
    """Warn of doubtful labels among the states and the arms of a table of counts or shares."""
    sizes = table.abs().to_numpy(dtype=float)
    for what, axis, totals in (
        ("state", table.index, sizes.sum(axis=1)),
        ("arm", table.columns, sizes.sum(axis=0)),
    ):
        # Shares do not say how many people they count, so a thousand stand for them.
        people = np.ceil(totals * 1000 / (totals.sum() or 1)).astype(int)
        labels = pd.DataFrame([v if isinstance(v, tuple) else (v,) for v in axis], dtype=object)
        for _, part in labels.items():
            column = columns.to_values(part.repeat(people), "shares")
            if codes := missing_codes(columns.numbers_among(column)):
                warn(f"The {what} {listing(codes)} in shares is {_UNLIKE}, leave it out.")
            check_states(column, "shares")
