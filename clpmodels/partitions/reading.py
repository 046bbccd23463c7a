"""One partition as checked columns, which mean the same in every other partition."""

import ast
from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import patsy

from clpmodels._typing import Ints
from clpmodels.exceptions import CLPError
from clpmodels.partitions.passes import is_dask
from clpmodels.sample import columns
from clpmodels.sample.expressions import Value, Variables
from clpmodels.sample.formula import Formula, called, lookup_tables, names, parse, parse_expression
from clpmodels.sample.frames import Rows, is_name, matches, unknown_column
from clpmodels.sample.read import Reading, read_rows
from clpmodels.sample.roles import Roles

#: Beside NumPy's ufuncs, the functions and attributes whose value in a row needs no other row.
_ROW_WISE = {
    *("I", "C", "Q", "abs", "round", "clip", "where", "mask", "select", "astype", "between"),
    *("isna", "isnull", "notna", "notnull", "fillna", "nan_to_num", "isin", "map", "replace"),
    *("str", "lower", "upper", "strip", "startswith", "endswith", "contains"),
    *("dt", "year", "quarter", "month", "day", "dayofweek", "hour", "days"),
}
#: What a fitted transform calls its argument.
ARGUMENT = "argument"


@dataclass(frozen=True, eq=False)
class Part:
    """The kept rows of a partition.

    Attributes
    ----------
    rows
        `state`, `arm`, `stratum` and `cluster` are hashes of labels, and `id` one of the row's
        place. `value` is the outcome's last part where that is a number, `weight` is that of one
        of the row's `people`, and ``e0``, ``e1`` and so on hold a known propensity.
    labels
        What `state` is a hash of: the arm, treatment and selection, and the rest of the outcome.
    covariates
        The value of each expression, or of a transform's argument.
    reading
        All the rows, kept or not.
    """

    rows: pd.DataFrame
    labels: dict[str, Any]
    covariates: dict[str, Value]
    reading: Reading

    @property
    def checksum(self) -> int:
        """It changes if the rows, or their order, do."""
        state, value, ids = (self.rows[name].to_numpy() for name in ("state", "value", "id"))
        return int(_joined([state, np.nan_to_num(value).view(np.uint64)]) @ ids)


@dataclass(frozen=True, eq=False)
class Reader:
    """Reads a partition as `read_formula` reads a frame, but for what needs all the rows.

    Attributes
    ----------
    arguments
        For each covariate, what is computed row by row: itself, or the argument of its transform.
    transforms
        For a covariate such as ``bs(age, df=4)``, the same call on `ARGUMENT`.
    namespace
        The caller's variables that the formula names.
    wanted
        The columns that are read.
    """

    formula: Formula
    given: dict[str, Any]
    missing: str
    arguments: dict[str, str]
    transforms: dict[str, str]
    namespace: dict[str, Any]
    wanted: list[Hashable]

    @property
    def arm(self) -> str:
        """The role that is the arm."""
        return "instrument" if "instrument" in self.given else "treatment"

    def __call__(self, frame: pd.DataFrame, number: int) -> Part | None:
        if not len(frame):
            return None
        variables = Variables(Rows.of(frame), patsy.EvalEnvironment([self.namespace]), whole=False)
        given = dict(self.given)
        if isinstance(known := given.get("propensity"), list) and isinstance(known[0], Real):
            given["propensity"] = np.tile(known, (len(frame), 1))
        codes = self.formula.outcomes, self.arguments.values()
        read = read_rows(*codes, variables, given, self.missing)
        roles, at = read.roles, np.flatnonzero(read.keep)

        labels = {f"y{j}": part.values for j, part in enumerate(read.parts())}
        value = np.full(len(at), np.nan)
        if not columns.is_categorical(labels[last := f"y{len(labels) - 1}"]):
            value, labels[last] = labels[last], value
        for role in filter(roles.values.__contains__, ("treatment", "instrument", "selection")):
            labels[role] = roles.values[role][at]
        hashes = {name: _identify(column) for name, column in labels.items()}
        rows = _numbers(roles, at, number)
        rows |= {"state": _joined(list(hashes.values())), "value": value}
        rows["arm"] = hashes.get(self.arm, np.zeros(len(at), dtype=np.uint64))
        covariates = {}
        for code, own in zip(self.arguments, read.covariates.values(), strict=True):
            columns.refuse_infinite(own.infinite[at], f"Covariate {code!r}")
            covariates[code] = replace(own, data=own.data[at], overflows=np.False_)
        return Part(pd.DataFrame(rows, copy=False), labels, covariates, read)


def _numbers(roles: Roles, at: Ints, number: int) -> dict[str, Any]:
    """The columns of `Part.rows` that the outcome and the arm have no part in."""
    place = at.astype(np.uint64) + np.uint64((number << 40) + 1)
    rows = {"id": pd.util.hash_array(place), "people": roles.people[at]}
    rows["weight"] = roles.values["weights"][at] if "weights" in roles.values else np.ones(len(at))
    for role, name in (("groups", "cluster"), ("strata", "stratum")):
        hashes = [_identify(column.take(at)) for _, column in roles.values.get(role, ())]
        rows[name] = _joined(hashes) if hashes else np.zeros(len(at), dtype=np.uint64)
    if "propensity" in roles.values:
        known = np.atleast_2d(roles.values["propensity"][at].T)
        rows |= {f"e{z}": column for z, column in enumerate(known)}
    return rows


def _identify(column: Any) -> Ints:
    """A hash of each label. It is the same for 1 and 1.0, and for text in any dtype."""
    codes, found = pd.factorize(column)
    labels = np.asarray(found)
    if labels.dtype.kind == "O":
        labels = np.asarray(pd.Index(labels.tolist(), tupleize_cols=False))
    if labels.dtype.kind == "f":
        labels = labels.astype(float)
        whole = (labels == np.rint(labels)) & (np.abs(labels) < 2.0**63)
        labels = np.where(whole, np.where(whole, labels, 0).astype(np.int64), labels.view(np.int64))
    if labels.dtype.kind in "biu":
        hashes = pd.util.hash_array(labels.astype(np.int64))
    else:
        text = np.array([str(label) for label in found.tolist()], dtype=object)
        hashes = pd.util.hash_array(text, categorize=False)
    return np.append(hashes, np.uint64(1))[codes]


def _joined(hashes: list[Ints]) -> Ints:
    joined = hashes[0]
    for more in hashes[1:]:
        joined = pd.util.hash_array(joined + np.uint64(1)) ^ more
    return joined


def row_hashes(table: np.ndarray) -> Ints:
    """A hash of each row of a matrix of numbers."""
    return _joined([(column + 0.0).view(np.uint64) for column in table.T])


def chances(rows: pd.DataFrame) -> np.ndarray:
    """The columns of `Part.rows` that hold a known propensity."""
    return rows.filter(regex=r"^e\d+$").to_numpy()


# ---- What can be read a partition at a time


def make_reader(
    formula: str, data: Any, given: dict[str, Any], missing: str, env: patsy.EvalEnvironment
) -> Reader:
    """The reader of a Dask frame. `given` has the roles that are not None."""
    parsed = parse(formula)
    empty = pd.DataFrame(columns=data.columns, index=pd.Index([], name=data.index.name))
    variables = Variables(Rows.of(empty), env)
    named: list[Hashable] = []
    given = {role: _by_name(role, value, variables.rows, named) for role, value in given.items()}
    namespace: dict[str, Any] = {}
    arguments, transforms = {}, {}
    for code in [*parsed.outcomes, *parsed.covariates]:
        tree: Any = ast.Name(code) if variables.is_column(code) else parse_expression(code)
        named += filter(variables.is_column, names(tree))
        namespace |= _callers(tree, variables, env)
        argument = code
        if code not in parsed.outcomes and _is_transform(tree, variables):
            inner, tree.args[0] = tree.args[0], ast.Name(ARGUMENT)
            transforms[code], argument, tree = ast.unparse(tree), ast.unparse(inner), inner
        if not all(_is_row_wise(node, variables) for node in ast.walk(tree)):
            raise CLPError(
                f"{code} in the formula may depend on other rows, and so differ from one partition "
                "of a Dask frame to the next. Compute it as a column, with assign()."
            )
        if code in parsed.covariates:
            arguments[code] = argument
    used = {match for name in named for match in matches(empty, name)}
    wanted = [name for name in data.columns if name in used]
    return Reader(parsed, given, missing, arguments, transforms, namespace, wanted)


def _by_name(role: str, value: Any, rows: Rows, named: list[Hashable]) -> Any:
    """A role's argument, whose columns are added to those `named`."""
    several = isinstance(value, list | tuple) and role in ("strata", "propensity") and len(value)
    items = list(value) if several else [value]
    if role == "propensity" and all(isinstance(item, Real) for item in items):
        return items if several else value
    for item in items:
        if not is_name(item, rows.frame):
            raise CLPError(
                f"With a Dask frame, {role}= takes the name of a column, and not a "
                f"{type(item).__name__}. Add it to the frame, with assign()."
            )
        for name in rows.joined(item):
            if not matches(rows.frame, name):
                raise unknown_column(rows.frame, name, f"in {role}=")
            named.append(name)
    # A short partition would take a list of names for its values.
    return ":".join(map(str, items)) if several and role == "strata" else value


def _callers(tree: ast.AST, variables: Variables, env: patsy.EvalEnvironment) -> dict[str, Any]:
    """The caller's variables in an expression."""
    for name in names(tree):
        if not (variables.is_column(name) or variables.is_defined(name)):
            raise unknown_column(variables.rows.frame, name, "in the formula")
    words = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    found = {
        w: env.namespace[w] for w in words if w in env.namespace and not variables.is_column(w)
    }
    for name, value in found.items():
        listed = isinstance(value, list) and name not in lookup_tables(tree) and called(tree) != "C"
        if listed or is_dask(value) or isinstance(value, pd.Series | pd.DataFrame | np.ndarray):
            raise CLPError(
                f"The formula's variable {name!r} is not a column of the Dask frame, and cannot be "
                "matched to its rows. Add it to the frame, with assign()."
            )
    # Every formula has these two, and a module cannot be pickled.
    usual = {"np": np, "pd": pd}
    return {name: v for name, v in found.items() if name not in usual or v is not usual[name]}


def _uses_columns(node: ast.AST, variables: Variables) -> bool:
    return any(map(variables.is_column, names(node)))


def _is_transform(tree: ast.AST, variables: Variables) -> bool:
    """Whether an expression is one of patsy's transforms, such as center(), of one argument."""
    if not (isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) and tree.args):
        return False
    if any(_uses_columns(option, variables) for option in [*tree.args[1:], *tree.keywords]):
        return False
    return variables.is_transform(called(tree))


def _is_row_wise(node: ast.AST, variables: Variables) -> bool:
    """Whether what one node does to the columns is known to take one row at a time."""
    if not isinstance(node, ast.expr) or not _uses_columns(node, variables):
        return True
    if isinstance(node, ast.Call):
        return _calls_by_row(node, variables)
    if isinstance(node, ast.Attribute):
        return node.attr in _ROW_WISE
    if isinstance(node, ast.BinOp):
        return not isinstance(node.op, ast.MatMult)
    return isinstance(node, ast.Name | ast.UnaryOp | ast.Compare | ast.List)


def _calls_by_row(call: ast.Call, variables: Variables) -> bool:
    word, is_method = str(called(call)), _uses_columns(call.func, variables)
    # A column in which values are looked up would be the partition's part of it.
    tables = [*call.args[0 if is_method else 1 :], *call.keywords]
    if word in ("isin", "map", "replace") and any(_uses_columns(t, variables) for t in tables):
        return False
    if any(option.arg in ("method", "limit") for option in call.keywords):
        return False
    if is_method or word in ("I", "C", "Q"):
        return word in _ROW_WISE
    # The user's own clip() may take its limits from all the rows.
    origin = variables.env.namespace.get(ast.unparse(call.func).partition(".")[0], np)
    function = getattr(origin, word, origin)
    if isinstance(function, np.ufunc):
        return not function.signature
    library = getattr(origin, "__module__", None) or getattr(origin, "__name__", "")
    return word in _ROW_WISE and library.partition(".")[0] in ("numpy", "pandas")
