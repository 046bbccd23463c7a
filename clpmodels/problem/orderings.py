"""The inequalities of a design whose types give each arm a value of an ordered outcome, or none.

Such a design can only order two arms' shares of the unselected, or their distribution functions.
Reading that off its types is much faster than listing the facets of a large matrix.
"""

from itertools import permutations

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.outcomes.numeric import Continuous, Values
from clpmodels.outcomes.seen import UNSELECTED
from clpmodels.problem.structure import Structure

ROW_BY_ROW = "those that the covariates pick out, row by row"


def has_paths(structure: Structure) -> bool:
    """Whether the outcome is numeric, and a type is its value or none in each arm."""
    reads, numeric = (
        set(structure.outcome.reads),
        isinstance(structure.outcome, Values | Continuous),
    )
    return numeric and reads <= {"selection", "outcome"} and structure.M is None


def ranked_cells(structure: Structure) -> Ints:
    """Each arm's cells from the lowest value to the highest, and then the unselected."""
    order = structure.outcome.order(structure)
    assert order is not None
    return np.lexsort([order.value, structure.cell_arm]).reshape(structure.n_arms, -1)


def places(structure: Structure, cells: Ints) -> Ints:
    """For each type, which of an arm's cells it is in."""
    return (np.arange(len(cells)) @ structure.A[cells]).astype(np.intp)


def orderings(structure: Structure) -> tuple[Floats, list[str]]:
    """The (m, K) weights of the sums of shares that cannot be negative, and their texts."""
    cells, rows, names = ranked_cells(structure), [], []
    states = [structure.cells[cell][1] for cell in cells[0]]
    ranks = [places(structure, own) for own in cells]
    if states[-1] == UNSELECTED:
        sets = {UNSELECTED: np.arange(len(states)) == len(states) - 1}
    else:
        sets = {f"Y<={y:.6g}": np.arange(len(states)) <= i for i, y in enumerate(states[:-1])}
    for more, fewer in permutations(range(len(cells)), 2):
        for label, inside in sets.items():
            if np.all(inside[ranks[more]] >= inside[ranks[fewer]]):
                row = np.zeros(cells.size)
                row[cells[more, inside]], row[cells[fewer, inside]] = 1.0, -1.0
                rows.append(row)
                names.append(f"P({label}|{more}) - P({label}|{fewer}) >= 0")
    return np.reshape(rows, (-1, cells.size)), names


def feasible(structure: Structure, shares: Floats) -> np.ndarray:
    """Whether some mixture of the types produces each of (n, K) shares."""
    if not has_paths(structure):
        return structure.system.feasible(structure.to_rows(shares))
    slack = np.min(shares @ orderings(structure)[0].T, axis=1, initial=0.0)
    return np.minimum(slack, shares.min(axis=1)) >= -1e-9
