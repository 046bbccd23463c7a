"""A numeric outcome of people who chose their arm, and what is assumed of that choice."""

from dataclasses import dataclass
from typing import Any, ClassVar

from clpmodels.outcomes.bins import Knots


@dataclass(frozen=True)
class Chosen(Knots):
    """Each value is shared between two knots, from which it can be recovered."""

    randomized: ClassVar[bool] = False

    @property
    def hides_values(self) -> bool:
        return False


@dataclass(frozen=True)
class Ladder(Chosen):
    """Manski's assumptions. A direction is 1, -1, or 0 if it is not assumed.

    Attributes
    ----------
    treatments, groups
        The labels of the treatment and of the instrument, if there is one.
    """

    limits: tuple[float, float] = (0.0, 1.0)
    mtr: int = 0
    mts: int = 0
    miv: int = 0
    treatments: tuple[Any, ...] = (0, 1)
    groups: tuple[Any, ...] = ()

    may_read: ClassVar[tuple[str, ...]] = ("treatment",)


@dataclass(frozen=True)
class Odds(Chosen):
    """Unseen confounders change the odds of treatment by at most this factor."""

    odds: float = 1.0
