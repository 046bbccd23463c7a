"""The shares and means from which the bounds are built, as terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.outcomes.chosen.formulas import Term

OfOutcome = Callable[[Floats], Floats]
#: A treatment's predicted share at one level of the instrument divides by no less than this,
#: unless it is rarer still overall.
_FLOOR = 0.01
_TINY = 1e-15


@dataclass(frozen=True, eq=False)
class Moments:
    """Predictions at n rows, whose terms change along each row's residuals.

    A *group* is a level of the instrument, or everyone if there is none. The arms are the groups
    if there are several, and otherwise the treatments.

    Attributes
    ----------
    propensity : (n, arms)
    predicted : (n, arms, treatments in an arm, knots)
        All positive.
    response : like `predicted`
        Nil outside the row's own arm.
    knots
        The outcome's values in the cells. A row's own value is shared between two of them.
    share : (n,)
        The rows' weights, which sum to one.
    """

    propensity: Floats
    predicted: Floats
    response: Floats
    knots: Floats
    arm: Ints
    share: Floats
    _found: dict[tuple[str, int, int], Term] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        propensity: Floats,
        predicted: Floats,
        response: Floats,
        knots: Sequence[float],
        arm: Ints,
        share: Floats,
    ) -> Self:
        """From (n, K) predictions and responses."""
        shape = (*propensity.shape, -1, len(knots))
        predicted = np.maximum(predicted, _TINY).reshape(shape)
        return cls(propensity, predicted, response.reshape(shape), np.array(knots), arm, share)

    @property
    def instrumented(self) -> bool:
        return self.predicted.shape[2] > 1

    @property
    def groups(self) -> range:
        return range(self.predicted.shape[1] if self.instrumented else 1)

    @property
    def treatments(self) -> range:
        return range(self.predicted.shape[2 if self.instrumented else 1])

    @cached_property
    def outcome(self) -> Floats:
        return self.response.sum(axis=(1, 2)) @ self.knots

    @cached_property
    def seen(self) -> np.ndarray:
        """Whether any row has each (group, treatment)."""
        return self.response.any(axis=(0, 3)).reshape(len(self.groups), -1)

    def constant(self, value: float) -> Term:
        return Term(np.full(len(self.arm), value), np.zeros(len(self.arm)))

    def arm_share(self, arm: int) -> Term:
        """P(arm | x)."""
        return Term(self.propensity[:, arm], (self.arm == arm) - self.propensity[:, arm])

    def in_arm(self, arm: int, function: OfOutcome, taken: int = 0) -> Term:
        """E[function(Y) 1{taken} | arm, x], with each row's exact outcome in its residual."""
        value = self.predicted[:, arm, taken] @ function(self.knots)
        own = function(self.outcome) * self.response[:, arm, taken].sum(axis=1)
        return Term(value, (self.arm == arm) * (own - value) / self.propensity[:, arm])

    def mass(self, group: int, treatment: int) -> Term:
        """P(treatment | group, x)."""
        return self._joint(np.ones_like, group, treatment)

    def total(self, group: int, treatment: int) -> Term:
        """E[Y 1{treatment} | group, x]."""
        return self._joint(np.positive, group, treatment)

    def mean(self, group: int, treatment: int) -> Term:
        """E[Y | treatment, group, x]."""
        if not self.instrumented:
            return self.in_arm(treatment, np.positive)
        mass = self.mass(group, treatment)
        return self.total(group, treatment).over(mass, min(_FLOOR, float(self.share @ mass.value)))

    def _joint(self, function: Callable[..., Floats], group: int, treatment: int) -> Term:
        key = (function.__name__, group, treatment)
        if key not in self._found:
            self._found[key] = (
                self.in_arm(group, function, treatment)
                if self.instrumented
                else self.in_arm(treatment, function) * self.arm_share(treatment)
            )
        return self._found[key]


class Gradients(Moments):
    """The same terms, whose (K, n) changes are along each cell's share: the duals."""

    def arm_share(self, arm: int) -> Term:
        return Term(self.propensity[:, arm], np.zeros(len(self.arm)))

    def in_arm(self, arm: int, function: OfOutcome, taken: int = 0) -> Term:
        weights = np.zeros(self.predicted.shape[1:])
        weights[arm, taken] = function(self.knots)
        return Term(self.predicted[:, arm, taken] @ weights[arm, taken], weights.reshape(-1, 1))
