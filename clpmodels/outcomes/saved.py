"""An outcome as plain data, for saved files.

A description is a dict of a ``"kind"`` and that kind's fields. A value is a number, a string, None,
a tuple of values or another description. A field that is left out takes its default. The names
are a part of the saved format, and `tests/test_outcomes.py` pins them.

=================  ==================================================
Kind               Fields
=================  ==================================================
``states``         reads, aliases, ordered, variables
``binned``         reads, edges, binned, ordered, seen
``numeric``        reads, axis, seen
``means``          reads
``signals``        reads, of
``observational``  reads, edges, assumptions, ordered
``axis``           knots, atoms, filled
=================  ==================================================

A design that has its own `Variables` or `Assumptions` names them with `saved_as`.
"""

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

from clpmodels.outcomes.bins import READINGS, Binned
from clpmodels.outcomes.knots import Axis
from clpmodels.outcomes.means import Means
from clpmodels.outcomes.numeric import Numeric
from clpmodels.outcomes.observational import Observational
from clpmodels.outcomes.states import Signals, States

Class = TypeVar("Class", bound=type)

KINDS: dict[str, Any] = {
    "states": States,
    "binned": Binned,
    "numeric": Numeric,
    "means": Means,
    "signals": Signals,
    "observational": Observational,
    "axis": Axis,
}


def saved_as(kind: str) -> Callable[[Class], Class]:
    """Name a design's own dataclass in saved files."""
    return lambda cls: KINDS.setdefault(kind, cls)


def to_plain(value: Any) -> Any:
    """The description of an outcome, or of a part of one."""
    if isinstance(value, np.ndarray):
        return tuple(value.tolist())
    if not is_dataclass(value):
        return value
    kind = next(name for name, cls in KINDS.items() if cls is type(value))
    return {"kind": kind} | {f.name: to_plain(getattr(value, f.name)) for f in fields(value)}


def from_plain(value: Any) -> Any:
    """The outcome of a description, in which lists may stand for tuples."""
    if isinstance(value, list):
        return tuple(map(from_plain, value))
    if not isinstance(value, Mapping):
        return value
    read = np.array if value["kind"] == "axis" else from_plain
    return KINDS[value["kind"]](**{name: read(v) for name, v in value.items() if name != "kind"})


def from_format_2(record: str, stored: Mapping[str, Any]) -> Any:
    """The outcome that format 2 held as the record ``"<record> outcome"``, with these fields."""
    own = dict(stored)
    if record != "states":
        own.pop("aliases", None)

    def part(kind: str, *names: str) -> dict[str, Any]:
        return {"kind": kind} | {name: own.pop(name) for name in names}

    if record in (*READINGS, "extremes"):
        own["binned"], record = record, "binned"
    elif record == "values":
        own["axis"] = Axis.exact(np.array(own.pop("values"), dtype=float))
    elif record == "continuous":
        own["axis"] = part("axis", "filled") | {
            "knots": own.pop("edges"),
            "atoms": own.pop("heaps"),
        }
    elif record == "nodes":
        own["variables"] = part("graph", "names", "parents", "values", "left", "hidden")
    elif record == "histories":
        own["variables"] = part("periods")
    elif record == "ladder":
        own["assumptions"] = part("manski", "limits", "mtr", "mts", "miv", "treatments", "groups")
    elif record == "odds":
        own["assumptions"] = part("marginal sensitivity", "odds")
    if "axis" in own:
        record = "numeric"
        del own["ordered"]
    elif "assumptions" in own:
        record = "observational"
        own.pop("seen", None)
    return from_plain({"kind": "states" if "variables" in own else record, **own})


def from_format_1(notes: str, kind: str, reads: Any, aliases: Any, edges: Any, linear: bool) -> Any:
    """Format 1 had five fields for the outcome, and told two readings apart by their notes."""
    said = [name for name in ("midpoint", "index") if f"for the bin's {name}," in notes]
    reading = "linear" if linear else [*said, "edges"][0]
    outcome = Binned(reads, edges, reading) if edges else States(reads, aliases)
    return {"means": Means(reads), "signals": Signals(of=outcome)}.get(kind, outcome)
