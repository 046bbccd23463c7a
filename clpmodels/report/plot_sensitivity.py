"""The bounds of one target against the share of forbidden types, or the odds."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from clpmodels import canvas
from clpmodels.report.notes import MARK
from clpmodels.words import level

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_AXES = {
    "share": "Share of people of forbidden types",
    "odds": "Factor by which confounders may change the odds of treatment",
}


def plot_sensitivity(curve: pd.DataFrame, target: str, alpha: float, ax: "Axes | None") -> "Figure":
    curve = curve.sort_index()
    shares, view = curve.index.to_numpy(), canvas.view(curve.to_numpy())
    figure, ax = canvas.panel(ax, 3.2)
    # An infinite limit is shaded to the edge of the panel. An infinite end has no line.
    lower, upper, ci_lower, ci_upper = np.clip(curve.to_numpy(), *view).T
    ends = curve[["lower", "upper"]].replace([-np.inf, np.inf], np.nan)
    ax.plot(shares, ends["lower"], ".-", color=canvas.DARK, linewidth=1.2, label="Bounds")
    ax.plot(shares, ends["upper"], ".-", color=canvas.DARK, linewidth=1.2)
    name = f"{level(alpha)} interval"
    ax.fill_between(shares, ci_lower, ci_upper, color=canvas.LIGHT, label=name)
    ax.fill_between(shares, lower, np.maximum(lower, upper), color="0.72", linewidth=0)
    if view[0] < 0 < view[1]:
        ax.axhline(0, color=canvas.DARK, linewidth=0.6, linestyle=":")
    ax.set_ylim(view)
    ax.margins(x=0.015)
    at_zero = f" ({MARK} at zero)" if curve.attrs.get("refuted") else ""
    ax.set_xlabel(_AXES[str(curve.index.name)] + at_zero, **canvas.TEXT)
    ax.set_ylabel(canvas.label(target, 40), **canvas.TEXT)
    canvas.legend(ax)
    return figure
