"""Which targets can share an axis. A target does not state its unit, so it is inferred."""

import numpy as np

from clpmodels import canvas
from clpmodels.problem.objective import Objective
from clpmodels.problem.structure import Structure
from clpmodels.record import Record

SHARE = "Share"
#: Amounts whose sizes differ by more than this factor are taken to be in different units.
_APART = 30.0
#: Means and effects are parted once neither would fill one part in this many of the axis.
_CROWDED = 8.0


def by_unit(record: Record) -> list[tuple[str, list[int]]]:
    """The label of each unit and the positions of its targets, in the order of the targets."""
    found: list[tuple[str, float, list[int]]] = []
    for i, (name, objective) in enumerate(record.estimates.objectives.items()):
        unit, size = _unit(str(name), objective, record.fit.structure), _size(objective)
        alike = (
            rows
            for other, first, rows in found
            if other == unit
            and (unit == SHARE or not 0 < _APART * min(size, first) < max(size, first))
        )
        if (rows := next(alike, None)) is None:
            found.append((unit, size, rows := []))
        rows.append(i)
    return [(unit, part) for unit, _, rows in found for part in _legible(record, rows)]


def _legible(record: Record, rows: list[int]) -> list[list[int]]:
    """Means apart from effects, if the gap between them would leave no room to see either."""
    names, estimates = list(record.stated), record.estimates
    means = [i for i in rows if str(names[i]).startswith("mean[")]
    parts = sorted([means, [i for i in rows if i not in means]])
    if not all(parts):
        return [rows]
    reach = estimates.bounds + 2 * estimates.se * [-1, 1]
    *own, whole = (np.ptp(canvas.view(reach[part])) for part in (*parts, rows))
    return parts if whole > _CROWDED * max(own) else [rows]


def _size(objective: Objective) -> float:
    """The reach of the logical range, or else of the coefficients. Unlike an estimate, neither
    is small by chance."""
    if np.isfinite(objective.limits).all():
        return float(np.abs(objective.limits).max())
    q = np.abs([objective.lower, objective.upper])
    return float(q[np.isfinite(q)].max(initial=0.0))


def _unit(name: str, objective: Objective, structure: Structure) -> str:
    if name.startswith("variance"):
        return "Squared amount"
    if name.startswith("risk ratio"):
        return "Ratio"
    counts = np.isin([objective.lower, objective.upper], (-1, 0, 1)).all()
    # The coefficients of a mean are ones too, but its range is the outcome's.
    within = np.abs(objective.limits).max() <= 1
    # A system of differences between shares gives its flows no range.
    unlimited = structure.M is not None and structure.outcome.categorical
    return SHARE if counts and (within or unlimited) else "Amount"
