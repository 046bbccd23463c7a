"""A tree, from its root on the left to a box for each leaf."""

from collections.abc import Iterable, Sequence
from itertools import count
from typing import TYPE_CHECKING

from clpmodels import canvas
from clpmodels.heterogeneity.features import in_words
from clpmodels.heterogeneity.search import Node
from clpmodels.heterogeneity.trees import Tree
from clpmodels.words import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Inches for each level and for the leaves' boxes, and the characters that fit on a branch.
_LEVEL, _BOX, _ROOM = 1.5, 2.3, 24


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
    numbers = count()

    def branch(start: int, stop: int, y: float, words: str) -> None:
        panel.plot([start, stop], [y, y], color=canvas.DARK, linewidth=0.8)
        label = canvas.label(words, _ROOM)
        panel.annotate(label, (start, y), (4, 3), textcoords="offset points", **canvas.SMALL_TEXT)

    def draw(node: Node, level: int) -> float:
        """Draw all that follows from a node, and return its height."""
        if not node.branches:
            return float(next(numbers))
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
