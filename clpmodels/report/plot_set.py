"""The joint identified set of two targets, and its confidence region."""

from typing import TYPE_CHECKING, Any

import numpy as np

from clpmodels import canvas
from clpmodels._typing import Floats
from clpmodels.exceptions import CLPError
from clpmodels.inference.intervals import check_alpha
from clpmodels.inference.support_function import support_function
from clpmodels.record import Record
from clpmodels.report.notes import marked
from clpmodels.report.units import target_label
from clpmodels.words import level

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A multiple of four, so that the axes are among the directions.
ANGLES = 48
#: A set smaller than this share of the axes is drawn as a point.
_POINT = 0.01
#: Slack, as a share of the box, that keeps a segment or a point from vanishing by rounding.
_SLACK = 1e-9


def plot_set(record: Record, a: str, b: str, alpha: float, ax: "Axes | None") -> "Figure":
    objectives = [record.objective(name) for name in (a, b)]
    if a == b:
        raise CLPError(f"plot_set needs two different targets, but both are {a!r}.")
    canvas.pyplot()
    check_alpha(alpha)
    directions = _directions(record, [a, b])

    def support(of: Record) -> Floats:
        """The pooled fit may have another direction of selection, and so other types."""
        basis = {name: of.objective(name) for name in (a, b)}
        return support_function(of.solver, directions, basis, alpha, of.description.seed)

    own = support(record)
    layers: list[tuple[str, Any, dict[str, Any]]] = [
        ("Estimated set", own[:, 0], {"facecolor": canvas.MIDDLE, "zorder": 2}),
        (
            f"{level(alpha)} confidence region",
            own[:, 3],
            {"facecolor": canvas.LIGHT, "edgecolor": canvas.MIDDLE, "zorder": 1},
        ),
    ]
    if not record.fit.pooled:
        pooled = support(record.pooled)[:, 0]
        layers.append(("Pooled set", pooled, {"fill": False, "ls": "--", "zorder": 3}))

    ranges = np.array([objective.limits for objective in objectives])
    reach = np.array([offsets for _, offsets, _ in layers])
    views = np.array([_view(directions, reach, axis, ranges[axis]) for axis in range(2)])
    # The box reaches beyond the view, so that an unbounded set shows no edge on its open side.
    box = np.clip(views + np.ptp(views, axis=1)[:, None] * [-1, 1], ranges[:, :1], ranges[:, 1:])
    figure, ax = canvas.panel(ax, 4.0, 4.4)
    for name, offsets, style in layers:
        corners = intersect(directions, offsets, box)
        style = {"edgecolor": canvas.DARK, "linewidth": 1.1, **style}
        if not len(corners):
            ax.plot([], [], " ", label=f"{name}: empty")
        elif np.all(np.ptp(corners, axis=0) < _POINT * np.ptp(views, axis=1)):
            face, edge = style.get("facecolor", "none"), style["edgecolor"]
            ax.plot(*corners.mean(axis=0), "o", mfc=face, mec=edge, zorder=4, label=name)
        elif (ends := as_segment(corners, np.ptp(views, axis=1))) is not None:
            # Traced there and back, a dashed outline would fill its own gaps.
            style["linewidth"] = 1.1 if "ls" in style else 3.0
            ax.fill(*ends.T, label=name, closed=False, **style)
        else:
            ax.fill(*corners.T, label=name, **style)
    ax.locator_params(nbins=6)
    ax.set(xlim=views[0], ylim=views[1])
    ax.set_xlabel(
        canvas.label(marked(target_label([record], a), record.refuted), 50), **canvas.TEXT
    )
    ax.set_ylabel(
        canvas.label(marked(target_label([record], b), record.refuted), 50), **canvas.TEXT
    )
    canvas.legend(ax, 2)
    return figure


def _directions(record: Record, names: list[str]) -> Floats:
    """Directions that are evenly spread on the page, and those in which faces usually lie."""
    angles = 2 * np.pi * np.arange(ANGLES) / ANGLES
    circle = np.column_stack([np.cos(angles), np.sin(angles)]).round(12) + 0.0
    limits = record.conf_int(0.05, "set")[[list(record.stated).index(name) for name in names]]
    spans = np.array([np.ptp(canvas.view(row)) for row in limits])
    # Shares that compete for the same people have a bounded sum, with or without denominators.
    masses = [abs(record.objective(name).mass(record.fit.shares)) for name in names]
    diagonals = np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])
    directions = np.vstack([circle / spans, diagonals, diagonals * masses])
    directions = directions[directions.any(axis=1)]
    return np.unique(directions / np.abs(directions).max(axis=1, keepdims=True), axis=0)


def _view(directions: Floats, reach: Floats, axis: int, limits: Floats) -> tuple[float, float]:
    """Axis limits that hold every layer, from the offsets in the two directions along the axis."""
    along = directions[:, 1 - axis] == 0
    return canvas.view(np.clip(reach[:, along] * directions[along, axis], *limits))


def intersect(normals: Floats, offsets: Floats, box: Floats) -> Floats:
    """The corners (m, 2), in order, of {x in box : normals x ≤ offsets}. It may have none.

    `box` has a row of finite limits for each coordinate. SciPy's intersection needs an interior
    point, which our sets often lack.
    """
    corners = np.column_stack([box[0, [0, 1, 1, 0]], box[1, [0, 0, 1, 1]]])
    for normal, offset in zip(normals, offsets, strict=True):
        if np.isposinf(offset):
            continue
        excess = corners @ normal - offset - _SLACK * np.abs(normal) @ np.ptp(box, axis=1)
        kept = []
        for i, corner in enumerate(corners):
            if (excess[i - 1] > 0) != (excess[i] > 0):
                kept.append(
                    corner + (corners[i - 1] - corner) * excess[i] / (excess[i] - excess[i - 1])
                )
            if excess[i] <= 0:
                kept.append(corner)
        corners = np.reshape(kept, (-1, 2))
    return corners


def as_segment(corners: Floats, scale: Floats) -> Floats | None:
    """The two ends of a polygon that has no area, with each coordinate measured on its `scale`."""
    centred = (corners - corners.mean(axis=0)) / scale
    along, across = np.linalg.eigh(centred.T @ centred)[1].T[::-1] @ centred.T
    return corners[[along.argmin(), along.argmax()]] if np.ptp(across) < 1e3 * _SLACK else None
