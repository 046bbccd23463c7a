"""The joint identified set of two targets, and its confidence region."""

from typing import TYPE_CHECKING, Any

import numpy as np

from clpmodels._typing import Floats
from clpmodels.exceptions import CLPError
from clpmodels.report import canvas
from clpmodels.report.notes import marked
from clpmodels.report.polygon import as_segment, intersect
from clpmodels.report.words import level

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from clpmodels.results.inference import InferenceResults

#: A multiple of four, so that the axes are among the directions.
ANGLES = 48
#: A set smaller than this share of the axes is drawn as a point.
_POINT = 0.01


def plot_set(
    results: "InferenceResults", a: str, b: str, alpha: float, ax: "Axes | None"
) -> "Figure":
    objectives = [results._objective(name) for name in (a, b)]
    if a == b:
        raise CLPError(f"plot_set needs two different targets, but both are {a!r}.")
    canvas.pyplot()
    directions = _directions(results, [a, b])
    own = results.support_function(directions, targets=[a, b], alpha=alpha)
    layers: list[tuple[str, Any, dict[str, Any]]] = [
        ("Estimated set", own["value"], {"facecolor": canvas.MIDDLE, "zorder": 2}),
        (
            f"{level(alpha)} confidence region",
            own["upper"],
            {"facecolor": canvas.LIGHT, "edgecolor": canvas.MIDDLE, "zorder": 1},
        ),
    ]
    if not results._fit.pooled:
        pooled = results.pooled.support_function(directions, targets=[a, b], alpha=alpha)
        layers.append(("Pooled set", pooled["value"], {"fill": False, "ls": "--", "zorder": 3}))

    ranges = np.array([objective.limits for objective in objectives])
    reach = np.array([offsets for _, offsets, _ in layers])
    views = np.array([_view(directions, reach, axis, ranges[axis]) for axis in range(2)])
    # The box reaches beyond the view, so that an unbounded set shows no edge on its open side.
    box = np.clip(views + np.ptp(views, axis=1)[:, None] * [-1, 1], ranges[:, :1], ranges[:, 1:])
    figure, ax = canvas.panel(ax, 4.0, 4.4)
    for name, offsets, style in layers:
        corners = intersect(directions, offsets.to_numpy(), box)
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
    ax.set_xlabel(canvas.label(marked(a, results._refuted), 50), **canvas.TEXT)
    ax.set_ylabel(canvas.label(marked(b, results._refuted), 50), **canvas.TEXT)
    canvas.legend(ax, 2)
    return figure


def _directions(results: "InferenceResults", names: list[str]) -> Floats:
    """Directions that are evenly spread on the page, and those in which faces usually lie."""
    angles = 2 * np.pi * np.arange(ANGLES) / ANGLES
    circle = np.column_stack([np.cos(angles), np.sin(angles)]).round(12) + 0.0
    limits = results.conf_int(method="set").loc[names].to_numpy()
    spans = np.array([np.ptp(canvas.view(row)) for row in limits])
    # Shares that compete for the same people have a bounded sum, with or without denominators.
    masses = [abs(results._objective(name).mass(results._fit.shares)) for name in names]
    diagonals = np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])
    directions = np.vstack([circle / spans, diagonals, diagonals * masses])
    directions = directions[directions.any(axis=1)]
    return np.unique(directions / np.abs(directions).max(axis=1, keepdims=True), axis=0)


def _view(directions: Floats, reach: Floats, axis: int, limits: Floats) -> tuple[float, float]:
    """Axis limits that hold every layer, from the offsets in the two directions along the axis."""
    along = directions[:, 1 - axis] == 0
    return canvas.view(np.clip(reach[:, along] * directions[along, axis], *limits))
