"""A query's text as a target. Its syntax tree is walked, and no code is run."""

import ast
import operator
import re
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.exceptions import CLPError, listing
from clpmodels.labels import is_numeric, locate
from clpmodels.problem.nodes import Nodes, Worlds
from clpmodels.problem.structure import Structure
from clpmodels.problem.target import ByArm, Target

_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_COMPARISONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|(?:and|or|not)\b|\w+\s*\(|\w+|[<>!=]=|\s+|.""", re.DOTALL)
_FORM = "Write what is averaged over people, such as 'Y(D=1) - Y(D=0)' or 'Y(D=1) > Y(D=0)'."


def query(structure: Structure, text: str, given: str | None) -> Target:
    """The target of `Design.query`."""
    nodes = structure.outcome.variables
    if not isinstance(nodes, Nodes):
        raise CLPError("Only a design from Design.from_dag has nodes to query. Use a Target.")
    worlds = Worlds(nodes, structure.types)
    q = _Reader(worlds, text).values()
    r = np.ones_like(q) if given is None else _Reader(worlds, given).values(condition=True)
    if not r.any():
        raise CLPError(f"given={given!r} holds for nobody in this graph. Check the condition.")
    if not np.isfinite(q := np.where(r > 0, q, 0.0)).all():
        raise CLPError(
            f"The query {text!r} divides by zero for some people. It is computed for each person "
            "and then averaged. For a ratio of means, use Target(q, per=...)."
        )

    def of_arm(z: int) -> Target:
        top, per = (dict(zip(structure.types, part[z].tolist(), strict=True)) for part in (q, r))
        return Target(top, None if r.all() else per)

    same = (q == q[0]).all() and (r == r[0]).all()
    target = of_arm(0) if same else ByArm([of_arm(z) for z in range(len(q))])
    target._name = f"E[{text}{'' if given is None else f' | {given}'}]"
    return target


def _as_python(text: str) -> str:
    """Outside a node's brackets, = compares, and a comma means "and", as & does anywhere."""
    calls, tokens = [False], []
    for token in _TOKEN.findall(text):
        if token.endswith("(") and token[0] not in "'\"":
            calls.append(token != "(")
        elif token == ")" and calls[1:]:
            calls.pop()
        elif token == "|":
            raise CLPError(
                f"{text!r} holds a |. Give a condition in given=, and write 'or' for or."
            )
        plain = {} if calls[-1] else {"=": "==", ",": " and "}
        tokens.append(({"&": " and ", "\n": " ", "\u2212": "-"} | plain).get(token, token))
    return "".join(tokens).strip()


@dataclass(frozen=True)
class _Value:
    """An (arms, types) array or a constant, and the node whose values it holds, if any."""

    data: Any
    node: str | None = None


class _Reader:
    def __init__(self, worlds: Worlds, text: str) -> None:
        if not isinstance(text, str):
            raise CLPError(f"A query and its condition are text. {_FORM}")
        self.worlds, self.text = worlds, text

    @np.errstate(all="ignore")
    def values(self, condition: bool = False) -> Floats:
        """The expression for each arm and type."""
        try:
            tree = ast.parse(_as_python(self.text), mode="eval").body
            found = self._truth(tree) if condition else self._number(tree)
        except (SyntaxError, RecursionError, MemoryError, OverflowError) as error:
            reason = getattr(error, "msg", "it is too long")
            raise CLPError(f"Cannot read {self.text[:80]!r}: {reason}. {_FORM}") from None
        return np.broadcast_to(found, self.worlds.shape).astype(float)

    def _value(self, tree: ast.expr) -> _Value:
        match tree:
            case ast.Constant(value=int() | float() | str() as value):
                return _Value(value)
            case ast.Name(id=node):
                return self._node(node, [])
            case ast.Call(func=ast.Name(id=node), args=[], keywords=settings):
                return self._node(node, settings)
            case ast.Call(func=ast.Name(id="abs"), args=[inner], keywords=[]):
                return _Value(np.abs(self._number(inner)))
            case ast.BinOp(left=a, op=op, right=b) if type(op) in _ARITHMETIC:
                return _Value(_ARITHMETIC[type(op)](self._number(a), self._number(b)))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=inner):
                return _Value(self._number(inner) * (-1 if isinstance(op, ast.USub) else 1))
            case ast.UnaryOp(op=ast.Not(), operand=inner):
                return _Value(~self._truth(inner))
            case ast.BoolOp(op=op, values=parts):
                join = np.logical_and if isinstance(op, ast.And) else np.logical_or
                return _Value(reduce(join, map(self._truth, parts)))
            case ast.Compare(left=a, ops=ops, comparators=rest) if all(
                type(op) in _COMPARISONS for op in ops
            ):
                sides = [self._value(side) for side in (a, *rest)]
                return _Value(reduce(np.logical_and, map(self._compare, ops, sides, sides[1:])))
        raise CLPError(
            f"Cannot read {ast.unparse(tree)[:80]!r} in a query. {_FORM} Name each node that is "
            "set, and leave out E[ ] and P( )."
        )

    def _node(self, node: str, settings: list[ast.keyword]) -> _Value:
        names = [setting.arg or "**" for setting in settings]
        if unknown := [name for name in (node, *names) if name not in self.worlds.values]:
            raise CLPError(
                f"Unknown node {unknown[0]!r} in {self.text!r}. Those with values are "
                f"{listing(self.worlds.values)}, and a confounder has none. Put a label in quotes."
            )
        if len(set(names)) < len(names):
            raise CLPError(f"{self.text!r} sets a node twice in one bracket. Set it once.")
        do = {n: self._codes(self._value(s.value), n) for n, s in zip(names, settings, strict=True)}
        values = self.worlds.values[node]
        labels = np.array(values, dtype=float if is_numeric(values) else object)
        return _Value(labels[self.worlds.codes(node, do)], node)

    def _codes(self, value: _Value, node: str) -> Ints:
        """The positions of `value` among the node's values."""
        data, values = np.broadcast_to(value.data, self.worlds.shape), self.worlds.values[node]
        labels = list(dict.fromkeys(data.ravel().tolist()))
        codes = np.zeros(data.shape, dtype=np.intp)
        for label, code in zip(labels, locate(labels, values), strict=True):
            if code < 0:
                raise CLPError(
                    f"{self.text!r} gives {node} the value {label!r}, but its values are "
                    f"{listing(values)}. Use one of them, or list others in states=."
                )
            codes[data == label] = code
        return codes

    def _compare(self, op: ast.cmpop, a: _Value, b: _Value) -> Any:
        """Labels are ranked as their node lists them. A value that a node never takes is a slip."""
        node, compare = a.node or b.node, _COMPARISONS[type(op)]
        constant = np.ndim(a.data) == 0 or np.ndim(b.data) == 0
        if node and not is_numeric(self.worlds.values[node]):
            return compare(self._codes(a, node), self._codes(b, node))
        if node and constant and isinstance(op, ast.Eq | ast.NotEq):
            return compare(self._codes(a, node), self._codes(b, node))
        return compare(self._as_number(a), self._as_number(b))

    def _number(self, tree: ast.expr) -> Any:
        return self._as_number(self._value(tree))

    def _as_number(self, value: _Value) -> Any:
        labels = self.worlds.values[value.node] if value.node else np.ravel(value.data)[:1]
        if not is_numeric(labels):
            raise CLPError(
                f"{self.text!r} computes with the labels {listing(labels)}. Compare them instead, "
                f'as in "{value.node or "Y"} == {listing(labels[-1:])}".'
            )
        return np.asarray(value.data, dtype=float)

    def _truth(self, tree: ast.expr) -> Any:
        number = self._number(tree)
        if not np.isin(number, (0, 1)).all():
            raise CLPError(f"{ast.unparse(tree)!r} is not true or false. Compare it with a value.")
        return number == 1
