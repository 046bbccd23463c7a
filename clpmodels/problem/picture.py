"""A design's matrix as a picture."""

from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from clpmodels import canvas
from clpmodels.exceptions import CLPError
from clpmodels.problem.structure import Structure
from clpmodels.words import rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Beyond this many labels on an axis, only some are written.
MOST_LABELS = 120
MOST_TYPES = 10_000
#: The inches of a cell: the most, and the least that holds a label.
_CELL, _NARROW = 0.28, 0.105
_LETTER = 0.06


def plot_matrix(structure: Structure, ax: "Axes | None") -> "Figure":
    if len(structure.types) > MOST_TYPES:
        raise CLPError(
            f"The design has {len(structure.types):,} types, and a picture holds {MOST_TYPES:,}. "
            "Draw the same design with fewer states."
        )
    A = structure.A.toarray()
    if not A.any():
        raise CLPError(f"{structure.title} is bounded by formulas, and has no matrix to draw.")
    rows = [_row(structure, row) for row in structure.rows]
    columns = [rounded(column) for column in structure.columns]
    shown = np.minimum(A.shape, MOST_LABELS)
    cell = float(np.clip(7.5 / shown.max(), _NARROW, _CELL))
    left, below = (_LETTER * min(max(map(len, labels)), 40) for labels in (rows, columns))
    width, height = cell * shown[1] + left + 0.7, cell * shown[0] + below + 1.0
    figure, ax = canvas.panel(ax, max(height, 2.2), max(width, 3.6))
    reach = 1.25 * np.abs(A).max()
    ax.imshow(A, cmap="RdBu", vmin=-reach, vmax=reach, aspect="auto", interpolation="antialiased")
    size = {**canvas.TEXT, "fontsize": float(np.clip(55 * cell, 6, 8))}
    for axis, labels, turn in (ax.xaxis, columns, 90), (ax.yaxis, rows, 0):
        places = range(0, len(labels), -(-len(labels) // MOST_LABELS))
        axis.set_ticks(places, [canvas.label(labels[i], 40) for i in places], rotation=turn, **size)
    if max(A.shape) <= MOST_LABELS:
        ax.vlines(np.arange(A.shape[1]) + 0.5, -0.5, len(A) - 0.5, canvas.LIGHT, linewidth=0.5)
        ax.hlines(np.arange(len(A)) + 0.5, -0.5, A.shape[1] - 0.5, canvas.LIGHT, linewidth=0.5)
        # The entries are written too, so that the picture reads in greyscale.
        signs = {1: "+", -1: "\N{MINUS SIGN}"} if set(np.unique(A)) == {-1, 0, 1} else {}
        for i, j in np.argwhere(A) if np.count_nonzero(A) < 1000 else ():
            entry = signs.get(A[i, j], f"{A[i, j]:.3g}")
            colour = "white" if abs(A[i, j]) > reach / 2 else canvas.DARK
            ax.text(j, i, entry, color=colour, ha="center", va="center", **size)
    if structure.cells and structure.M is None:
        ends = np.cumsum([len(list(own)) for _, own in groupby(structure.cell_arm)])[:-1]
        ax.hlines(ends - 0.5, -0.5, A.shape[1] - 0.5, canvas.DARK, linewidth=0.8)
    ax.set(xlim=(-0.5, A.shape[1] - 0.5), ylim=(len(A) - 0.5, -0.5))
    ax.spines[:].set_visible(True)
    ax.tick_params(length=0)
    ax.set_title(f"{structure.title}: {A.shape[0]:,} × {A.shape[1]:,}", **canvas.TEXT)
    ax.set_xlabel("Type", **canvas.TEXT)
    arms = bool(structure.cells) and structure.outcome.has_arms
    kind = "State" if structure.M is not None else "Arm: state" if arms else "Row"
    ax.set_ylabel(kind, **canvas.TEXT)
    return figure


def _row(structure: Structure, row: Any) -> str:
    if row not in structure.cells:
        return rounded(row)
    arm, state = row
    return f"{structure.arms[arm] if structure.arms else arm}: {rounded(state)}"
