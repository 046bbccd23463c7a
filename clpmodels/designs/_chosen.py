"""Pieces of the presets in which people choose their arm."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from clpmodels.outcomes.chosen.kind import Chosen
from clpmodels.problem.structure import Structure, check_size


def structure(
    outcome: Chosen,
    states: Sequence[Any],
    means: Sequence[str],
    title: str,
    assumptions: tuple[str, ...],
    notes: tuple[str, ...],
) -> Structure:
    """The cells of each arm, and the `means` that a target may combine.

    No types are listed: the outcome's formulas bound the means, and no row of A does.
    """
    cells = tuple((arm, state) for arm in range(outcome.n_arms) for state in states)
    check_size(len(means), len(cells), cause="Merge levels of the treatment or the instrument.")
    A, names = np.zeros((len(cells), len(means))), tuple(means)
    return Structure(
        A,
        cells,
        names,
        names,
        cells=cells,
        outcome=outcome,
        title=title,
        notes=notes,
        assumptions=assumptions,
    )
