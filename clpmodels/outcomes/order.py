"""How the cells of a numeric or ordinal outcome are ordered."""

from dataclasses import dataclass

from clpmodels._typing import Floats, Ints


@dataclass(frozen=True)
class Order:
    """The place of each of K cells.

    Attributes
    ----------
    branch : (K,)
        What a cell holds beside the outcome, such as the treatment taken. The cells of one arm
        and one branch are ordered by `value`.
    value : (K,)
        A number that rises with the cell's outcome, on one scale for all arms and branches. It is
        NaN where the outcome is unseen.
    """

    branch: Ints
    value: Floats

    def take(self, cells: Ints) -> "Order":
        """The chosen cells alone."""
        return Order(self.branch[cells], self.value[cells])
