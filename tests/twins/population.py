"""A population whose every potential outcome is known, and the true values of its targets."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np


class Degenerate(Exception):
    """The draw is no study, as when the outcome is constant or nobody is treated."""


def require(condition):
    if not condition:
        raise Degenerate


@dataclass
class Quantity:
    """A target and its truth.

    Attributes
    ----------
    asked
        A name of the design's, or a `Target`.
    truth
        A function of the people and their (people, arms) masses. NaN where it is not defined.
    power
        Of the outcome's unit.
    share
        Whether its bounds must lie in [0, 1].
    point
        Whether the design identifies it, so that the pooled bounds must equal the truth.
    fixed
        Whether it has fixed coefficients, which `restrict` and `sensitivity` need.
    """

    asked: Any
    truth: Callable
    power: int = 0
    share: bool = False
    point: bool = False
    fixed: bool = True
    features: tuple[str, ...] = ("named target",)


def mean(asked, of, per=None, **more):
    """The mean of a function of the person, or the ratio of two such means."""

    def truth(people, mass):
        top = sum(m * of(p) for p, m in zip(people, mass.sum(axis=1), strict=True))
        bottom = mass.sum() if per is None else mass.sum(axis=1) @ [float(per(p)) for p in people]
        return top / bottom if bottom > 0 else np.nan

    found = Quantity(asked, truth, **more)
    found.features += ("ratio",) * (per is not None)
    return found


def among(asked, of, who, **more):
    """The mean among some people."""
    return mean(asked, lambda p: of(p) if who(p) else 0, who, **more)


def among_rows(asked, of, who, **more):
    """The mean among the rows for which `who(person, arm)` holds, such as the treated."""

    def truth(people, mass):
        inside = mass * [[who(p, z) for z in range(mass.shape[1])] for p in people]
        return (
            inside.sum(axis=1) @ [of(p) for p in people] / inside.sum() if inside.any() else np.nan
        )

    return Quantity(asked, truth, fixed=False, features=("named target", "ratio"), **more)


def suffix(position, count):
    return f"[{position}]" if count > 2 else ""


@dataclass
class Population:
    """People who obey a design, and what each of them shows in every arm.

    Attributes
    ----------
    people
        Each is a type as the design's manual spells it, where a user's function may ask for one.
    columns
        For each column of the data, a (people, arms) array. The arm itself is ``z``.
    pair
        From a person to the two outcomes that a user's function compares, or to None.
    group
        A kind of person that a user's ratio may be among.
    weakened
        A function of the masses. If there is one, some people break the design, and it gives the
        point of `sensitivity` that lets them in.
    obeys
        Who does not break it.
    states
        For each person, her state in each arm, from which the true b(x) is counted.
    origin, copies
        Where people choose: which drawn person each is a version of, and her rows in each arm.
    pools
        Whether the pooled bounds are for the same parameters, under the same assumptions.
    model
        Makes the model from the data, where no formula does.
    """

    design: Any
    people: list
    columns: dict[str, np.ndarray]
    targets: list[Quantity]
    left: str = "y"
    roles: dict[str, Any] = field(default_factory=lambda: {"treatment": "z"})
    pair: Callable | None = None
    group: Callable | None = None
    weakened: Callable | None = None
    obeys: np.ndarray | None = None
    states: list | None = None
    origin: np.ndarray | None = None
    copies: np.ndarray | None = None
    restricts: bool = True
    effects: bool = False
    pools: bool = True
    model: Callable | None = None

    def broken_by(self, forbidden):
        """Note that these people are of forbidden types."""
        if np.any(forbidden):
            require(not np.all(forbidden))
            self.obeys = ~np.asarray(forbidden)
            self.weakened = lambda mass: mass[~self.obeys].sum() / mass.sum()
        return self


def rows(array):
    """The rows of an array as tuples of Python's own values."""
    return [tuple(row) for row in np.asarray(array).tolist()]
