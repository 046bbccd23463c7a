"""From each row's outcome to the cell, (arm, state), in which it is seen."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.exceptions import CLPError, listing
from clpmodels.labels import is_numeric
from clpmodels.problem.structure import UNSELECTED, Structure
from clpmodels.sample import states
from clpmodels.sample.columns import refuse_text_numbers


@dataclass(frozen=True, eq=False)
class Cells:
    """All that places n rows in the cells of a design, but for their outcomes.

    Attributes
    ----------
    name
        The outcome's column.
    arm : (n,)
        Positions in `arms`.
    taken : (n,) or None
        Positions in `treatments`, if the treatment is part of the state.
    """

    structure: Structure
    name: str
    arm: Ints
    arms: list[Any]
    taken: Ints | None
    treatments: list[Any]

    def response(self, codes: Ints, values: list[Any]) -> np.ndarray:
        """Each row's (n, K) part in each cell. `codes` index `values`, or are -1 if missing."""
        edges = self.structure.edges
        if not edges:
            return self._indicators(codes, values)
        numbers = outcome_numbers(self.name, values)
        if numbers.min() < edges[0] or numbers.max() > edges[-1]:
            raise CLPError(
                f"Column {self.name!r} runs from {numbers.min():.6g} to {numbers.max():.6g}, "
                f"beyond the outer edges of bins=, {edges[0]:.6g} and {edges[-1]:.6g}. Widen them."
            )
        if not self.structure.interpolated:
            return self._indicators(codes, np.searchsorted(edges[1:-1], numbers).tolist())
        knots = np.unique(edges)
        position = np.interp(numbers, knots, np.arange(len(knots)))
        below, above = (
            self._indicators(codes, knots[nearest(position).astype(int)].tolist())
            for nearest in (np.floor, np.ceil)
        )
        upward = np.append(position % 1, 0.0)[codes, None]
        return (1 - upward) * below + upward * above

    def _indicators(self, codes: Ints, values: list[Any]) -> Bools:
        structure, taken = self.structure, 0 if self.taken is None else self.taken
        # A missing outcome has the code -1, which picks the label appended here.
        codes, values = codes % (len(values) + 1), [*values, UNSELECTED]
        used, codes = np.unique(taken * len(values) + codes, return_inverse=True)
        pairs = [(self.treatments[i // len(values)], values[i % len(values)]) for i in used]
        seen = [value for _, value in pairs] if self.taken is None else pairs
        aliases = dict(structure.aliases)
        cell = states.encode_cells(self.name, self.arm, codes, seen, structure.cells, aliases)
        stray = np.flatnonzero((cell < 0) | ~structure.possible[cell])
        if len(stray):
            raise CLPError(
                f"Column {self.name!r} shows the state {seen[codes[stray[0]]]!r} in arm "
                f"{self.arms[self.arm[stray[0]]]!r}, but no type of the design can produce it "
                f"there ({len(stray):,} such rows). Add a type that does, or check the order of "
                "the arms."
            )
        return cell[:, None] == np.arange(len(structure.cells))


def outcome_numbers(name: str, values: list[Any]) -> Floats:
    """The values of an outcome that must be numeric."""
    refuse_text_numbers(values, f"Column {name!r}")
    if not is_numeric(values):
        raise CLPError(
            f"This design needs a numeric outcome, but {name!r} holds {listing(values, 5)}. "
            "Recode it as numbers."
        )
    return np.array(values, dtype=float)
