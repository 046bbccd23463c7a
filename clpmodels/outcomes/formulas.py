"""Bounds as sums and minima of smooth terms, each of which carries its own correction.

A term g(e(x), b(x)) is estimated by g at the predictions plus its derivative along the row's
residuals. That one step makes the mean insensitive to the first stage's error, in the propensity
as in the outcome (Ben-Michael, arXiv 2506.12215).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from clpmodels._typing import Floats


@dataclass(frozen=True, eq=False)
class Term:
    """A smooth function at each of n rows' predictions, and its derivative in some direction."""

    value: Floats
    change: Floats

    @property
    def corrected(self) -> Floats:
        return self.value + self.change

    def __add__(self, other: "Term") -> "Term":
        return Term(self.value + other.value, self.change + other.change)

    def __mul__(self, other: "Term | float") -> "Term":
        if not isinstance(other, Term):
            return Term(self.value * other, self.change * other)
        return Term(self.value * other.value, self.change * other.value + self.value * other.change)

    def over(self, other: "Term", floor: float) -> "Term":
        """A mean, from a total and a share. The correction divides by no less than `floor`."""
        ratio = self.value / other.value
        return Term(ratio, (self.change - ratio * other.change) / np.maximum(other.value, floor))


@dataclass(frozen=True, eq=False)
class Least:
    """The least of several upper bounds. Any of them is valid. With none, it is infinite."""

    parts: tuple["Formula", ...]


@dataclass(frozen=True, eq=False)
class Total:
    parts: tuple["Formula", ...]


Formula = Term | Least | Total
INFINITE = Least(())


def least(parts: Iterable[Formula]) -> Formula:
    finite = tuple(part for part in parts if part is not INFINITE)
    return INFINITE if not finite else finite[0] if len(finite) == 1 else Least(finite)


def total(parts: Iterable[Formula]) -> Formula:
    """The sum of one or more formulas, with the smooth ones merged into one term."""
    smooth: Term | None = None
    rest: list[Formula] = []
    for part in parts:
        if part is INFINITE:
            return INFINITE
        if isinstance(part, Term):
            smooth = part if smooth is None else smooth + part
        else:
            rest.append(part)
    rest += [] if smooth is None else [smooth]
    return rest[0] if len(rest) == 1 else Total(tuple(rest))


def times(formula: Formula, weight: Term | float) -> Formula:
    """A formula times a positive weight."""
    if isinstance(formula, Term):
        return formula * weight
    if formula is INFINITE:
        return INFINITE
    return type(formula)(tuple(times(part, weight) for part in formula.parts))


def terms(formula: Formula) -> Iterator[Term]:
    """The L terms of a formula, in the order that `chosen` uses."""
    if isinstance(formula, Term):
        yield formula
    else:
        for part in formula.parts:
            yield from terms(part)


def evaluated(formula: Formula, share: Floats) -> float:
    """The formula at the terms' means, over rows with these weights."""
    if formula is INFINITE:
        return np.inf
    means = np.array([share @ term.corrected for term in terms(formula)])
    return float(chosen(formula, means[None])[0] @ means)


def chosen(formula: Formula, values: Floats) -> Floats:
    """Which terms make up the formula, as zeros and ones, for each row of their (m, L) values."""
    picked = np.ones(values.shape)
    _choose(formula, values, picked, 0)
    return picked


def _choose(node: Formula, values: Floats, picked: Floats, start: int) -> tuple[Floats, int]:
    """Unpick the terms that lose in a part of a formula. Gives its values, and where it stops."""
    if isinstance(node, Term):
        return values[:, start], start + 1
    found, edges = [], [start]
    for part in node.parts:
        value, stop = _choose(part, values, picked, edges[-1])
        found.append(value)
        edges.append(stop)
    table = np.array(found)
    if isinstance(node, Total):
        return table.sum(axis=0), edges[-1]
    # Rounding must not choose between equal bounds, so a tie goes to the first.
    best = (table <= table.min(axis=0) + 1e-13 * np.abs(table).max(axis=0)).argmax(axis=0)
    owner = np.repeat(np.arange(len(found)), np.diff(edges))
    picked[:, start : edges[-1]] *= best[:, None] == owner
    return table.min(axis=0), edges[-1]
