"""Data that need no reading as numbers: labels that are the design's states, or signals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from scipy.sparse import csr_array

from clpmodels.outcomes.kind import Column, Extent, Layout, Outcome, Variables
from clpmodels.outcomes.responses import Aliases, by_label


@dataclass(frozen=True)
class States(Outcome):
    """A row is in the cell of its label."""

    aliases: Aliases = ()
    ordered: bool = False
    variables: Variables | None = None

    def response(self, layout: Layout, column: Column) -> csr_array:
        return by_label(layout, column, self.aliases)


@dataclass(frozen=True)
class Signals(Outcome):
    """The user's own signals, which stand in for the cells.

    `of` is how the design would read a formula, which still says what its types mean.
    """

    of: Outcome = States()

    categorical: ClassVar[bool] = False
    has_arms: ClassVar[bool] = False

    @property
    def variables(self) -> Variables | None:  # type: ignore[override]
        return self.of.variables

    @property
    def cuts(self) -> tuple[float, ...]:
        return self.of.cuts

    @property
    def hides_values(self) -> bool:
        return self.of.hides_values

    def coefficients(
        self, name: str, function: Callable[..., Any], types: Sequence[Any], allowed: Sequence[Any]
    ) -> Extent:
        return self.of.coefficients(name, function, types, allowed)

    def symbol(self, state: str, given: str) -> str:
        return f"b[{state}]"
