"""What can be learned of a user's function without calling it."""

import contextlib
import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from numbers import Real
from typing import Any

_MOST_CONSTANTS = 12


def constants(function: Any) -> list[float]:
    """The numbers that a function names, since its steps and kinks are likely to lie at them."""
    found: dict[float, None] = {}

    def visit(item: Any, depth: int) -> None:
        if isinstance(item, Real):
            if 0 < abs(float(item)) < math.inf:
                found[abs(float(item))] = None
        elif depth:
            for part in _named_by(item):
                visit(part, depth - 1)

    visit(function, 4)
    return list(found)[:_MOST_CONSTANTS]


def _named_by(item: Any) -> Iterator[Any]:
    if isinstance(item, tuple | list | set | frozenset | Mapping):
        yield from itertools.islice(item.values() if isinstance(item, Mapping) else item, 20)
    elif isinstance(item, partial):
        yield from (item.func, *item.args, *item.keywords.values())
    elif code := getattr(item, "__code__", None):
        yield from (*code.co_consts, item.__defaults__, item.__kwdefaults__)
        yield from (item.__globals__.get(name) for name in code.co_names)
        for cell in item.__closure__ or ():
            with contextlib.suppress(ValueError):  # a variable that is not yet set
                yield cell.cell_contents
    else:
        yield from getattr(item, "co_consts", ())


def whole_type(function: Callable[..., Any]) -> Callable[[Any], Any]:
    """A function of a whole type, from one that may take the type's parts instead."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # some built-ins, such as max, have no signature
        return function
    needed = [p for p in parameters if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    if len(needed) > 1 or any(p.kind is p.VAR_POSITIONAL for p in needed):
        return lambda type_: function(*type_)
    return function
