"""Running an expression's code, so that neither gaps nor dtypes change its value.

Patsy's own evaluation lets one NaN in center() drop every row, and reads NaN > 1 as False.
"""

import ast
import copy
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Bools

# Before the names of our functions, so that a column such as C does not hide them.
_OURS = "_clp_"


@dataclass(frozen=True)
class Factor:
    """What C() gives. Its arguments are those of patsy's C()."""

    data: Any
    contrast: Any = None
    levels: Any = None


class Run:
    """Computes the expression `tree`, or a part of it, on the rows of its `operands`.

    Patsy's transforms learn from the rows marked in `learn`. `infinite` marks the rows in which
    one of them was given an infinity.
    """

    def __init__(
        self,
        tree: ast.expr,
        operands: Mapping[Any, Any],
        outer: Mapping[str, Any],
        index: pd.Index,
        learn: Bools,
        failure: Callable[[Exception], Exception],
    ) -> None:
        self.index, self._learn, self._failure = index, learn, failure
        self.infinite = np.zeros(len(index), dtype=bool)
        words = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        found = {word: outer[word] for word in words if word in outer}
        self._functions: dict[str, Any] = {
            word: self._surviving(value)
            for word, value in found.items()
            if hasattr(getattr(value, "__wrapped__", None), "memorize_chunk")
        }
        self._functions.update(
            C=Factor, I=lambda x: x, Q=lambda name: (operands if name in operands else outer)[name]
        )
        ours = {**self._functions, "number": _as_number, "truth": _as_truth}
        # All are globals, since a lambda or a comprehension cannot see the locals of eval.
        self._namespace = {**found, **operands, **{_OURS + word: f for word, f in ours.items()}}

    def __call__(self, tree: ast.expr) -> Any:
        code = ast.unparse(_Operands(self._functions).visit(copy.deepcopy(tree)))
        try:
            # The NaN and infinities that arise are reported with their rows afterwards.
            with np.errstate(all="ignore"):
                return eval(code, self._namespace)
        except Exception as error:
            raise self._failure(error) from error

    def is_rows(self, value: Any) -> bool:
        """Whether `value` has an entry for each row."""
        return getattr(value, "shape", ())[:1] == (len(self.index),)

    def _surviving(self, transform: Callable[..., Any]) -> Callable[..., Any]:
        """The transform on the finite rows alone, since it would spread one NaN to all."""

        def call(*args: Any, **options: Any) -> Any:
            if not args or not self.is_rows(args[0]):
                return transform(*args, **options)
            live = self._learn
            for gaps, overflows in (faults(arg) for arg in args if self.is_rows(arg)):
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


def faults(data: Any) -> tuple[Bools, Bools]:
    """The rows of a column or a matrix that are missing, and the others that are infinite."""
    missing: Any = np.asarray(pd.isna(data)).reshape(len(data), -1).any(axis=1)
    values = np.asarray(data) if getattr(data, "dtype", np.dtype(float)).kind == "f" else None
    if values is None or values.dtype.kind != "f":
        return missing, np.zeros_like(missing)
    return missing, np.isinf(values).reshape(len(data), -1).any(axis=1) & ~missing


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
