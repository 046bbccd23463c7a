"""Each target's bounds and interval, beside the pooled bounds."""

from typing import TYPE_CHECKING

import numpy as np

from clpmodels import canvas
from clpmodels._typing import Floats
from clpmodels.record import Record
from clpmodels.report.notes import marked
from clpmodels.words import level

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Bounds narrower than this share of the axis are drawn as a point.
_POINT = 0.004


def plot_bounds(record: Record, alpha: float, method: str, ax: "Axes | None") -> "Figure":
    limits = record.conf_int(alpha, method)
    own, pooled = record.estimates.bounds, record.pooled.estimates.bounds
    names = [marked(str(name), record.refuted) for name in record.stated]
    lines = max(canvas.label(name).count("\n") + 1 for name in names)
    figure, ax = canvas.panel(ax, 0.9 + len(own) * max(0.28, 0.15 * lines))
    view = canvas.view(np.hstack([own, limits, pooled]))
    shift = 0.0 if record.fit.pooled else 0.16
    rows = np.arange(len(own))

    _bars(ax, rows - shift, own, view, canvas.DARK, "Bounds")
    name = f"{level(alpha)} interval"
    left, right = np.clip(limits, *view).T
    ax.hlines(rows - shift, left, right, canvas.DARK, linewidth=0.8, label=name)
    _marks(ax, rows - shift, limits, np.isfinite(limits), "|", canvas.DARK)
    _arrows(ax, rows - shift, limits, view, canvas.DARK)
    if not record.fit.pooled:
        _bars(ax, rows + shift, pooled, view, canvas.MIDDLE, "Pooled bounds")
    if view[0] < 0 < view[1]:
        ax.axvline(0, color=canvas.LIGHT, linewidth=0.8, zorder=0)
    ax.set_xlim(view)
    canvas.name_rows(ax, names)
    canvas.legend(ax)
    return figure


def _bars(
    ax: "Axes", rows: Floats, ends: Floats, view: tuple[float, float], colour: str, name: str
) -> None:
    lower, upper = np.clip(ends, *view).T
    point = np.abs(upper - lower) < _POINT * (view[1] - view[0])
    crossed = (lower > upper) & ~point
    kept = ~crossed
    ax.hlines(rows[kept], lower[kept], upper[kept], colour, linewidth=4, label=name)
    _marks(ax, rows, ends, point[:, None] & np.isfinite(ends), "o", colour)
    _arrows(ax, rows, ends, view, colour)
    if crossed.any():  # a bar would show an empty set as if it held values
        where = crossed[:, None] & np.isfinite(ends)
        _marks(ax, rows, ends, where, "x", colour, f"{name} that cross")


def _arrows(ax: "Axes", rows: Floats, ends: Floats, view: tuple[float, float], colour: str) -> None:
    for end, marker in ((-np.inf, "<"), (np.inf, ">")):
        _marks(ax, rows, np.clip(ends, *view), ends == end, marker, colour, size=7)


def _marks(
    ax: "Axes",
    rows: Floats,
    ends: Floats,
    where: np.ndarray,
    marker: str,
    colour: str,
    name: str | None = None,
    size: float = 5,
) -> None:
    if where.any():
        x, y = ends[where], rows[np.nonzero(where)[0]]
        ax.plot(x, y, marker, color=colour, markersize=size, clip_on=False, label=name)
