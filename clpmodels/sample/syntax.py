"""What one expression of a formula refers to, read from its syntax tree."""

import ast
from collections.abc import Hashable, Iterator
from typing import Any

from clpmodels.sample.formula import syntax_error

# Calls by which the user deals with missing values, so that we must not drop those rows first.
_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
_FILLS = {"fillna", "nan_to_num", "combine_first", "fmax", "fmin"}
# They draw on other rows, so a row's own missing value need not make theirs missing.
_ACROSS_ROWS = {
    *("shift", "roll", "ffill", "bfill", "interpolate", "rolling", "expanding", "ewm"),
    *("transform", "agg", "cumcount", "ngroup", "count", "nunique", "value_counts", "len"),
    *("mean", "median", "mode", "std", "var", "sum", "min", "max", "quantile", "percentile"),
    *("nanmean", "nanmedian", "nanstd", "nanvar", "nansum", "nanmin", "nanmax"),
    *("nanquantile", "nanpercentile"),
}
# Their arguments are tables to look values up in, or functions, and not columns.
_LOOKUPS = {"map", "isin", "replace", "apply", "astype", "transform", "agg", "pipe"}
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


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


def declared(node: ast.AST) -> Hashable | None:
    """The variable that C() makes a factor of, if the node is just that."""
    if isinstance(node, ast.Call) and called(node) == "C" and node.args:
        return name_of(node.args[0])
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
    inner = (name for child in _children(node) for name in names(child))
    return list(dict.fromkeys(name for name in inner if name not in _bound(node)))


def _bound(node: ast.AST) -> set[Hashable]:
    """The names that a lambda or a comprehension defines for itself."""
    if isinstance(node, ast.Lambda):
        return {part.arg for part in ast.walk(node.args) if isinstance(part, ast.arg)}
    targets = [loop.target for loop in getattr(node, "generators", [])]
    return {name for target in targets for name in names(target)}


def _receiver(node: ast.AST) -> ast.expr | None:
    """The x of x.method(...)."""
    return getattr(node.func, "value", None) if isinstance(node, ast.Call) else None


def _is_masking(node: ast.AST) -> bool:
    """Whether `node` is x.where(...) or x.mask(...), as opposed to np.where(..., ..., ...)."""
    return (
        isinstance(node, ast.Call)
        and called(node) in ("where", "mask")
        and len(node.args) in (1, 2)
        and _receiver(node) is not None
    )


def is_rowwise(node: ast.AST) -> bool:
    """Whether the parts of `node` can be computed alone, and speak of the same row as it does."""
    picks = isinstance(node, ast.Attribute) and node.attr in ("iloc", "loc", "iat", "at")
    return not (picks or isinstance(node, _SCOPES) or called(node) in _ACROSS_ROWS)


def unlagged(node: ast.AST, keys: bool = True) -> set[Hashable]:
    """The variables that are not shifted. Without `keys`, not those that group or pick rows."""
    if name_of(node) is not None:
        return {name_of(node)}
    children = [] if called(node) == "shift" else _children(node)
    if not keys and isinstance(node, ast.Subscript):
        children = [node.value]
    elif not keys and isinstance(node, ast.Call):
        trims = _is_masking(node) and len(node.args) + len(node.keywords) == 1
        children = [node.func] if trims or called(node) == "groupby" else children
    return {name for child in children for name in unlagged(child, keys)} - _bound(node)


def carried(node: ast.AST) -> Hashable | None:
    """The variable whose own values the expression passes on, as C(y) and y.where(...) do."""
    if isinstance(node, ast.Call) and called(node) in ("C", "I") and node.args:
        return carried(node.args[0])
    if _is_masking(node) or called(node) in ("shift", "ffill", "bfill", "fillna", "groupby"):
        return carried(_receiver(node) or ast.Constant(None))
    return name_of(node)


def constants(tree: ast.AST) -> set[Any]:
    """The literals in an expression. Numbers come without their sign."""
    return {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)}


def lookup_tables(tree: ast.AST) -> set[Hashable]:
    """The variables that are passed to methods such as map and isin."""
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    return {name_of(call.args[-1]) for call in calls if called(call) in _LOOKUPS and call.args}


def tested(tree: ast.AST) -> set[Hashable]:
    """The variables that the expression itself tests for missing values."""
    return {name for node in ast.walk(tree) if _tests(node) for name in names(node)}


def _tests(node: ast.AST) -> bool:
    """Whether `node` is a test, or applies one to each value by a lambda or a comprehension."""
    scopes = [part for part in (node, *_children(node)) if isinstance(part, _SCOPES)]
    inside = (part for scope in scopes for part in ast.walk(scope))
    return any(called(part) in _TESTS for part in (node, *inside))


def required(node: ast.AST) -> Iterator[Hashable]:
    """The variables that are used somewhere with nothing to stand in for a missing value."""
    name = name_of(node)
    if name is not None:
        yield name
    elif isinstance(node, ast.Call) and (
        _is_masking(node) or (called(node) == "where" and len(node.args) == 3)
    ):
        # The branch that is taken passes its own NaN on, and the other does not matter.
        yield from required(node.args[0])
    elif isinstance(node, _SCOPES):
        for loop in getattr(node, "generators", []):
            yield from required(loop.iter)
    elif is_rowwise(node) and not _fills(node):
        for child in _children(node):
            yield from required(child)


def _fills(node: ast.AST) -> bool:
    options = {option.arg for option in getattr(node, "keywords", [])}
    replaces = called(node) == "replace" and any(
        isinstance(part, ast.Attribute) and part.attr in ("nan", "NA") for part in _replaced(node)
    )
    return called(node) in _FILLS or replaces or bool(options & {"fill_value", "na"})


def _replaced(node: Any) -> list[ast.AST]:
    """What a call of replace looks for."""
    return [part for old in node.args[:1] for part in getattr(old, "keys", ast.walk(old))]


def compared(node: ast.AST) -> Iterator[ast.expr]:
    """The sides of each comparison, whose NaN it would turn into False."""
    if not is_rowwise(node):
        return
    for child in ast.iter_child_nodes(node):
        for part in compared(child):
            yield _where_taken(node, child, part)
    if isinstance(node, ast.Compare):
        yield from (node.left, *node.comparators)


def _where_taken(node: ast.AST, child: ast.AST, part: ast.expr) -> ast.expr:
    """`part`, or if `child` is a branch of np.where, `part` in that branch's rows and else 0."""
    if isinstance(node, ast.Call) and called(node) == "where" and len(node.args) == 3:
        condition, *branches = node.args
        if child in branches:
            only = [part if branch is child else ast.Constant(0) for branch in branches]
            return ast.Call(node.func, [condition, *only], [])
    return part


def comparisons(tree: ast.AST) -> Iterator[tuple[Hashable, Any, bool]]:
    """Each variable and constant that are compared, and whether it is for equality."""
    local = {name for node in ast.walk(tree) for name in _bound(node)}
    for node in ast.walk(tree):
        pairs: list[tuple[ast.expr, ast.expr]] = []
        if isinstance(node, ast.Compare):
            pairs = [(node.left, node.comparators[0]), (node.comparators[0], node.left)]
        elif isinstance(node, ast.Call) and called(node) == "isin" and node.args:
            column = node.args[0] if len(node.args) > 1 else getattr(node.func, "value", node)
            pairs = [(column, item) for item in getattr(node.args[-1], "elts", [])]
        exact = not isinstance(node, ast.Compare) or isinstance(node.ops[0], ast.Eq | ast.NotEq)
        for variable, constant in pairs:
            if name_of(variable) not in {None, *local} and isinstance(constant, ast.Constant):
                yield name_of(variable), constant.value, exact
