"""A tree as a frame of its leaves, as a table to print, and as a figure."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from itertools import count
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from clpmodels import canvas
from clpmodels._typing import Floats, Ints
from clpmodels.heterogeneity.features import in_words
from clpmodels.heterogeneity.search import Node
from clpmodels.heterogeneity.trees import Tree
from clpmodels.problem.objective import Objective
from clpmodels.report.grid import Grid
from clpmodels.report.tables import Report, Table
from clpmodels.sample.weights import Weights
from clpmodels.words import numbers, one_line, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Inches for each level and for the leaves' boxes, and the characters that fit on a branch.
_LEVEL, _BOX, _ROOM = 1.5, 2.3, 24


class Printed(ABC):
    """Shown as its summary."""

    @abstractmethod
    def summary(self, alpha: float = 0.05) -> Report: ...

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def by_leaf(
    tree: Tree,
    leaf: Ints,
    weights: Weights,
    denominator: Floats,
    objective: Objective,
    **bounds: Floats,
) -> pd.DataFrame:
    """Each leaf's share, and its means of some (n,) numerators over that of their `denominator`."""
    who = pd.Index(tree.conditions(), name="who")
    table = pd.DataFrame({"share": np.bincount(leaf, weights.share, len(who))}, who)
    mass = np.bincount(leaf, weights.share * denominator, len(who))
    for name, values in bounds.items():
        means = np.bincount(leaf, weights.share * values, len(who)) / np.where(
            mass > 0, mass, np.nan
        )
        table[name] = np.clip(means, *objective.limits) + 0.0
    return table


def leaf_table(title: str, leaves: pd.DataFrame, said: list[str]) -> Table:
    """A frame from `by_leaf` with one more column, which is printed as `said`."""
    rows = tuple(
        (who, percent(share), *numbers(bounds, 4), one_line(last))
        for (who, share, *bounds, _), last in zip(leaves.itertuples(), said, strict=True)
    )
    headers = ("who", *leaves.columns)
    sheet = [list(headers), *(list(row) for row in leaves.itertuples())]
    shown = tuple("action" if header == "treat" else header for header in headers)
    return Table(Grid(rows, shown, title=title), sheet)


def plot_tree(
    tree: Tree,
    texts: Sequence[str],
    shares: Iterable[float],
    shaded: Sequence[bool],
    title: str,
    ax: "Axes | None",
) -> "Figure":
    depth = max(1, *(len(path) for path, _ in tree.root.leaves()))
    width = max(canvas.WIDTH, _LEVEL * depth + _BOX)
    figure, panel = canvas.panel(ax, 0.5 + 0.7 * len(texts), width)
    heights_of_leaves = count()

    def branch(start: int, stop: int, y: float, words: str) -> None:
        panel.plot([start, stop], [y, y], color=canvas.DARK, linewidth=0.8)
        label = canvas.label(words, _ROOM)
        panel.annotate(label, (start, y), (4, 3), textcoords="offset points", **canvas.SMALL_TEXT)

    def draw(node: Node, level: int) -> float:
        """Draw all that follows from a node, and return its height."""
        if not node.branches:
            return float(next(heights_of_leaves))
        heights = [draw(child, level + 1) for child in node.branches]
        panel.plot([level, level], heights, color=canvas.DARK, linewidth=0.8)
        for yes, child, y in zip((True, False), node.branches, heights, strict=True):
            words = in_words([(tree.features[node.feature], node.cut, yes)])
            branch(level, level + 1 if child.branches else depth, y, words)
        return sum(heights) / 2

    draw(tree.root, 0)
    if not tree.root.branches:
        branch(0, 1, 0, in_words([]))
    for y, (text, share, dark) in enumerate(zip(texts, shares, shaded, strict=True)):
        box = {
            "boxstyle": "square,pad=0.4",
            "facecolor": canvas.LIGHT if dark else "white",
            "lw": 0.8,
        }
        label = f"{text}\n{percent(share)} of the sample"
        panel.text(depth, y, label, va="center", bbox=box, **canvas.SMALL_TEXT)
    panel.set(xlim=(-0.05, depth + _BOX / _LEVEL), ylim=(len(texts) - 0.5, -0.6))
    panel.set_title(canvas.label(title, 70), **canvas.TEXT)
    panel.set_axis_off()
    return figure
