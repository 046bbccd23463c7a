"""Bounds as curves: along a weakened assumption or a covariate, and on an effect's distribution."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from clpmodels import canvas
from clpmodels._typing import Floats
from clpmodels.report.notes import MARK, marked
from clpmodels.words import level

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_AXES = {
    "share": "Share of people of forbidden types",
    "exclusion": "Share of people whose outcome the instrument may move directly",
    "odds": "Factor by which confounders may change the odds of treatment",
    "k": "Attriters' distance from respondents, in standard deviations",
}
#: The most covariates that are marked, and the share of the panel's height that each takes.
MOST_MARKED, _ROW = 6, 0.06


def plot_sensitivity(
    curve: pd.DataFrame, target: str, breakdown: float, null: float, alpha: float, ax: "Axes | None"
) -> "Figure":
    """`breakdown` is where the value `null` enters the bounds."""
    curve = curve.sort_index()
    x, view = curve.index.to_numpy(), canvas.view(curve.to_numpy())
    figure, ax = canvas.panel(ax, 3.2)
    _band(ax, x, curve.to_numpy(), view, f"{level(alpha)} interval", ".")
    if view[0] < null < view[1]:
        ax.axhline(null, color=canvas.DARK, linewidth=0.6, linestyle=":")
    name = f"Breakdown point: {breakdown:.3g}"
    if x[0] <= breakdown <= x[-1]:
        ax.axvline(breakdown, color=canvas.DARK, linewidth=0.9, linestyle="--", label=name)
        ax.plot(breakdown, null, "o", color=canvas.DARK, mfc="white", markersize=5)
    else:
        name = f"{name}, off the axis" if np.isfinite(breakdown) else "No breakdown point"
        ax.plot([], [], " ", label=name)
    if x[-1] > 10 * x[0] > 0 and curve.index.name == "odds":
        ax.set_xscale("log")
        ax.locator_params(axis="x", subs=(1, 2, 5) if x[-1] < 1e3 else (1,))
        ax.xaxis.set_major_formatter("{x:,g}")
    at_zero = f" ({MARK} at zero)" if curve.attrs.get("refuted") else ""
    ax.set_xlabel(
        _AXES[curve.attrs.get("assumption") or str(curve.index.name)] + at_zero, **canvas.TEXT
    )
    ax.set_ylabel(canvas.label(target, 40), **canvas.TEXT)
    canvas.legend(ax)
    return figure


def mark_benchmark(ax: "Axes", table: pd.DataFrame) -> None:
    """Below the curve, a line for each of the strongest, from its median to its 95th percentile."""
    shown = table.nlargest(MOST_MARKED, "p95")
    (left, right), (low, high), room = ax.get_xlim(), ax.get_ylim(), _ROW * (len(shown) + 0.5)
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
    ax.set_ylim(high - (high - low) / (1 - room), high)
    margin = 0.02 if ax.get_xscale() == "log" else 0.015 * (right - left)
    left, edge = min(left, shown["median"].min() - margin), right - margin
    style: dict[str, Any] = {
        "color": canvas.DARK,
        "transform": ax.get_xaxis_transform(),
        "markersize": 4,
    }
    for i, (name, median, p95) in enumerate(shown.itertuples()):
        y, start, end = _ROW * (len(shown) - i - 0.25), min(median, edge), min(p95, edge)
        ax.plot([start, end], [y, y], linewidth=0.8, **style)
        ax.plot(start, y, "s" if median <= edge else ">", **style)
        ax.plot(end, y, "D" if p95 <= edge else ">", mfc="white", **style)
        text = f"{name} ({median:.2f}, {p95:.2f})"
        after = right - end > start - left
        ax.annotate(
            text,
            (end if after else start, y),
            (6 if after else -6, 0),
            xycoords=style["transform"],
            textcoords="offset points",
            ha="left" if after else "right",
            va="center",
            bbox={"color": "white", "pad": 0.5},
            **canvas.SMALL_TEXT,
        )
    ax.plot([], [], "s", color=canvas.DARK, markersize=4, label="Covariate left out: median")
    ax.plot([], [], "D", color=canvas.DARK, mfc="white", markersize=4, label="95th percentile")
    ax.set_xlim(left, right)
    canvas.legend(ax)


def plot_distribution(
    curve: pd.DataFrame, pooled: pd.DataFrame | None, outcome: str, alpha: float, ax: "Axes | None"
) -> "Figure":
    """The bounds on the distribution function of the effect, their band, and any pooled bounds."""
    figure, ax = canvas.panel(ax, 3.2)
    x, table = _steps(curve)
    _band(ax, x, table, (-0.02, 1.02), f"{level(alpha)} uniform band", "." * (len(x) == 1))
    if pooled is not None:
        ax.plot(x, _steps(pooled)[1][:, :2], "--", c="0.4", linewidth=0.8, label=["Pooled", "_"])
    if x[0] < 0 < x[-1]:
        ax.axvline(0, color=canvas.DARK, linewidth=0.6, linestyle=":")
    name = marked(f"Effect on {outcome}", curve.attrs["refuted"])
    ax.set_xlabel(canvas.label(name, 70), **canvas.TEXT)
    who = "Share of the always-selected" if curve.attrs["always selected"] else "Share"
    ax.set_ylabel(f"{who}\nwith at most this effect", **canvas.TEXT)
    canvas.legend(ax)
    return figure


def plot_projection(
    curves: dict[str, pd.DataFrame], levels: bool, band: str, ax: "Axes | None"
) -> "Figure":
    """A panel for each target's bounds along a covariate, which may be a factor with `levels`."""
    figure, axes = canvas.panels(ax, [2.6 if len(curves) == 1 else 1.7] * len(curves), 0.6)
    for panel, (name, curve) in zip(axes, curves.items(), strict=True):
        view = canvas.view(curve.to_numpy())
        if levels:
            _bars(panel, curve, view, band)
        else:
            _band(panel, curve.index.to_numpy(dtype=float), curve.to_numpy(), view, band, "")
        if view[0] < 0 < view[1]:
            panel.axhline(0, color=canvas.DARK, linewidth=0.6, linestyle=":")
        panel.set_ylabel(canvas.label(name, 24), **canvas.TEXT)
    axes[-1].set_xlabel(canvas.label(curve.index.name, 60), **canvas.TEXT)
    canvas.legend(axes[0])
    return figure


def _bars(ax: "Axes", curve: pd.DataFrame, view: tuple[float, float], name: str) -> None:
    """`_band` for the levels of a factor. The labels of more than eight are turned."""
    x, table = np.arange(len(curve)), curve.to_numpy()
    lower, upper, ci_lower, ci_upper = np.clip(table, *view).T
    ax.bar(x, ci_upper - ci_lower, 0.5, ci_lower, color=canvas.LIGHT, label=name)
    ax.bar(x, np.maximum(upper - lower, 0), 0.5, lower, color="0.72")
    for line in np.where(np.isfinite(table), table, np.nan).T[:2]:
        ax.hlines(line, x - 0.25, x + 0.25, canvas.DARK, linewidth=1.2, label="Bounds")
    labels = [canvas.label(value, 14) for value in curve.index]
    ax.set_xticks(x, labels, rotation=90 * (len(x) > 8), **canvas.SMALL_TEXT)
    ax.set_ylim(view)


def _steps(curve: pd.DataFrame) -> tuple[Floats, Floats]:
    """The corners of steps, since between two values only the lower bound to the left and the
    upper bound to the right are known to hold."""
    curve = curve.sort_index()
    x, table = curve.index.to_numpy(), curve.to_numpy()
    if len(x) == 1:
        return x, table
    twice = table.repeat(2, axis=0)
    return x.repeat(2)[1:-1], np.where([True, False, True, False], twice[:-2], twice[2:])


def _band(
    ax: "Axes", x: Floats, table: Floats, view: tuple[float, float], name: str, marker: str
) -> None:
    """Bounds within their confidence limits. An infinite one is shaded to the panel's edge."""
    lines = np.where(np.isfinite(table), table, np.nan)[:, :2]
    ax.plot(x, lines, color=canvas.DARK, linewidth=1.2, marker=marker, label=["Bounds", "_"])
    lower, upper, ci_lower, ci_upper = np.clip(table, *view).T
    ax.fill_between(x, ci_lower, ci_upper, color=canvas.LIGHT, label=name)
    ax.fill_between(x, lower, np.maximum(lower, upper), color="0.72", linewidth=0)
    ax.set_ylim(view)
    ax.margins(x=0.015)
