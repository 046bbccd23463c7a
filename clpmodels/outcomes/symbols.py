"""Symbolic outcomes, on which a user's function is run to learn its formula."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

#: The coefficient of each product of outcomes, by their rising positions. The constant's is ().
Polynomial = dict[tuple[int, ...], float]
ONE: Polynomial = {(): 1.0}


class Untraceable(BaseException):
    """An operation that a symbol cannot follow. The function's own handlers must not catch it."""


def _sum(first: Polynomial, second: Polynomial) -> Polynomial:
    total = {key: first.get(key, 0.0) + second.get(key, 0.0) for key in first | second}
    return {key: value for key, value in total.items() if value}


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    total: Polynomial = {}
    for left, a in first.items():
        total = _sum(total, {tuple(sorted(left + right)): a * b for right, b in second.items()})
    if degree(total) > 2:
        raise Untraceable
    return total


def degree(polynomial: Polynomial) -> int:
    return max(map(len, polynomial), default=0)


def _binary(operation: Callable[["Symbol", "Symbol"], Any]) -> Callable[["Symbol", Any], Any]:
    """An operator that takes a number or a symbol, and leaves all else to the other operand."""

    def method(self: "Symbol", other: Any) -> Any:
        if type(other) is Symbol:
            return operation(self, other)
        if not isinstance(other, Real | np.bool_):
            return NotImplemented
        return operation(self, Symbol(self.sign_of, _sum({(): float(other)}, {})))

    return method


class Symbol:
    """A ratio of polynomials in the outcomes. `sign_of` answers for a linear one's sign."""

    def __init__(
        self, sign_of: Callable[[Polynomial], int], top: Polynomial, bottom: Polynomial = ONE
    ) -> None:
        if not bottom:
            raise Untraceable
        if not degree(bottom):
            top, bottom = {key: value / bottom[()] for key, value in top.items()}, ONE
        self.sign_of, self.top, self.bottom = sign_of, top, bottom

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """A function may tell an outcome from a label by ``isinstance(y, float)``."""
        return float

    def _plus(self, other: "Symbol") -> "Symbol":
        if self.bottom == other.bottom:
            return Symbol(self.sign_of, _sum(self.top, other.top), self.bottom)
        top = _sum(_product(self.top, other.bottom), _product(other.top, self.bottom))
        return Symbol(self.sign_of, top, _product(self.bottom, other.bottom))

    def _times(self, other: "Symbol") -> "Symbol":
        top, bottom = _product(self.top, other.top), _product(self.bottom, other.bottom)
        return Symbol(self.sign_of, top, bottom)

    def _inverse(self) -> "Symbol":
        return Symbol(self.sign_of, self.bottom, self.top)

    def _sign(self) -> int:
        if not (below := self.sign_of(self.bottom)):
            raise Untraceable
        return below * self.sign_of(self.top)

    def _unknown(self, *_: Any) -> Any:
        raise Untraceable

    def __neg__(self) -> "Symbol":
        return Symbol(self.sign_of, {key: -value for key, value in self.top.items()}, self.bottom)

    def __pos__(self) -> "Symbol":
        return self

    def __abs__(self) -> "Symbol":
        return -self if self._sign() < 0 else self

    def __bool__(self) -> bool:
        return self._sign() != 0

    def __pow__(self, power: Any) -> "Symbol":
        if type(power) is Symbol or power not in (1, 2):
            raise Untraceable
        return self._times(self) if power == 2 else self

    __add__ = __radd__ = _binary(_plus)
    __mul__ = __rmul__ = _binary(_times)
    __sub__ = _binary(lambda a, b: a._plus(-b))
    __rsub__ = _binary(lambda a, b: b._plus(-a))
    __truediv__ = _binary(lambda a, b: a._times(b._inverse()))
    __rtruediv__ = _binary(lambda a, b: b._times(a._inverse()))
    __lt__ = _binary(lambda a, b: (a - b)._sign() < 0)
    __le__ = _binary(lambda a, b: (a - b)._sign() <= 0)
    __gt__ = _binary(lambda a, b: (a - b)._sign() > 0)
    __ge__ = _binary(lambda a, b: (a - b)._sign() >= 0)
    __eq__ = _binary(lambda a, b: (a - b)._sign() == 0)
    __ne__ = _binary(lambda a, b: (a - b)._sign() != 0)
    __float__ = __int__ = __round__ = __hash__ = __repr__ = _unknown
