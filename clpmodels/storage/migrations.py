"""Records of earlier formats, in today's terms."""

from collections.abc import Callable
from typing import Any

from clpmodels.outcomes import KINDS
from clpmodels.outcomes.kind import Outcome
from clpmodels.outcomes.signals import Signals

#: For each record, the fields whose names in format 1 are not today's.
RENAMED = {"structure": {"matrix": "A", "combination": "M"}, "fit": {"observed": "data"}}
#: A field that format 1 lacks takes the default of its dataclass. Where that would misdescribe an
#: old fit, or there is none, it is computed here from the record's other fields.
ADDED: dict[str, dict[str, Callable[[dict[str, Any]], Any]]] = {}


def upgraded(record: str, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a record of format 1, as format 2 has them."""
    fields = {RENAMED.get(record, {}).get(name, name): value for name, value in fields.items()}
    if record == "structure":
        parts = [fields.pop(n) for n in ("kind", "reads", "aliases", "edges", "interpolated")]
        fields["outcome"] = _outcome(" ".join(fields["notes"]), *parts)
    return fields | {name: find(fields) for name, find in ADDED.get(record, {}).items()}


def spread_fields(content: dict[str, Any]) -> tuple[str, ...]:
    """The fields that may hold one row in place of all. Format 1 did not mark them."""
    own = content["description"]["fields"]["first_stage"] == "own predictions"
    return "propensity", "lower", "upper", *("predicted", "guide") * own


def _outcome(notes: str, kind: str, reads: Any, aliases: Any, edges: Any, linear: bool) -> Outcome:
    """Format 1 had five fields for the outcome, and told two readings apart by their notes."""
    said = [name for name in ("midpoint", "index") if f"for the bin's {name}," in notes]
    name = "linear" if linear else [*said, "edges"][0] if edges else "states"
    own = {"edges": edges} if edges else {}
    outcome = KINDS["means" if kind == "means" else name](reads, aliases, **own)
    return Signals(of=outcome) if kind == "signals" else outcome
