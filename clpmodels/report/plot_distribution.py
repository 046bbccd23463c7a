"""The bounds on the distribution of the effect."""

from typing import TYPE_CHECKING

import pandas as pd

from clpmodels import canvas
from clpmodels.report.notes import MARK
from clpmodels.words import level

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_distribution(
    curve: pd.DataFrame, pooled: pd.DataFrame | None, outcome: str, alpha: float, ax: "Axes | None"
) -> "Figure":
    """Steps, since between two values only the lower bound to the left and the upper bound to the
    right are known to hold."""
    curve = curve.sort_index()
    x = curve.index.to_numpy()
    figure, ax = canvas.panel(ax, 3.2)
    corners = x.repeat(2)[1:-1] if len(x) > 1 else x

    def steps(column: pd.Series) -> pd.Series:
        twice = column.sort_index().repeat(2)
        return column if len(x) == 1 else twice[:-2] if "lower" in str(column.name) else twice[2:]

    band = steps(curve["ci_lower"]), steps(curve["ci_upper"])
    ax.fill_between(corners, *band, color=canvas.LIGHT, label=f"{level(alpha)} uniform band")
    lower, upper = steps(curve["lower"]), steps(curve["upper"])
    ax.fill_between(corners, lower, upper, color="0.72", linewidth=0)
    dot = "." if len(x) == 1 else ""
    ax.plot(corners, lower, color=canvas.DARK, linewidth=1.2, marker=dot, label="Bounds")
    ax.plot(corners, upper, color=canvas.DARK, linewidth=1.2, marker=dot)
    if pooled is not None:
        for side, name in ("lower", "Pooled"), ("upper", None):
            ax.plot(corners, steps(pooled[side]), "--", color="0.4", linewidth=0.8, label=name)
    if x[0] < 0 < x[-1]:
        ax.axvline(0, color=canvas.DARK, linewidth=0.6, linestyle=":")
    ax.set_ylim(-0.02, 1.02)
    ax.margins(x=0.015)
    mark = f" ({MARK})" if curve.attrs["refuted"] else ""
    ax.set_xlabel(canvas.label(f"Effect on {outcome}{mark}", 70), **canvas.TEXT)
    who = "Share of the always-selected" if curve.attrs["always selected"] else "Share"
    ax.set_ylabel(f"{who}\nwith at most this effect", **canvas.TEXT)
    canvas.legend(ax)
    return figure
