"""What the kinds of outcome share when nobody randomized the arm."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from clpmodels._typing import Floats
from clpmodels.labels import is_numeric, plain
from clpmodels.outcomes.bins import Knots
from clpmodels.outcomes.chosen.formulas import INFINITE, Formula, evaluated
from clpmodels.outcomes.chosen.moments import Moments
from clpmodels.outcomes.seen import Seen


@dataclass(frozen=True)
class Chosen(Knots):
    """Each value is shared between two knots, from which it can be recovered.

    No types are listed. A target combines mean potential outcomes, and its program, which holds
    the propensity in its objective, has been solved once and for all in `upper`.
    """

    randomized: ClassVar[bool] = False
    lists_types: ClassVar[bool] = False

    def upper(self, moments: Moments, q: Floats) -> Formula:
        """The bound on the means that `q` combines."""
        raise NotImplementedError

    def inequalities(self, moments: Moments) -> Iterator[tuple[str, Formula]]:
        """What the assumptions make at least zero at every x, in words and as a formula."""
        return iter(())

    @property
    def hides_values(self) -> bool:
        return False

    @property
    def cuts(self) -> tuple[float, ...]:
        return ()

    def seen_in(self, table: pd.DataFrame) -> Seen:
        instrumented = "treatment" in self.may_read and isinstance(table.index, pd.MultiIndex)
        arms = plain(list(table.columns))
        return replace(
            Seen.in_table(table, instrumented, binned=False),
            table=True,
            arms=tuple(sorted(arms)) if is_numeric(arms) else arms,
            instrumented=instrumented,
        )

    def sigma(self, q: Floats, b: Floats) -> float:
        """Here b holds the cells' shares of everyone, since the arms' sizes matter."""
        joint = b.reshape(self.n_arms, -1, len(self.edges))
        arms, cells = joint.sum(axis=(1, 2)), np.flatnonzero(b)
        moments = Moments.of(
            np.tile(arms, (len(cells), 1)),
            np.tile((joint / arms[:, None, None]).ravel(), (len(cells), 1)),
            np.eye(len(b))[cells],
            self.edges,
            cells // joint[0].size,
            b[cells],
        )
        formula = self.upper(moments, q)
        return np.inf if formula is INFINITE else evaluated(formula, moments.share)

    @property
    def n_arms(self) -> int:
        return 2
