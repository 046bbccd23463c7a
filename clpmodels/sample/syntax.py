"""What one expression of a formula refers to, read from its syntax tree."""

import ast
import copy
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from clpmodels.sample.formula import syntax_error

# Calls by which the user deals with missing values, so that we must not drop those rows first.
_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
_FILLS = {"fillna", "nan_to_num", "combine_first", "fmax", "fmin"}
# Their arguments are tables to look values up in, and not columns.
_LOOKUPS = {"map", "isin", "replace"}


def parse_expression(code: str) -> ast.expr:
    """The syntax tree of one expression."""
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError as error:
        raise syntax_error(code, error.msg) from None


def called(node: ast.AST) -> str | None:
    """The name of the function or method, if `node` is a call."""
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "id", None) or getattr(node.func, "attr", None)


def name_of(node: ast.AST) -> Hashable | None:
    """The variable that `node` is, whether written as x or as Q("x")."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Call) and called(node) == "Q" and len(node.args) == 1:
        return node.args[0].value if isinstance(node.args[0], ast.Constant) else None
    return None


def _children(node: ast.AST) -> list[ast.AST]:
    children = list(ast.iter_child_nodes(node))
    # A function is not a variable, even if a column has its name, such as C or I.
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        children.remove(node.func)
    return children


def names(node: ast.AST) -> list[Hashable]:
    """The variables in an expression, each once."""
    name = name_of(node)
    if name is not None:
        return [name]
    return list(dict.fromkeys(name for child in _children(node) for name in names(child)))


def lookup_tables(tree: ast.AST) -> set[Hashable]:
    """The variables that are passed to methods such as map and isin."""
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    return {name_of(call.args[-1]) for call in calls if called(call) in _LOOKUPS and call.args}


def tested(tree: ast.AST) -> set[Hashable]:
    """The variables that the expression itself tests for missing values."""
    return {name for node in ast.walk(tree) if called(node) in _TESTS for name in names(node)}


def required(node: ast.AST) -> Iterator[Hashable]:
    """The variables that are used somewhere with nothing to stand in for a missing value."""
    name = name_of(node)
    if name is not None:
        yield name
    elif isinstance(node, ast.Call) and called(node) == "where" and len(node.args) == 3:
        # The branch that is taken passes its own NaN on, and the other does not matter.
        yield from required(node.args[0])
    elif called(node) not in _FILLS:
        for child in _children(node):
            yield from required(child)


def where_taken(node: ast.AST, child: ast.AST, part: ast.expr) -> ast.expr:
    """`part`, or if `child` is a branch of np.where, `part` in that branch's rows and else 0."""
    if isinstance(node, ast.Call) and called(node) == "where" and len(node.args) == 3:
        condition, *branches = node.args
        if child in branches:
            only = [part if branch is child else ast.Constant(0) for branch in branches]
            return ast.Call(node.func, [condition, *only], [])
    return part


def comparisons(tree: ast.AST) -> Iterator[tuple[Hashable, Any, bool]]:
    """Each variable and constant that are compared, and whether it is for equality."""
    for node in ast.walk(tree):
        pairs: list[tuple[ast.expr, ast.expr]] = []
        if isinstance(node, ast.Compare):
            pairs = [(node.left, node.comparators[0]), (node.comparators[0], node.left)]
        elif isinstance(node, ast.Call) and called(node) == "isin" and node.args:
            column = node.args[0] if len(node.args) > 1 else getattr(node.func, "value", node)
            pairs = [(column, item) for item in getattr(node.args[-1], "elts", [])]
        exact = not isinstance(node, ast.Compare) or isinstance(node.ops[0], ast.Eq | ast.NotEq)
        for variable, constant in pairs:
            if name_of(variable) is not None and isinstance(constant, ast.Constant):
                yield name_of(variable), constant.value, exact


def _as_number(value: Any) -> Any:
    return value.astype(float) if getattr(value, "dtype", None) == np.dtype(bool) else value


def _as_truth(value: Any) -> Any:
    is_float = isinstance(value, pd.Series | np.ndarray) and value.dtype.kind == "f"
    return value.astype(bool) if is_float and np.isin(value, (0, 1)).all() else value


HELPERS = {"_clp_number": _as_number, "_clp_truth": _as_truth}
# Patsy's functions are called by other names, or a variable named C, I or Q would hide them.
ALIASES = {name: f"_clp_{name}" for name in ("C", "I", "Q")}


class _Operands(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(node.func, ast.Name):
            node.func.id = ALIASES.get(node.func.id, node.func.id)
        return self.generic_visit(node)

    def _wrap(self, operand: ast.expr, operator: ast.AST) -> ast.expr:
        logical = isinstance(operator, ast.BitAnd | ast.BitOr | ast.Invert)
        helper = ast.Name("_clp_truth" if logical else "_clp_number", ast.Load())
        return ast.Call(helper, [self.visit(operand)], [])

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        return ast.BinOp(self._wrap(node.left, node.op), node.op, self._wrap(node.right, node.op))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        return ast.UnaryOp(node.op, self._wrap(node.operand, node.op))


def to_code(tree: ast.expr) -> str:
    """Code in which booleans and 0/1 numbers act alike. It calls `HELPERS` and `ALIASES`.

    NumPy adds booleans as a logical or and refuses & between floats, so the value of an
    expression would otherwise depend on how the file stored a dummy.
    """
    return ast.unparse(_Operands().visit(copy.deepcopy(tree)))
