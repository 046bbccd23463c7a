"""Single labels as JSON. Those that JSON lacks become ``{"kind": ..., "value": ...}``."""

import datetime
import decimal
import math
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from clpmodels.exceptions import CLPError


def zone_name(zone: datetime.tzinfo | None) -> str | None:
    """A name from which pandas rebuilds a time zone. UTC stands in where there is none."""
    if zone is None:
        return None
    try:
        pd.Timestamp(0, tz=str(zone))
    except (LookupError, ValueError):
        return "UTC"
    return str(zone)


def _timestamp(parts: list[Any]) -> pd.Timestamp:
    text, zone = parts
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


#: For each kind: its class, and the functions to and from its value. Subclasses come first.
_KINDS: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "float": (float, str, float),
    "na": (type(pd.NA), str, lambda _: pd.NA),
    "nat": (type(pd.NaT), str, lambda _: pd.NaT),
    "timestamp": (datetime.datetime, lambda t: [t.isoformat(), zone_name(t.tzinfo)], _timestamp),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, lambda t: str(pd.Timedelta(t)), pd.Timedelta),
    "period": (
        pd.Period,
        lambda p: [int(p.ordinal), p.freqstr],
        lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    ),
    "interval": (
        pd.Interval,
        lambda i: [encode(i.left), encode(i.right), i.closed],
        lambda parts: pd.Interval(*map(decode, parts)),
    ),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "uuid": (uuid.UUID, str, uuid.UUID),
}


def encode(label: Any) -> Any:
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = pd.Index([label])[0]
    elif isinstance(label, np.generic):
        label = label.item()
    if label is None or isinstance(label, int | str):
        return label
    if isinstance(label, float) and math.isfinite(label):
        return label
    for kind, (cls, to_value, _) in _KINDS.items():
        if isinstance(label, cls):
            return {"kind": kind, "value": to_value(label)}
    raise CLPError(
        f"The label {label!r} is a {type(label).__name__}, which a saved file cannot hold. Use "
        "numbers, text, dates or tuples for the index and the states, or pickle the results."
    )


def decode(stored: Any) -> Any:
    return _KINDS[stored["kind"]][2](stored["value"]) if isinstance(stored, dict) else stored
