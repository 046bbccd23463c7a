"""A numeric outcome that may be missing, of which only the mean is used."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from clpmodels.exceptions import CLPError
from clpmodels.outcomes.bins import Knots
from clpmodels.outcomes.kind import Extent
from clpmodels.outcomes.seen import UNSELECTED


@dataclass(frozen=True)
class Extremes(Knots):
    """A value is shared between the least and the greatest one, which keeps its mean."""

    ordered: bool = False

    def coefficients(
        self, name: str, function: Callable[..., Any], types: Sequence[Any], allowed: Sequence[Any]
    ) -> Extent:
        try:
            return super().coefficients(name, function, types, allowed)
        except CLPError as error:
            raise CLPError(
                f"Target {name!r} must be linear in each outcome, and defined where one is "
                f"{UNSELECTED!r}: this design keeps only the outcome's means. For a threshold or a "
                "curve, transform the outcome in the formula."
            ) from error
