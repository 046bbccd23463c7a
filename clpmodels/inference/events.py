"""The events whose predictions the diagnostics score."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from clpmodels._typing import Ints
from clpmodels.crossfit.fit import Fit
from clpmodels.words import rounded

#: An outcome that is cut at more points than this is scored at its quartiles.
MOST_KNOTS = 24


def events(fit: Fit) -> Iterator[tuple[int, Any, Ints]]:
    """The arm, the label and the cells of each. As a rule an event is one cell."""
    structure = fit.structure
    states = [state for _, state in structure.cells] or structure.rows
    outcome = structure.outcome
    knots = len(set(states)) > MOST_KNOTS and (outcome.cuts or not outcome.lists_types)
    order = outcome.order(structure) if knots else None
    alone = structure.possible if order is None else structure.possible & np.isnan(order.value)
    for arm in range(structure.n_arms):
        own = structure.cell_arm == arm
        for branch in () if order is None else np.unique(order.branch):
            assert order is not None
            cells = np.flatnonzero(own & (order.branch == branch) & structure.possible & ~alone)
            cells = cells[np.argsort(order.value[cells])]
            below = np.cumsum(fit.raw_shares[cells])
            for end in np.unique(np.searchsorted(below, below[-1:] * [[0.25], [0.5], [0.75]])):
                yield arm, f"up to {rounded(states[cells[end]])}", cells[: end + 1]
        for cell in np.flatnonzero(own & alone):
            yield arm, states[cell], np.array([cell])
