"""Each target's bounds and interval, beside the pooled bounds."""

from typing import TYPE_CHECKING

import numpy as np

from clpmodels import canvas
from clpmodels._typing import Floats
from clpmodels.record import Record
from clpmodels.report.notes import marked
from clpmodels.report.targets import labels
from clpmodels.report.units import by_unit
from clpmodels.words import level

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Bounds narrower than this share of the axis are drawn as a point.
_POINT = 0.004


def plot_bounds(record: Record, alpha: float, method: str, ax: "Axes | None") -> "Figure":
    """A panel for each unit, unless the user gives the one axes to draw on."""
    layers = [record] if record.fit.pooled else [record, record.pooled]
    tables = np.array([[part.estimates.bounds, part.conf_int(alpha, method)] for part in layers])
    names = np.array(
        [marked(name, record.refuted) for name in labels(record).values()], dtype=object
    )
    panels = by_unit(record) if ax is None else [("", list(range(len(names))))]
    lines = max(canvas.label(name).count("\n") + 1 for name in names)
    heights = [
        (len(rows) + 0.2) * max(0.16 + 0.1 * len(layers), 0.15 * lines) for _, rows in panels
    ]
    figure, axes = canvas.panels(ax, heights, 0.35 + 0.55 * len(panels))
    for own, (unit, rows) in zip(axes, panels, strict=True):
        _panel(own, tables[:, :, rows], level(alpha))
        canvas.name_rows(own, names[rows])
        if len(panels) > 1:
            own.set_xlabel(canvas.label(unit, 60), **canvas.SMALL_TEXT)
    canvas.legend(axes[0], 2, axes)
    return figure


def _panel(ax: "Axes", tables: Floats, confidence: str) -> None:
    """`tables` is (the fit and any pooled one, bounds and interval, targets, 2)."""
    view = canvas.view(tables)
    styles = [
        (canvas.DARK, "Bounds", f"{confidence} interval"),
        (canvas.MIDDLE, "Pooled bounds", f"Pooled {confidence} interval"),
    ]
    shifts = [-0.16, 0.16] if len(tables) > 1 else [0.0]
    for (bounds, limits), shift, (colour, name, interval) in zip(
        tables, shifts, styles, strict=False
    ):
        rows = np.arange(len(bounds)) + shift
        _bars(ax, rows, bounds, view, colour, name)
        left, right = np.clip(limits, *view).T
        ax.hlines(rows, left, right, colour, linewidth=0.8, label=interval)
        _marks(ax, rows, limits, np.isfinite(limits), "|", colour)
        _arrows(ax, rows, limits, view, colour)
    if view[0] < 0 < view[1]:
        ax.axvline(0, color=canvas.LIGHT, linewidth=0.8, zorder=0)
    ax.set_xlim(view)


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
