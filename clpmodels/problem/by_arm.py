"""Targets that depend on the arm which a person is in, as an effect on the treated does."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from clpmodels.problem.objective import Objective, logical_range
from clpmodels.problem.target import Target


class ByArm(Target):
    """Σ_z e_z q_z'β, over Σ_z e_z r_z'β if there is a denominator, from a target for each arm z.

    Its objective holds the arms' coefficients end to end.
    """

    def __init__(self, arms: Sequence[Target]) -> None:
        super().__init__(0.0, arms[0]._per)
        self._arms = tuple(arms)

    def _combined(self, resolve: Callable[[Target], Objective]) -> Objective:
        def alone(lower: Any, upper: Any) -> Objective:
            # An arm's own denominator may be nil, so each is resolved apart from its numerator.
            part = Target.between(lower, upper)
            part._origin = self._origin
            return resolve(part)

        found = [alone(target._lower, target._upper) for target in self._arms]
        lower, upper = (
            np.concatenate([getattr(o, end) for o in found]) for end in ("lower", "upper")
        )
        joint = limits = logical_range(lower, upper, np.ones(len(lower)))
        per = None
        if self._per is not None:
            per = np.concatenate([alone(t._per, t._per).upper for t in self._arms])
            limits = logical_range(lower, upper, per)
        return Objective(lower, upper, per, None, limits, joint, arms=len(found))
