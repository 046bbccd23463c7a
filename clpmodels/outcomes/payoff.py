"""Coefficients at the knots that remember the function which they stand in for."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from clpmodels._typing import Bools, Floats
from clpmodels.outcomes.terms import Term


@dataclass(frozen=True, eq=False)
class Form:
    """A function of d types' outcomes: some terms, and a rest that is known by its stand-ins.

    Attributes
    ----------
    whole, rest : (2, d)
        The least and the greatest stand-ins of the function, and of the rest.
    terms
        Each term's (d,) coefficients.
    """

    whole: Floats
    rest: Floats
    terms: dict[Term, Floats]

    @classmethod
    def of(cls, q: Any) -> "Form":
        """Plain coefficients stand for the function that is linear between the knots."""
        if isinstance(q, Payoff) and q.form is not None:
            return q.form
        both = np.array([q, q], dtype=float)
        return cls(both, both, {})

    def times(self, factor: float) -> "Form":
        way = slice(None, None, -1 if factor < 0 else 1)
        terms = {term: factor * weights for term, weights in self.terms.items() if factor}
        return Form(factor * self.whole[way], factor * self.rest[way], terms)

    def plus(self, other: "Form") -> "Form":
        terms = dict(self.terms)
        for term, weights in other.terms.items():
            terms[term] = terms.get(term, 0.0) + weights
        terms = {term: weights for term, weights in terms.items() if weights.any()}
        return Form(self.whole + other.whole, self.rest + other.rest, terms)

    def least(self) -> Floats:
        return payoff(self.whole[0], self)

    def most(self) -> Floats:
        return payoff(self.whole[1], self)

    @property
    def key(self) -> tuple[Any, ...]:
        """What decides an upper bound."""
        terms = ((term, weights.tobytes()) for term, weights in self.terms.items())
        return (self.whole[1] + 0.0).tobytes(), (self.rest[1] + 0.0).tobytes(), *terms


class Payoff(np.ndarray):
    """An array with a `form`, so that the engine can treat it as any other q.

    Sums and multiples keep the form, and are its greatest stand-ins. Everything else forgets it,
    which is safe: the array alone gives a valid bound, if a wider one.
    """

    form: Form | None = None

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options and (form := self._result(ufunc, *inputs)):
            return form.most()
        if "out" in options:
            for part in options["out"]:
                if isinstance(part, Payoff):
                    part.form = None
            options["out"] = tuple(map(_plain, options["out"]))
        return getattr(ufunc, method)(*map(_plain, inputs), **options)

    def __reduce__(self) -> tuple[Callable[..., Floats], tuple[Any, ...]]:
        return payoff, (np.asarray(self), self.form)

    def __deepcopy__(self, memo: Any) -> Any:
        return payoff(np.array(self), self.form)

    def _result(self, ufunc: np.ufunc, *inputs: Any) -> Form | None:
        if self.form is None:
            return None
        if ufunc is np.negative:
            return self.form.times(-1.0)
        numbers = [float(part) for part in inputs if isinstance(part, Real)]
        if ufunc is np.multiply and numbers:
            return self.form.times(numbers[0])
        if ufunc is np.divide and inputs[0] is self and any(numbers):
            return self.form.times(1 / numbers[0])
        if ufunc in (np.add, np.subtract) and all(np.shape(p) in ((), self.shape) for p in inputs):
            left, right = (Form.of(p if np.ndim(p) else np.full(self.shape, p)) for p in inputs)
            return left.plus(right if ufunc is np.add else right.times(-1.0))
        return None


def payoff(table: Floats, form: Form | None) -> Floats:
    found = np.array(table, dtype=float).view(Payoff)
    found.form = form
    return found


def on_types(q: Floats, keep: Bools) -> Floats:
    """The coefficients of some of the types, which still remember their function."""
    if not isinstance(q, Payoff) or q.form is None:
        return q[..., keep]
    terms = {term: weights[keep] for term, weights in q.form.terms.items() if weights[keep].any()}
    return payoff(q[keep], Form(q.form.whole[:, keep], q.form.rest[:, keep], terms))


def _plain(part: Any) -> Any:
    return np.asarray(part) if isinstance(part, Payoff) else part
