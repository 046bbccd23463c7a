"""Records of earlier formats, in today's terms."""

from typing import Any

from clpmodels.outcomes import KINDS
from clpmodels.outcomes.kind import Outcome
from clpmodels.outcomes.signals import Signals


def upgraded(record: str, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a record, whichever format they come from."""
    if record == "structure" and "kind" in fields:
        parts = [fields.pop(n) for n in ("kind", "reads", "aliases", "edges", "interpolated")]
        fields["outcome"] = _outcome(" ".join(fields["notes"]), *parts)
    return fields


def _outcome(notes: str, kind: str, reads: Any, aliases: Any, edges: Any, linear: bool) -> Outcome:
    """Format 1 had five fields for the outcome, and told two readings apart by their notes."""
    said = [name for name in ("midpoint", "index") if f"for the bin's {name}," in notes]
    name = "linear" if linear else [*said, "edges"][0] if edges else "states"
    own = {"edges": edges} if edges else {}
    outcome = KINDS["means" if kind == "means" else name](reads, aliases, **own)
    return Signals(of=outcome) if kind == "signals" else outcome
