"""The values of a formula's expressions on the data's rows, with missing values kept missing."""

import ast
import builtins
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from clpmodels._typing import Bools, Ints
from clpmodels.exceptions import CLPError, listing, warn
from clpmodels.sample import columns, syntax
from clpmodels.sample.align import Rows
from clpmodels.sample.frames import is_table, to_series
from clpmodels.sample.names import get_column, has_column, matches, unknown_column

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

    def on(self, keep: Bools) -> "Value":
        """The value on the marked rows."""
        data = self.data[keep[~(self.missing | self.infinite)]]
        return replace(self, data=data, missing=self.missing[keep], infinite=self.infinite[keep])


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
        self._check_comparisons()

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
            if is_number and not labels:
                near = column[((column - constant).abs() < 1.2e-7 * min(abs(constant), 1e6))]
                # Among many values, one may be that close by chance.
                if (near != constant).sum() >= max(3, 0.001 * len(column)):
                    warn(
                        f"{self.code} compares {name!r} with {constant!r}, but that column holds "
                        f"{float(near[near != constant].iloc[0])!r}, which differs by rounding "
                        "alone. If they are the same, round the column, as with .round(6)."
                    )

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
            value = Value(data, *_faults(data))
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
            run = _Run(self, self.variables.whole, np.arange(len(learn)), learn)
            return self._value(run, rows.positions[live])
        except CLPError:
            # It cannot be a column, as x.astype(int) with gaps, but the rows we need may be sound.
            if len(live) == len(learn):
                raise
        run = _Run(self, self.variables, live, np.ones(len(live), dtype=bool))
        return self._value(run, np.arange(len(live)))

    def _value(self, run: "_Run", pick: Ints) -> Value:
        data = run(self.tree)
        options: tuple[Any, ...] = ()
        if isinstance(data, _BOX):
            data, options = data.data, (True, data.contrast, data.levels)
        data = self._in_stated_order(self._shape(data, run.index, pick))
        missing, infinite = _faults(data)
        inputs, tested = set(self.inputs), syntax.tested(self.tree)
        for part in syntax.compared(self.tree):
            used = set(syntax.names(part))
            if used & inputs and not used & tested and run.is_rows(side := run(part)):
                missing = missing | _faults(side)[0][pick]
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
            data.index.equals(index) or _is_fresh(data.index)
        )
        if shape[:1] != (len(index),) or len(shape) > 2 or moved:
            raise CLPError(
                f"{self.code} in the formula does not give one value for each row, in order. "
                "Compute it as a column of the data."
            )
        if len(shape) == 2:
            table = pd.DataFrame(data).take(pick)
            return np.column_stack([self._numbers(part) for _, part in table.items()])
        series = to_series(data, self.code).take(pick).reset_index(drop=True)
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

    def failure(self, cause: Exception) -> CLPError:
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


class _Run:
    """Computes an expression, or a part of it, on rows `at` of some variables.

    Patsy's transforms learn from the rows marked in `learn`. `infinite` marks the rows in which
    one of them was given an infinity.
    """

    def __init__(self, expression: Expression, variables: Variables, at: Ints, learn: Bools):
        self.expression, self.learn = expression, learn
        self.index = variables.rows.index.take(at)
        self.infinite = np.zeros(len(at), dtype=bool)
        outer = variables.env.namespace
        inner = {name: variables.operand(name, at) for name in expression.inputs}
        words = {node.id for node in ast.walk(expression.tree) if isinstance(node, ast.Name)}
        found = {word: outer[word] for word in words if word in outer}
        self.functions = {
            word: self._surviving(value)
            for word, value in found.items()
            if hasattr(value, "__patsy_stateful_transform__")
        }
        self.functions.update(C=_PATSY["C"], I=_PATSY["I"])
        self.functions["Q"] = lambda name: inner[name] if name in inner else outer[name]
        aliases = {syntax.alias(word): function for word, function in self.functions.items()}
        # All are globals, since a lambda or a comprehension cannot see the locals of eval.
        self.namespace: dict[Any, Any] = {**found, **inner, **syntax.HELPERS, **aliases}

    def __call__(self, tree: ast.expr) -> Any:
        try:
            # The NaN and infinities that arise are reported with their rows afterwards.
            with np.errstate(all="ignore"):
                return eval(syntax.to_code(tree, self.functions), self.namespace)
        except Exception as error:
            raise self.expression.failure(error) from error

    def is_rows(self, value: Any) -> bool:
        """Whether `value` has an entry for each row."""
        return getattr(value, "shape", ())[:1] == (len(self.index),)

    def _surviving(self, transform: Callable[..., Any]) -> Callable[..., Any]:
        """The transform on the finite rows alone, since it would spread one NaN to all."""

        def call(*args: Any, **options: Any) -> Any:
            if not args or not self.is_rows(args[0]):
                return transform(*args, **options)
            live = self.learn
            for gaps, overflows in (_faults(arg) for arg in args if self.is_rows(arg)):
                live = live & ~gaps & ~overflows
                self.infinite |= overflows
            if not live.any():
                return pd.Series(np.nan, self.index)
            sound = (np.asarray(arg)[live] if self.is_rows(arg) else arg for arg in args)
            values = np.asarray(transform(*sound, **options))
            whole = np.full((len(live), *values.shape[1:]), np.nan)
            whole[live] = values
            return (
                pd.Series(whole, self.index) if whole.ndim == 1 else pd.DataFrame(whole, self.index)
            )

        return call


def _is_fresh(index: pd.Index) -> bool:
    return isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))


def _faults(data: Any) -> tuple[Bools, Bools]:
    """The rows of a column or a matrix that are missing, and the others that are infinite."""
    missing: Any = np.asarray(pd.isna(data)).reshape(len(data), -1).any(axis=1)
    values = np.asarray(data) if getattr(data, "dtype", np.dtype(float)).kind == "f" else None
    if values is None or values.dtype.kind != "f":
        return missing, np.zeros_like(missing)
    return missing, np.isinf(values).reshape(len(data), -1).any(axis=1) & ~missing
