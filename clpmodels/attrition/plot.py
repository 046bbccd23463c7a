"""The bounds as a figure: a panel for each outcome, a row for each method, arms side by side."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from clpmodels import canvas
from clpmodels._typing import Bools, Floats
from clpmodels.attrition.appendix import Appendix
from clpmodels.attrition.methods import WORST
from clpmodels.attrition.paragraph import digits
from clpmodels.exceptions import CLPError
from clpmodels.report.grid import bracketed
from clpmodels.report.plot_bounds import Legend, draw_bounds
from clpmodels.words import one_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A worst case that is this many times as wide as all the other intervals runs off the axis.
_DWARFS = 3


def plot_appendix(appendix: Appendix, ax: "Axes | None") -> "Figure":
    """Two panels across, unless there is one outcome."""
    outcomes, arms = list(appendix.fits), appendix.arms
    if not appendix.methods:
        raise CLPError("No method was fitted, so there is nothing to draw. Give some in methods=.")
    if ax is not None and len(outcomes) > 1:
        raise CLPError("Each outcome needs a panel of its own. Leave out ax=, or fit one outcome.")
    height = (len(appendix.methods) + 0.2) * (0.14 + 0.1 * (len(arms) - 1)) + 0.55
    if len(outcomes) == 1:
        figure, axes = canvas.panels(ax, [height], 0.3)
    else:
        rows = math.ceil(len(outcomes) / 2)
        figure = canvas.pyplot().figure(
            figsize=(canvas.WIDTH + 1, rows * height + 0.3), layout="constrained"
        )
        axes = [figure.add_subplot(rows, 2, i + 1) for i in range(len(outcomes))]
    legends: list[Legend] = [("Estimate or bounds", "95% interval")]
    if len(arms) > 2:
        legends = [(f"{one_line(z)} vs. {one_line(arms[0])}".lstrip("_"), None) for z in arms[1:]]
    labels = [method.label for method in appendix.methods.values()]
    for i, (own, outcome) in enumerate(zip(axes, outcomes, strict=True)):
        canvas.style(own)
        _draw(own, appendix.table(outcome), np.array(list(appendix.methods)) == WORST, legends)
        canvas.name_rows(own, [""] * len(labels) if i % 2 else labels)
        own.set_xlabel(canvas.label(f"Effect on {outcome}", 40), **canvas.TEXT)
        own.tick_params(axis="y", pad=7)  # room for an arrow
    canvas.legend(axes[0], 3, axes)
    return canvas.shown_once(figure)


def _draw(ax: "Axes", table: Floats, worst: Bools, legends: list[Legend]) -> None:
    """One outcome's (arms, methods, 4) table, of which one row may be the `worst` case."""
    others, shown = table[:, ~worst], table.copy()
    low, high = canvas.view(np.append(others, 0.0))
    wide = np.isfinite(others).any() and np.ptp(canvas.view(table)) > _DWARFS * (high - low)
    if wide:
        shown[table < low], shown[table > high] = -np.inf, np.inf
    draw_bounds(ax, shown, legends)
    left, right = ax.get_xlim()
    if not left < 0 < right:  # whether an interval holds zero is the first thing a reader asks
        ax.set_xlim(canvas.view(np.array([left, right, 0.0])))
        ax.axvline(0, color=canvas.MIDDLE, linewidth=0.6, linestyle=":", zorder=0)
    if wide:
        row = int(worst.argmax())
        places = max(digits(table) - 1, 0)
        text = "\n".join(bracketed(bounds, places)[0] for bounds in table[:, row, :2])
        box = {"facecolor": "white", "edgecolor": "none", "pad": 2}
        style: dict[str, Any] = canvas.SMALL_TEXT | {"fontsize": 7}
        ax.text((left + right) / 2, row, text, ha="center", va="center", bbox=box, **style)
