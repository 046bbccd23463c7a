"""Both ends of the bounds along a covariate, with their band."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from clpmodels import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: More levels than this have their labels turned.
_UPRIGHT = 8


def plot_projection(
    curves: dict[str, pd.DataFrame], levels: bool, band: str, ax: "Axes | None"
) -> "Figure":
    figure, axes = canvas.panels(ax, [2.6 if len(curves) == 1 else 1.7] * len(curves), 0.6)
    for panel, (name, curve) in zip(axes, curves.items(), strict=True):
        view = canvas.view(curve.to_numpy())
        # An infinite limit is shaded to the edge of the panel. An infinite end has no line.
        lower, upper, ci_lower, ci_upper = np.clip(curve.to_numpy(), *view).T
        ends = curve[["lower", "upper"]].replace([-np.inf, np.inf], np.nan).to_numpy().T
        if levels:
            x = np.arange(len(curve))
            panel.bar(x, ci_upper - ci_lower, 0.5, ci_lower, color=canvas.LIGHT, label=band)
            panel.bar(x, np.maximum(upper - lower, 0), 0.5, lower, color="0.72")
            for end in ends:
                panel.hlines(end, x - 0.25, x + 0.25, canvas.DARK, linewidth=1.2, label="Bounds")
            turned = 90 * (len(x) > _UPRIGHT)
            labels = [canvas.label(value, 14) for value in curve.index]
            panel.set_xticks(x, labels, rotation=turned, **canvas.SMALL_TEXT)
        else:
            x = curve.index.to_numpy(dtype=float)
            panel.fill_between(x, ci_lower, ci_upper, color=canvas.LIGHT, label=band)
            panel.fill_between(x, lower, np.maximum(lower, upper), color="0.72", linewidth=0)
            for end in ends:
                panel.plot(x, end, color=canvas.DARK, linewidth=1.2, label="Bounds")
            panel.margins(x=0)
        if view[0] < 0 < view[1]:
            panel.axhline(0, color=canvas.DARK, linewidth=0.6, linestyle=":")
        panel.set_ylim(view)
        panel.set_ylabel(canvas.label(name, 24), **canvas.TEXT)
    axes[-1].set_xlabel(canvas.label(curve.index.name, 60), **canvas.TEXT)
    canvas.legend(axes[0])
    return figure
