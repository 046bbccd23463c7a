"""The values of a formula's expressions on the data's rows, with missing values kept missing."""

import ast
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Bools, Ints
from clpmodels.exceptions import CLPError
from clpmodels.sample import columns, syntax
from clpmodels.sample.frames import to_series
from clpmodels.sample.names import get_column, has_column, unknown_column
from clpmodels.sample.run import Factor, Run, faults
from clpmodels.sample.suspects import check_comparison
from clpmodels.sample.text import refuse_text_numbers
from clpmodels.sample.variables import Variables


@dataclass(frozen=True)
class Value:
    """An expression's value.

    `data` is a Series or a matrix, with a row for each row that is not marked as `missing`
    or `infinite`. `declared` says that the user asked for a factor with C(), which may have
    given a `contrast` and `levels`.
    """

    data: Any
    missing: Bools
    infinite: Bools
    declared: bool = False
    contrast: Any = None
    levels: Any = None

    def on(self, keep: Bools) -> "Value":
        """The value on the marked rows."""
        data = self.data[keep[~(self.missing | self.infinite)]]
        return replace(self, data=data, missing=self.missing[keep], infinite=self.infinite[keep])


class Expression:
    """One expression of a formula, such as ``age`` or ``center(np.log(wage))``."""

    def __init__(self, code: str, variables: Variables) -> None:
        self.code, self.variables = code, variables
        self.tree = syntax.parse_expression(code)
        frame = variables.rows.frame
        # Python folds look-alike characters in names, such as the micro sign, and pandas does not.
        exact = code.isidentifier() and has_column(frame, code)
        self.name = code if exact or self._is_dotted_name() else syntax.name_of(self.tree)
        if self.name is not None:
            if variables.stored(self.name) is None:
                self.name = get_column(frame, self.name, "in the formula").name
            self.inputs = [self.name]
            return
        tables = syntax.lookup_tables(self.tree)
        self.inputs = [
            name
            for name in syntax.names(self.tree)
            if (has_column(frame, name) or name not in tables)
            and variables.stored(name) is not None
        ]
        for name in syntax.names(self.tree) if not self.inputs else []:
            # In C(id), a missing column would otherwise be taken for Python's own id.
            if name not in variables.env.namespace:
                raise unknown_column(frame, name, "in the formula")
        inputs = dict(self._columns())
        for name, constant, exact in syntax.comparisons(self.tree):
            if name in inputs:
                check_comparison(code, name, inputs[name], constant, exact)

    def _is_dotted_name(self) -> bool:
        """Whether the code is a column's name with dots in it, as files from R have."""
        first, *rest = parts = self.code.split(".")
        if not rest or not all(map(str.isidentifier, parts)):
            return False
        variables = self.variables
        if variables.is_column(self.code):
            value = variables.env.namespace.get(first)
            return not variables.is_column(first) and not hasattr(value, rest[0])
        if first in ("i", "c") and variables.is_column(rest[0]) and not variables.is_defined(first):
            ours = f"C({rest[0]})" if first == "i" else rest[0]
            raise CLPError(f"{self.code} in the formula is Stata's notation. Write {ours}.")
        return False

    def sources(self, keys: bool = True) -> set[Hashable]:
        """The columns whose present values it uses, as the data spell them. See `unlagged`."""
        used = syntax.unlagged(self.tree, keys) if self.name is None else {self.name}
        return {
            self.variables.key(name)
            for name in used.intersection(self.inputs)
            if isinstance(self.variables.stored(name), pd.Series)
        }

    @property
    def column(self) -> pd.Series | None:
        """The column as stored, if the expression is nothing but its name."""
        stored = None if self.name is None else self.variables.stored(self.name)
        return stored if isinstance(stored, pd.Series) else None

    def _columns(self) -> Iterator[tuple[Hashable, pd.Series]]:
        for name in self.inputs:
            if isinstance(self.variables.stored(name), pd.Series):
                yield name, self.variables.normalised(name)

    def refuse_text_numbers(self) -> None:
        """Raise if a column that the expression uses holds numbers stored as text."""
        for name, column in self._columns():
            if columns.is_categorical(column):
                refuse_text_numbers(columns.used_labels(column), f"Column {name!r}")

    def missing_inputs(self) -> dict[Hashable, Bools]:
        """Where each column is missing, unless the expression deals with that itself."""
        column = self.column
        if column is not None and columns.is_plain(column):
            return {self.name: np.isnan(columns.plain_values(column))}
        needed = {self.name, *syntax.required(self.tree)} - syntax.tested(self.tree)
        return {name: c.isna().to_numpy() for name, c in self._columns() if name in needed}

    def evaluate(self, scope: Bools) -> Value:
        """The value on the subset's rows, missing outside `scope`.

        It is computed once on all rows of the data, as a new column would be. Only patsy's
        transforms, such as center(), learn from `scope` alone.
        """
        missing = ~scope
        for mask in self.missing_inputs().values():
            missing = missing | mask
        live = np.flatnonzero(~missing)
        infinite = np.zeros_like(missing)
        if not len(live):
            return Value(pd.Series([], dtype=float), missing, infinite)
        if self.column is not None:
            data = self.variables.normalised(self.name).take(live)
            value = Value(data, *faults(data))
        else:
            value = self._computed(scope, live)
        missing[live], infinite[live] = value.missing, value.infinite
        sound = ~(value.missing | value.infinite)
        return replace(value, data=value.data[sound], missing=missing, infinite=infinite)

    def _computed(self, scope: Bools, live: Ints) -> Value:
        rows = self.variables.rows
        learn = np.zeros(len(rows.frame), dtype=bool)
        learn[rows.positions] = scope
        try:
            run = self._run(self.variables.whole, np.arange(len(learn)), learn)
            return self._value(run, rows.positions[live])
        except CLPError:
            # It cannot be a column, as x.astype(int) with gaps, but the rows we need may be sound.
            if len(live) == len(learn):
                raise
        run = self._run(self.variables, live, np.ones(len(live), dtype=bool))
        return self._value(run, np.arange(len(live)))

    def _run(self, variables: Variables, at: Ints, learn: Bools) -> Run:
        operands = {name: variables.operand(name, at) for name in self.inputs}
        index = variables.rows.index.take(at)
        return Run(self.tree, operands, variables.env.namespace, index, learn, self._failure)

    def _value(self, run: Run, pick: Ints) -> Value:
        data = run(self.tree)
        options: tuple[Any, ...] = ()
        if isinstance(data, Factor):
            data, options = data.data, (True, data.contrast, data.levels)
        data = self._in_stated_order(self._shape(data, run.index, pick))
        missing, infinite = faults(data)
        inputs, tested = set(self.inputs), syntax.tested(self.tree)
        for part in syntax.compared(self.tree):
            used = set(syntax.names(part))
            if used & inputs and not used & tested and run.is_rows(side := run(part)):
                missing = missing | faults(side)[0][pick]
        overflows = run.infinite[pick]
        return Value(data, missing & ~overflows, (infinite & ~missing) | overflows, *options)

    def _in_stated_order(self, data: Any) -> Any:
        """Give back the order that a categorical of numbers lost when it became an operand."""
        source = dict(self._columns()).get(syntax.carried(self.tree))
        if source is None or not columns.is_ordered(source) or data.ndim > 1:
            return data
        if data.dtype.kind != "f" or not data.dropna().isin(source.cat.categories).all():
            return data
        levels = source.cat.categories
        return columns.categorical(levels.get_indexer(data), levels.tolist(), ordered=True)

    def _shape(self, data: Any, index: pd.Index, pick: Ints) -> Any:
        shape = (len(data),) if isinstance(data, list) else np.shape(data)
        moved = isinstance(data, pd.Series | pd.DataFrame) and not (
            data.index.equals(index) or data.index.identical(pd.RangeIndex(len(index)))
        )
        if shape[:1] != (len(index),) or len(shape) > 2 or moved:
            raise CLPError(
                f"{self.code} in the formula does not give one value for each row, in order. "
                "Compute it as a column of the data."
            )
        if len(shape) == 2:
            table = pd.DataFrame(data).take(pick)
            return np.column_stack(
                [columns.to_numbers(part, self.code, finite=False) for _, part in table.items()]
            )
        series = to_series(data, self.code).take(pick).reset_index(drop=True)
        if series.dtype == bool:
            return series
        labels = columns.normalise(series, self.code)
        if columns.is_categorical(series) and not columns.is_categorical(labels):
            return labels.astype("category")
        return labels

    def _failure(self, cause: Exception) -> CLPError:
        """The error for an expression that raised `cause`."""
        self.refuse_text_numbers()
        unknown = str(cause.name) if isinstance(cause, NameError) else None
        remedy = "Correct it, or compute it as a column of the data."
        if "^" in self.code:
            remedy = "Write a power as I(x**2)."
        elif unknown in ("factor", "as_factor", "c"):
            remedy = "A factor is written C(x)."
        elif unknown == "ln" or (unknown and hasattr(np, unknown)):
            remedy = "NumPy's functions are written as in np.log(x)."
        elif unknown:
            remedy = f"Define or import {unknown} where the model is made, or see eval_env=."
        elif has_column(self.variables.rows.frame, self.code):
            remedy = f"Write this column as Q({self.code!r})."
        elif isinstance(self.tree, ast.BinOp) and isinstance(self.tree.op, ast.BitOr):
            remedy = "A formula has no part after |. Write fixed effects as + C(x)."
        reason = f"{type(cause).__name__}: {cause}"
        return CLPError(f"Cannot compute {self.code} in the formula ({reason}). {remedy}")
