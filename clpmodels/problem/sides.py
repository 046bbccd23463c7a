"""A restricted design, with its types split by the side of each step on which their values lie.

People whose outcomes are rounded to one knot may be helped, harmed or unaffected. Were they one
type, they could count as harmed in the target and as unharmed in the restriction.
"""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from clpmodels._typing import Floats
from clpmodels.outcomes.numeric import Continuous
from clpmodels.outcomes.payoff import Form
from clpmodels.outcomes.terms import Step, Term
from clpmodels.problem.structure import Structure

#: Steps split the types until these have grown by this factor.
_GROWTH = 3


class Sides:
    """`structure` has a column for each type and each side of the restrictions' steps."""

    def __init__(self, whole: Structure, outcome: Continuous) -> None:
        self._axis, self._ranks = outcome.axis, outcome.ranks(whole.types)
        #: The type of each column, and the value there of each step that it is split by.
        self._type = np.arange(len(whole.types))
        self._steps: dict[Term, Floats] = {}
        for _, form in whole.stepped:
            for term in form.terms:
                small = len(self._type) < _GROWTH * len(whole.types)
                if isinstance(term, Step) and term not in self._steps and small:
                    self._split(term)
        A = whole.A[:, self._type].toarray()
        for row, form in whole.stepped:
            A[row] = -self.most(form.times(-1.0).most())
        types, columns = (tuple(own[j] for j in self._type) for own in (whole.types, whole.columns))
        self.structure = replace(
            whole, A=sparse.csr_array(A), types=types, columns=columns, stepped=()
        )

    def most(self, q: Floats) -> Floats:
        """The coefficients of an upper bound on the split types."""
        plain = np.asarray(q)[..., self._type]
        if q.ndim == 2 or not (form := Form.of(q)).terms.keys() & self._steps.keys():
            return plain
        total = form.rest[1, self._type]
        for term, weights in form.terms.items():
            ends = self._steps[term][None] if term in self._steps else self._table(term)
            total = total + np.max(weights[self._type] * ends, axis=0)
        return np.minimum(total, form.whole[1, self._type])

    def _table(self, term: Term) -> Floats:
        ranks = self._ranks[self._type]
        return np.array(term.table(self._axis, ranks[:, term.first], ranks[:, term.second]))

    def _split(self, step: Step) -> None:
        """A column for each of below (0), on (1) and above (2) the step's line that may be."""
        above, reached = (replace(step, closed=closed) for closed in (False, True))
        least, most = self._table(above) + self._table(reached)
        seen = self._ranks[self._type][:, [step.first, step.second]].min(axis=1) >= 0
        sides = np.arange(3)
        possible = (least[:, None] <= sides) & (sides <= np.where(seen, most, least)[:, None])
        column, side = np.nonzero(possible)
        self._type = self._type[column]
        self._steps = {term: values[column] for term, values in self._steps.items()}
        self._steps |= {above: 1.0 * (side == 2), reached: 1.0 * (side >= 1)}


_KNOWN: WeakKeyDictionary[Structure, Sides] = WeakKeyDictionary()


def sides_of(structure: Structure) -> Sides | None:
    """The split types, if a restriction holds a step."""
    if not (structure.stepped and isinstance(structure.outcome, Continuous)):
        return None
    if structure not in _KNOWN:
        _KNOWN[structure] = Sides(structure, structure.outcome)
    return _KNOWN[structure]
