"""The values of a formula's expressions on the data's rows, with missing values kept missing.

Patsy's own evaluation cannot serve: it lets one NaN in center() drop every row, reads NaN > 1 as
False, adds booleans as a logical or, and refuses a lambda. So Python computes each expression from
normalised columns, with patsy's functions at hand, and patsy gets the finished values.
"""

import ast
import builtins
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from pandas.api.extensions import take

from clpmodels._typing import Bools, Ints
from clpmodels.exceptions import CLPError
from clpmodels.sample import columns, formula
from clpmodels.sample.columns import Values
from clpmodels.sample.frames import (
    Rows,
    get_column,
    has_column,
    is_table,
    matches,
    to_series,
    unknown_column,
)
from clpmodels.sample.suspects import check_comparison

_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
# Before the names of our functions, so that a column such as C does not hide them.
_OURS = "_clp_"


@dataclass(frozen=True)
class Value:
    """An expression's value on each row.

    Attributes
    ----------
    data
        A vector or a matrix of numbers, or a categorical. It is NaN where it is missing.
    contrast, levels
        What the user gave to C().
    declared, categorical, boolean
        What makes it a factor, even of numbers: that it comes from C(), that it is a column stored
        as a categorical, or that it is a computed truth value.
    overflows
        The rows in which a transform such as center() was given an infinity.
    """

    data: Values
    contrast: Any = None
    levels: Any = None
    declared: bool = False
    categorical: bool = False
    boolean: bool = False
    overflows: Any = np.False_

    @classmethod
    def of(cls, column: pd.Series, what: str) -> "Value":
        """A column as a covariate. Its numbers are as they were stored, and so are not copied."""
        if column.dtype.kind in "biuf":
            return cls(columns.as_stored(column))
        return cls(columns.to_values(column, what), categorical=columns.is_categorical(column))

    @property
    def is_factor(self) -> bool:
        marked = self.declared or self.categorical or self.boolean
        return self.data.ndim == 1 and (marked or columns.is_categorical(self.data))

    @property
    def missing(self) -> Bools:
        return _missing(self.data) & ~self.overflows

    @property
    def infinite(self) -> Bools:
        return _infinite(self.data) | self.overflows


def _missing(data: Any) -> Bools:
    """The rows of a column or a matrix that have a gap."""
    gaps: Any = np.asarray(pd.isna(data))
    return gaps if gaps.ndim == 1 else gaps.any(axis=1)


def _infinite(data: Any) -> Bools:
    """The other rows that hold an infinity."""
    if columns.is_categorical(data) or data.dtype.kind != "f":
        return np.zeros(len(data), dtype=bool)
    return np.isinf(data) if data.ndim == 1 else np.isinf(data).any(axis=1) & ~_missing(data)


def spread(data: Values, rows: Ints, n: int) -> Values:
    """Values for `n` rows, which are `data` in the rising `rows` and missing in the others."""
    if len(rows) == n:
        return data
    place = np.full(n, -1)
    place[rows] = np.arange(len(rows))
    return take(data, place, allow_fill=True)


class Variables:
    """The columns that a formula can name: the data's first, then the caller's variables.

    Unless the rows are the `whole` data, they may well lack a label that the formula names.
    """

    def __init__(self, rows: Rows, env: patsy.EvalEnvironment, whole: bool = True) -> None:
        self.rows, self.whole = rows, whole
        # NumPy is there even when the caller has not imported it, as inside a library.
        self.env = env.with_outer_namespace({**_PATSY, "np": np, "pd": pd})

    def is_defined(self, name: Hashable) -> bool:
        """Whether the caller, patsy or Python has something of this name."""
        return name in self.env.namespace or hasattr(builtins, str(name))

    def is_column(self, name: Hashable) -> bool:
        """Whether `name` means a column. One in another case yields to the caller's own values."""
        if has_column(self.rows.frame, name):
            return True
        hidden = name in self.env.namespace and not callable(self.env.namespace[name])
        return not hidden and bool(matches(self.rows.frame, name))

    def is_transform(self, function: str | None) -> bool:
        """Whether patsy would first make a pass over the data for a function, as for center()."""
        return bool(patsy.EvalFactor(f"{function}()").memorize_passes_needed({}, self.env))

    def key(self, name: Hashable) -> Hashable:
        """The name as the data spell it."""
        return matches(self.rows.frame, name)[0] if self.is_column(name) else name

    def stored(self, name: Hashable) -> Any:
        """A column or a table as the user stored it, or None for any other variable."""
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

    def operand(self, name: Hashable) -> Any:
        """A column or a table in the form that an expression computes with."""
        value = self.stored(name)
        if isinstance(value, pd.Series) and value.dtype.kind not in "mM":
            value = columns.normalise(value, f"Column {name!r}")
            if columns.is_ordered(value) and value.cat.categories.dtype.kind in "iuf":
                value = value.astype(float)
            elif columns.is_categorical(value) and not columns.is_ordered(value):
                value = value.astype(object)
        # The user's function may write to it.
        return (value if isinstance(value, np.ndarray) else value.set_axis(self.rows.index)).copy()


class Expression:
    """One expression of a formula, such as ``age`` or ``center(np.log(wage))``.

    Attributes
    ----------
    inputs
        The columns and tables that it uses, as they are stored.
    columns
        The `Value` of each of those that is one column.
    name
        The input that it is, if it is nothing but a name.
    """

    def __init__(self, code: str, variables: Variables) -> None:
        self.code, self.variables = code, variables
        self.tree: Any = formula.parse_expression(code)
        self.name = self._as_name()
        if self.name is None:
            self.inputs = self._find_inputs()
        else:
            self.tree, self.inputs = ast.Name(self.name), {self.name: variables.stored(self.name)}
        self.columns = {
            name: Value.of(column, f"Column {name!r}")
            for name, column in self.inputs.items()
            if isinstance(column, pd.Series)
        }
        for name, constant, exact in formula.comparisons(self.tree) if self.name is None else ():
            if name in self.columns:
                check_comparison(
                    code, name, self.normalised(name), constant, exact and variables.whole
                )

    def _as_name(self) -> Any:
        variables, frame = self.variables, self.variables.rows.frame
        first, *rest = parts = self.code.split(".")
        if all(map(str.isidentifier, parts)):
            # Python folds look-alike characters, such as the micro sign, and pandas does not.
            if not rest and has_column(frame, first):
                return first
            # Files from R have dots in their names.
            if rest and variables.is_column(self.code) and not variables.is_column(first):
                is_attribute = hasattr(variables.env.namespace.get(first), rest[0])
                return None if is_attribute else self.code
            prefixed = rest and first in ("i", "c") and not variables.is_defined(first)
            if prefixed and variables.is_column(rest[0]):
                ours = f"C({rest[0]})" if first == "i" else rest[0]
                raise CLPError(f"{self.code} in the formula is Stata's notation. Write {ours}.")
        name = formula.name_of(self.tree)
        if name is not None and variables.stored(name) is None:
            return get_column(frame, name, "in the formula").name
        return name

    def _find_inputs(self) -> dict[Hashable, Any]:
        variables, frame = self.variables, self.variables.rows.frame
        names, tables = formula.names(self.tree), formula.lookup_tables(self.tree)
        stored = {n: variables.stored(n) for n in names if has_column(frame, n) or n not in tables}
        inputs = {name: value for name, value in stored.items() if value is not None}
        for name in names if not inputs else []:
            # In C(id), a missing column would otherwise be taken for Python's own id.
            if name not in variables.env.namespace:
                raise unknown_column(frame, name, "in the formula")
        return inputs

    def normalised(self, name: Hashable) -> Values:
        """One of the `columns`, as float64 or labels."""
        data = self.columns[name].data
        is_numeric = self.inputs[name].dtype.kind in "biuf"
        return columns.to_values(self.inputs[name], f"Column {name!r}") if is_numeric else data

    def sources(self, follow: Callable[[ast.AST], list[Any]]) -> list[Hashable]:
        """The columns that `follow` leads to, as the data spell them. See `formula.names`."""
        used = formula.names(self.tree, follow)
        return [self.variables.key(name) for name in self.columns if name in used]

    @cached_property
    def gaps(self) -> dict[Hashable, Bools]:
        """Where columns are missing, other than those whose gaps the expression deals with."""
        gaps = {name: m for name, value in self.columns.items() if (m := value.missing).any()}
        needed = set(formula.names(self.tree, formula.required)) if gaps else set()
        return {n: m for n, m in gaps.items() if n in needed and n not in formula.tested(self.tree)}

    def as_covariate(self) -> Value:
        """The value on all of the subset's rows. A numeric column is not copied."""
        if self.name in self.columns:
            return self.columns[self.name]
        value = self.evaluate(np.ones(len(self.variables.rows), dtype=bool))
        if not value.declared and columns.is_categorical(value.data):
            self._refuse_text_numbers()  # arithmetic on text gives more text, and no error
        return value

    def evaluate(self, scope: Bools) -> Value:
        """The value on the subset's rows, of which only those in `scope` are to be used.

        It is computed once on all rows of the data, as a new column would be. Only patsy's
        transforms, such as center(), learn from `scope` alone.
        """
        if self.name in self.columns:
            return replace(self.columns[self.name], data=self.normalised(self.name))
        live = np.flatnonzero(np.logical_and.reduce([scope, *(~m for m in self.gaps.values())]))
        if not len(live):
            return Value(np.full(len(scope), np.nan))
        rows = self.variables.rows
        whole = replace(rows, positions=np.arange(len(rows.frame)))
        learn = np.zeros(len(whole), dtype=bool)
        learn[rows.positions] = scope
        try:
            return self._compute(whole, learn, rows.positions[live], live)
        except CLPError:
            # It cannot be a column, as x.astype(int) with gaps, but the rows we need may be sound.
            if len(live) == len(whole):
                raise
        sound = replace(rows, positions=rows.positions[live])
        return self._compute(sound, np.ones(len(live), dtype=bool), np.arange(len(live)), live)

    def _compute(self, rows: Rows, learn: Bools, pick: Ints, live: Ints) -> Value:
        """Compute on `rows`, of which those in `pick` are the subset's `live` rows."""
        variables = Variables(rows, self.variables.env)
        operands = {name: variables.operand(name) for name in self.inputs}
        run = _Run(self, operands, rows.index, learn)
        value = result if isinstance(result := run(self.tree), Value) else Value(result)
        data = self._on_rows(value.data, rows.index, pick)
        boolean = data.dtype == bool
        known = np.ones(len(pick), dtype=bool)
        for side in formula.compared(self.tree, set(self.inputs), formula.tested(self.tree)):
            if run.is_rows(values := run(side)):
                known &= ~_missing(values)[pick]
        overflows = np.zeros(len(self.variables.rows), dtype=bool)
        overflows[live] = run.overflows[pick]
        data = spread(_as_number(data)[known], live[known], len(overflows))
        return replace(value, data=data, boolean=boolean, overflows=overflows)

    def _on_rows(self, data: Any, index: pd.Index, pick: Ints) -> Values:
        """Rows `pick` of what the code gave, normalised unless they are truth values."""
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
        series = to_series(data, self.code).take(pick)
        if series.dtype == bool:
            return series.to_numpy()
        values = columns.to_values(series, self.code)
        if columns.is_categorical(values):
            return values
        if columns.is_categorical(series):
            return pd.Categorical(values)
        # An ordered categorical of numbers lost its order when it became an operand.
        for name in self.columns.keys() & formula.names(self.tree, formula.carried):
            if columns.is_ordered(source := self.columns[name].data):
                codes = source.categories.get_indexer(values)
                if np.array_equal(codes < 0, np.isnan(values)):
                    return pd.Categorical.from_codes(codes, dtype=source.dtype)
        return values

    def _refuse_text_numbers(self) -> None:
        for name, value in self.columns.items():
            columns.refuse_text_numbers(columns.used_labels(value.data), f"Column {name!r}")

    def failure(self, cause: Exception) -> CLPError:
        """The error for an expression that raised `cause`."""
        self._refuse_text_numbers()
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
    """Computes an expression, or a part of it, on the rows of its `operands`.

    Patsy's transforms learn from the rows marked in `learn`, and `overflows` marks those in which
    one of them was given an infinity.
    """

    def __init__(
        self, expression: Expression, operands: Mapping[Any, Any], index: pd.Index, learn: Bools
    ) -> None:
        self._failure, self._index, self._learn = expression.failure, index, learn
        self.overflows = np.zeros(len(index), dtype=bool)
        outer, nodes = expression.variables.env.namespace, list(ast.walk(expression.tree))
        found = {n.id: outer[n.id] for n in nodes if isinstance(n, ast.Name) and n.id in outer}
        self._functions: dict[str, Any] = {
            "C": lambda data, contrast=None, levels=None: Value(data, contrast, levels, True),
            "I": lambda x: x,
            "Q": lambda name: (operands if name in operands else outer)[name],
        }
        for word in found.keys() & set(map(formula.called, nodes)) - self._functions.keys():
            if expression.variables.is_transform(word):
                self._functions[word] = partial(self._transform, found[word])
        ours = {**self._functions, "number": _as_number, "truth": _as_truth}
        # All are globals, since a lambda or a comprehension cannot see the locals of eval.
        self._namespace = {**found, **operands, **{_OURS + word: f for word, f in ours.items()}}

    def __call__(self, tree: ast.expr) -> Any:
        code = ast.unparse(_Operands(self._functions).visit(ast.parse(ast.unparse(tree))))
        try:
            # The NaN and infinities that arise are reported with their rows afterwards.
            with np.errstate(all="ignore"):
                return eval(code, self._namespace)
        except Exception as error:
            raise self._failure(error) from error

    def is_rows(self, value: Any) -> bool:
        """Whether `value` has an entry for each row."""
        return getattr(value, "shape", ())[:1] == (len(self._index),)

    def _transform(self, transform: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
        """The transform on the finite rows alone, since it would spread one NaN to all."""
        if not args or not self.is_rows(args[0]):
            return transform(*args, **options)
        live = self._learn
        for column in map(np.asarray, filter(self.is_rows, args)):
            self.overflows |= _infinite(column)
            live = live & ~_missing(column) & ~_infinite(column)
        if not live.any():
            return pd.Series(np.nan, self._index)
        sound = (np.asarray(arg)[live] if self.is_rows(arg) else arg for arg in args)
        values = np.asarray(transform(*sound, **options), dtype=float)
        whole = spread(values, np.flatnonzero(live), len(live))
        return (pd.Series if whole.ndim == 1 else pd.DataFrame)(whole, self._index)


def _as_number(value: Any) -> Any:
    return value.astype(float) if getattr(value, "dtype", None) == np.dtype(bool) else value


def _as_truth(value: Any) -> Any:
    is_float = isinstance(value, pd.Series | np.ndarray) and value.dtype.kind == "f"
    return value.astype(bool) if is_float and np.isin(value, (0, 1)).all() else value


class _Operands(ast.NodeTransformer):
    """Makes booleans and 0/1 numbers act alike, which in NumPy they do not under + and &."""

    def __init__(self, aliased: Collection[str]) -> None:
        self.aliased = aliased

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(node.func, ast.Name) and node.func.id in self.aliased:
            node.func.id = _OURS + node.func.id
        return self.generic_visit(node)

    def _wrap(self, operand: ast.expr, operator: ast.AST) -> ast.expr:
        logical = isinstance(operator, ast.BitAnd | ast.BitOr | ast.Invert)
        helper = ast.Name(_OURS + ("truth" if logical else "number"), ast.Load())
        return ast.Call(helper, [self.visit(operand)], [])

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        return ast.BinOp(self._wrap(node.left, node.op), node.op, self._wrap(node.right, node.op))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        return ast.UnaryOp(node.op, self._wrap(node.operand, node.op))
