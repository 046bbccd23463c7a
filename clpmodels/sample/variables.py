"""The columns and other variables that a formula can name."""

import builtins
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from clpmodels._typing import Ints
from clpmodels.sample import columns
from clpmodels.sample.align import Rows
from clpmodels.sample.frames import is_table
from clpmodels.sample.names import get_column, has_column, matches, unknown_column

_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}


class Variables:
    """The columns that a formula can name: the data's first, then the caller's variables."""

    def __init__(self, rows: Rows, env: patsy.EvalEnvironment) -> None:
        self.rows = rows
        # NumPy is there even when the caller has not imported it, as inside a library.
        self.env = env.with_outer_namespace({**_PATSY, "np": np, "pd": pd})
        self._stored: dict[Hashable, Any] = {}
        self._normalised: dict[Hashable, pd.Series] = {}

    @cached_property
    def whole(self) -> "Variables":
        """The same variables on every row of the data, whatever the subset."""
        n = len(self.rows.frame)
        if len(self.rows) == n:
            return self
        return Variables(replace(self.rows, positions=np.arange(n)), self.env)

    def is_defined(self, name: Hashable) -> bool:
        """Whether the caller, patsy or Python has something of this name."""
        return name in self.env.namespace or hasattr(builtins, str(name))

    def is_column(self, name: Hashable) -> bool:
        """Whether `name` means a column. One in another case yields to the caller's own values."""
        if has_column(self.rows.frame, name):
            return True
        hidden = name in self.env.namespace and not callable(self.env.namespace[name])
        return not hidden and bool(matches(self.rows.frame, name))

    def key(self, name: Hashable) -> Hashable:
        """The name as the data spell it."""
        return matches(self.rows.frame, name)[0] if self.is_column(name) else name

    def stored(self, name: Hashable) -> Any:
        """A column or a table as the user stored it, or None for any other variable."""
        if name not in self._stored:
            self._stored[name] = self._find(name)
        return self._stored[name]

    def _find(self, name: Hashable) -> Any:
        frame, what = self.rows.frame, f"The formula's variable {name!r}"
        if self.is_column(name):
            return self.rows.take(get_column(frame, name, "in the formula"))
        if not self.is_defined(name):
            raise unknown_column(frame, name, "in the formula")
        value = self.env.namespace.get(name)
        if isinstance(value, pd.Series):
            return self.rows.match(value, what)
        if isinstance(value, pd.DataFrame):
            return columns.widen(self.rows.match(value, what))
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
        if not isinstance(shape, tuple) or shape[:1] != (len(frame),) or is_table(value):
            return None
        if len(shape) == 1:
            return self.rows.column(value, what)
        return columns.widen(self.rows.table(value, what)).to_numpy()

    def normalised(self, name: Hashable) -> pd.Series:
        """A column as numbers or labels."""
        if name not in self._normalised:
            self._normalised[name] = columns.normalise(self.stored(name), f"Column {name!r}")
        return self._normalised[name]

    def operand(self, name: Hashable, at: Ints) -> Any:
        """Rows `at` of a variable, in the form that an expression computes with."""
        value = self.stored(name)
        if isinstance(value, np.ndarray):
            return value[at]
        if isinstance(value, pd.Series) and value.dtype.kind not in "mM":
            value = self.normalised(name)
            if columns.is_ordered(value) and value.cat.categories.dtype.kind in "iuf":
                value = value.astype(float)
            elif columns.is_categorical(value) and not columns.is_ordered(value):
                value = value.astype(object)
        return value.take(at).set_axis(self.rows.index.take(at))
