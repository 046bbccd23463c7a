"""A numeric outcome of which only each arm's mean is used."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from clpmodels._typing import Floats
from clpmodels.outcomes.kind import Column, Layout, Outcome


@dataclass(frozen=True)
class Means(Outcome):
    def response(self, layout: Layout, column: Column) -> Floats:
        return column.numbers()[column.codes, None] * (column.arm[:, None] == layout.cell_arm) + 0.0

    def predictions(self, given: Floats, n_arms: int, seen: pd.Series | None) -> Floats:
        """Predicted shares of the outcome's values serve too."""
        values = np.unique(np.asarray(seen, dtype=float))
        shares = given.shape[1:] == (n_arms * len(values),)
        return given.reshape(len(given), n_arms, -1) @ values if shares else given

    def symbol(self, state: str, given: str) -> str:
        return f"E(Y{given})"
