"""An outcome in a design whose bounds are formulas: people chose their arm, or to respond."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from clpmodels._typing import Bools, Floats
from clpmodels.exceptions import CLPError
from clpmodels.outcomes.formulas import evaluated
from clpmodels.outcomes.kind import Assumptions, Column, Layout, Nonresponse, Outcome
from clpmodels.outcomes.moments import Moments
from clpmodels.outcomes.responses import by_knots
from clpmodels.outcomes.seen import Seen

#: A mean of fewer people than this has no standard error to speak of.
_FEWEST = 5


@dataclass(frozen=True, kw_only=True)
class Observational(Outcome):
    """Each value is shared between two of the `edges`, from which it can be recovered.

    No types are listed. A target combines mean potential outcomes, and its program, which holds
    the propensity in its objective, has been solved once and for all in the `assumptions`. If
    `ordered`, they use the outcome's whole distribution, and otherwise its mean.

    Where the assumptions are of `Nonresponse`, the arm is randomized, and each arm has one more
    cell for the unselected.
    """

    edges: tuple[float, ...]
    assumptions: Assumptions | Nonresponse
    ordered: bool = False

    observational: ClassVar[bool] = True

    @property
    def by_distribution(self) -> bool:
        return self.ordered

    @property
    def may_read(self) -> tuple[str, ...]:
        return self.assumptions.may_read

    @property
    def nonresponse(self) -> Nonresponse | None:
        return self.assumptions if isinstance(self.assumptions, Nonresponse) else None

    @property
    def randomized(self) -> bool:
        return self.nonresponse is not None

    @property
    def uses_propensity(self) -> bool:
        """It cancels from Manski's bounds, unless they have an instrument or monotone selection."""
        return self.paired or bool(getattr(self.assumptions, "mts", True))

    @property
    def signed(self) -> bool:
        return self.randomized or getattr(self.assumptions, "limits", self.edges)[0] < 0

    @property
    def of_choice(self) -> Assumptions:
        assert isinstance(self.assumptions, Assumptions)
        return self.assumptions

    @property
    def parameter(self) -> str | None:
        return self.assumptions.parameter

    def at(self, value: float) -> "Observational":
        stated: Any = self.assumptions
        return replace(self, assumptions=replace(stated, **{stated.parameter: value}))

    def response(self, layout: Layout, column: Column) -> csr_array:
        return by_knots(layout, column, np.array(self.edges))

    def thin(self, people: Floats) -> Bools:
        knots, groups = len(self.edges), people.reshape(-1, len(self.edges) + self.randomized)
        few = groups[:, :knots].sum(axis=1, keepdims=True) < _FEWEST - 1e-9
        return (few & (np.arange(groups.shape[1]) < knots)).ravel()

    def seen_in(self, table: pd.DataFrame) -> Seen:
        instrumented = "treatment" in self.may_read and isinstance(table.index, pd.MultiIndex)
        return replace(Seen.in_table(table, instrumented, binned=False), instrumented=instrumented)

    def sigma(self, q: Floats, b: Floats) -> float:
        if self.nonresponse:
            table = b.reshape(-1, len(self.edges) + 1)
            if not table[:, :-1].any(axis=1).all():
                raise CLPError("An arm of shares has no respondent. Check the table's columns.")
            seen = table[:, :-1] / table.sum(axis=1, keepdims=True)
            return self.nonresponse.sigma(q, seen, np.array(self.edges))
        moments = self._known(b)
        return evaluated(self.of_choice.upper(moments, q), moments.share)

    def sizes(self, b: Floats) -> Floats | float:
        return np.where(self.assumptions.shares, 1.0, np.abs(self.edges).max())

    def refutation(self, b: Floats) -> str | None:
        if self.nonresponse:
            return None
        moments = self._known(b)
        for words, formula in self.of_choice.inequalities(moments, b < 0):
            if evaluated(formula, moments.share) < -1e-9 * np.abs(self.edges).max():
                return (
                    f"The shares break an inequality of the design: {words} is required. The "
                    "bounds may cross. On data, spec_test() tells whether noise explains it."
                )
        return None

    def _known(self, b: Floats) -> Moments:
        """A row for each cell. Here b holds shares of everyone, since the arms' sizes matter."""
        joint = b.reshape(self.of_choice.n_arms, -1, len(self.edges))
        arms, cells = joint.sum(axis=(1, 2)), np.flatnonzero(b)
        arm = cells // joint[0].size
        return Moments.of(
            np.tile(arms, (len(cells), 1)),
            [((joint / arms[:, None, None]).reshape(1, -1), 0 * cells)],
            csr_array(np.eye(len(b))[cells]),
            self.edges,
            arm,
            b[cells],
            1 / arms[arm],
        )
