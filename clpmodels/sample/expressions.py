"""The values of a formula's expressions on chosen rows, with missing values kept missing."""

import ast
import builtins
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from clpmodels._typing import Bools, Ints
from clpmodels.exceptions import CLPError, listing, warn
from clpmodels.sample import columns, syntax
from clpmodels.sample.align import Rows
from clpmodels.sample.frames import get_column, has_column, is_table, to_series, unknown_column

_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_BOX = type(patsy.builtins.C([]))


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


class Variables:
    """The columns that a formula can name: the data's first, then the caller's variables."""

    def __init__(self, rows: Rows, env: patsy.EvalEnvironment) -> None:
        self.rows = rows
        # NumPy is there even when the caller has not imported it, as inside a library.
        self.env = env.with_outer_namespace({**_PATSY, "np": np, "pd": pd})
        self._stored: dict[Hashable, Any] = {}
        self._normalised: dict[Hashable, pd.Series] = {}

    def stored(self, name: Hashable) -> Any:
        """A column or a table as the user stored it, or None for any other variable."""
        if name not in self._stored:
            self._stored[name] = self._find(name)
        return self._stored[name]

    def _find(self, name: Hashable) -> Any:
        frame, what = self.rows.frame, f"The formula's variable {name!r}"
        if has_column(frame, name):
            return self.rows.take(get_column(frame, name, "in the formula"))
        if name not in self.env.namespace and not hasattr(builtins, str(name)):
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
        return value.take(at).reset_index(drop=True)


class Expression:
    """One expression of a formula, such as ``age`` or ``center(np.log(wage))``."""

    def __init__(self, code: str, variables: Variables) -> None:
        self.code, self.variables = code, variables
        self.tree = syntax.parse_expression(code)
        # Python folds look-alike characters in names, such as the micro sign, and pandas does not.
        exact = code.isidentifier() and has_column(variables.rows.frame, code)
        self.name = code if exact else syntax.name_of(self.tree)
        if self.name is not None:
            if variables.stored(self.name) is None:
                raise unknown_column(variables.rows.frame, self.name, "in the formula")
            self.inputs = [self.name]
            return
        frame, tables = variables.rows.frame, syntax.lookup_tables(self.tree)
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
        self._check_comparisons()

    @property
    def column(self) -> pd.Series | None:
        """The column as stored, if the expression is nothing but its name."""
        stored = None if self.name is None else self.variables.stored(self.name)
        return stored if isinstance(stored, pd.Series) else None

    def _columns(self) -> Iterator[tuple[Hashable, pd.Series]]:
        for name in self.inputs:
            if isinstance(self.variables.stored(name), pd.Series):
                yield name, self.variables.normalised(name)

    def _check_comparisons(self) -> None:
        # Text never equals a number, so such a comparison would be false in every row.
        inputs = dict(self._columns())
        for name, constant, exact in syntax.comparisons(self.tree):
            if name not in inputs or inputs[name].isna().all():
                continue
            column = inputs[name]
            labels = columns.used_labels(column) if columns.is_categorical(column) else []
            text = [label for label in labels if isinstance(label, str)]
            is_number = isinstance(constant, int | float)
            if is_number:
                columns.refuse_text_numbers(labels, f"Column {name!r}")
            held = f"the labels {listing(labels, 5)}" if labels else "numbers"
            message = (
                f"{self.code} compares {name!r} with {constant!r}, but that column holds {held}. "
                "Compare it with one of its own values."
            )
            if (is_number and text and text == labels) or (
                isinstance(constant, str) and not labels
            ):
                raise CLPError(message)
            if exact and isinstance(constant, str) and text and constant not in text:
                warn(message)

    def refuse_text_numbers(self) -> None:
        """Raise if a column that the expression uses holds numbers stored as text."""
        for name, column in self._columns():
            if columns.is_categorical(column):
                columns.refuse_text_numbers(columns.used_labels(column), f"Column {name!r}")

    def missing_inputs(self) -> dict[Hashable, Bools]:
        """Where each column is missing, unless the expression deals with that itself."""
        column = self.column
        if (
            column is not None
            and isinstance(column.dtype, np.dtype)
            and column.dtype.kind in "biuf"
        ):
            return {self.name: np.isnan(column.to_numpy())}
        needed = {self.name, *syntax.required(self.tree)} - syntax.tested(self.tree)
        return {name: c.isna().to_numpy() for name, c in self._columns() if name in needed}

    def evaluate(self, at: Ints) -> Value:
        """The value on rows `at`. Transforms such as center() learn from these rows alone."""
        missing, infinite = np.zeros((2, len(at)), dtype=bool)
        for mask in self.missing_inputs().values():
            missing |= mask[at]
        for part, stateful in self._fragile_parts(self.tree):
            live = np.flatnonzero(~(missing | infinite))
            data: Any = self._run(part, at[live]) if len(live) else None
            if np.shape(data)[:1] == (len(live),):
                gaps, overflows = _faults(data)
                missing[live] = gaps
                infinite[live] = overflows & stateful
        live = np.flatnonzero(~(missing | infinite))
        if not len(live):
            return Value(pd.Series([], dtype=float), missing, infinite)
        value = self._value(at[live])
        missing[live], infinite[live] = value.missing, value.infinite
        sound = ~(value.missing | value.infinite)
        return replace(value, data=value.data[sound], missing=missing, infinite=infinite)

    def _fragile_parts(self, node: ast.AST) -> Iterator[tuple[ast.expr, bool]]:
        """Parts whose NaN would be lost, innermost first, and whether a transform reads them.

        A comparison turns it into False, and a stateful transform spreads it to every row.
        """
        for child in ast.iter_child_nodes(node):
            for part, stateful in self._fragile_parts(child):
                yield part if stateful else syntax.where_taken(node, child, part), stateful
        if isinstance(node, ast.Compare):
            for part in (node.left, *node.comparators):
                used = set(syntax.names(part))
                if used & set(self.inputs) and not used & syntax.tested(self.tree):
                    yield part, False
        elif isinstance(node, ast.Call) and node.args:
            function = self.variables.env.namespace.get(syntax.called(node))
            if hasattr(function, "__patsy_stateful_transform__"):
                yield node.args[0], True

    def _value(self, at: Ints) -> Value:
        options: tuple[Any, ...] = ()
        if self.column is not None:
            data = self.variables.normalised(self.name).take(at)
        else:
            data = self._run(self.tree, at)
            if isinstance(data, _BOX):
                data, options = data.data, (True, data.contrast, data.levels)
            data = self._shape(data, len(at))
        return Value(data, *_faults(data), *options)

    def _shape(self, data: Any, n: int) -> Any:
        shape = (len(data),) if isinstance(data, list) else np.shape(data)
        moved = isinstance(data, pd.Series | pd.DataFrame) and not data.index.equals(
            pd.RangeIndex(n)
        )
        if shape[:1] != (n,) or len(shape) > 2 or moved:
            raise CLPError(
                f"{self.code} in the formula does not give one value for each row, in order. "
                "Compute it as a column of the data."
            )
        if len(shape) == 2:
            table = pd.DataFrame(data)
            return np.column_stack([self._numbers(part) for _, part in table.items()])
        series = to_series(data, self.code)
        if series.dtype == bool:
            return series
        labels = columns.normalise(series, self.code)
        if columns.is_categorical(series) and not columns.is_categorical(labels):
            return labels.astype("category")
        return labels

    def _numbers(self, part: pd.Series) -> Any:
        if part.dtype.kind in "biuf":
            return columns.to_floats(part)
        return columns.to_numbers(part, self.code)

    def _run(self, tree: ast.expr, at: Ints) -> Any:
        data: dict[Any, Any] = {name: self.variables.operand(name, at) for name in self.inputs}
        data.update(syntax.HELPERS)
        data.update({syntax.ALIASES[name]: _PATSY[name] for name in ("C", "I")})
        inner, outer = dict(data), self.variables.env.namespace
        data[syntax.ALIASES["Q"]] = lambda name: inner[name] if name in inner else outer[name]
        try:
            factor = patsy.EvalFactor(syntax.to_code(tree))
            state: dict[str, Any] = {}
            # The NaN and infinities that arise are reported with their rows afterwards.
            with np.errstate(all="ignore"):
                for step in range(factor.memorize_passes_needed(state, self.variables.env)):
                    factor.memorize_chunk(state, step, data)
                    factor.memorize_finish(state, step)
                return factor.eval(state, data)
        except patsy.PatsyError as error:
            self.refuse_text_numbers()
            raise self._failure(error) from error

    def _failure(self, error: patsy.PatsyError) -> CLPError:
        cause = error.__cause__
        reason = f"{type(cause).__name__}: {cause}" if cause else error.message
        remedy = "Correct it, or compute it as a column of the data."
        if "^" in self.code:
            remedy = "Write a power as I(x**2)."
        elif isinstance(cause, NameError):
            remedy = "NumPy's functions are written as in np.log(x)."
        elif has_column(self.variables.rows.frame, self.code):
            remedy = f"Write this column as Q({self.code!r})."
        return CLPError(f"Cannot compute {self.code} in the formula ({reason}). {remedy}")


def _faults(data: Any) -> tuple[Bools, Bools]:
    """The rows of a column or a matrix that are missing, and the others that are infinite."""
    missing: Any = np.asarray(pd.isna(data)).reshape(len(data), -1).any(axis=1)
    values = np.asarray(data) if getattr(data, "dtype", np.dtype(float)).kind == "f" else None
    if values is None or values.dtype.kind != "f":
        return missing, np.zeros_like(missing)
    return missing, np.isinf(values).reshape(len(data), -1).any(axis=1) & ~missing
