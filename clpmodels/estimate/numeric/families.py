"""Which family of duals serves a target."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from clpmodels._typing import Floats
from clpmodels.estimate.numeric.family import Additive, Family, OfPair
from clpmodels.estimate.numeric.instruments import Instrumented
from clpmodels.estimate.numeric.pair import Halves, Pair, Pairs
from clpmodels.estimate.numeric.selected import selected_threshold
from clpmodels.estimate.numeric.sorting import Products, supermodular
from clpmodels.estimate.numeric.steps import Threshold, diagonal, staircase
from clpmodels.estimate.numeric.trimming import Trimming
from clpmodels.outcomes.numeric import Continuous, Values
from clpmodels.outcomes.payoff import Form
from clpmodels.outcomes.terms import Step
from clpmodels.problem.orderings import has_responses
from clpmodels.problem.structure import Structure

_KEPT = 32


class Families:
    """The families of one design's recent targets. They do not depend on the data."""

    def __init__(self, structure: Structure) -> None:
        assert isinstance(structure.outcome, Values | Continuous)
        self.axis = structure.outcome.axis
        paths = Pairs if structure.M is None else Halves
        self.reader = (Instrumented if has_responses(structure) else paths)(structure, self.axis)
        self._known: dict[Any, Family | None] = {}

    def of(self, q: Floats) -> Family | None:
        """The family that holds the best dual for q, if it is a known one."""
        if q.ndim == 2 or not np.isfinite(q).all():
            return None
        form = Form.of(q)
        if (key := form.key) not in self._known:
            if len(self._known) >= _KEPT:
                del self._known[next(iter(self._known))]
            self._known[key] = self._found(q, bool(form.terms))
        return self._known[key]

    def _found(self, q: Floats, has_terms: bool) -> Family | None:
        if isinstance(self.reader, Instrumented):
            return self.reader.family(np.asarray(q))
        pairs = (self.reader.of(q, with_terms=way) for way in [True] * has_terms + [False])
        return next(filter(None, map(_of_pair, filter(None, pairs))), None)

    def to_rows(self, family: Family, knots: Floats, q: Floats) -> Floats:
        """From a dual's (n, K) values at the knots to those on the design's rows."""
        if isinstance(self.reader, Halves) and isinstance(family, OfPair):
            return self.reader.to_rows(knots, family.pair, q)
        return knots


_BY_STRUCTURE: WeakKeyDictionary[Structure, Families] = WeakKeyDictionary()


def families(structure: Structure) -> Families:
    if structure not in _BY_STRUCTURE:
        _BY_STRUCTURE[structure] = Families(structure)
    return _BY_STRUCTURE[structure]


def _of_pair(pair: Pair) -> Family | None:
    curves, joint = pair.curves(), pair.joint
    if len(pair.table) > pair.m:
        if joint:
            return selected_threshold(pair)
        return Trimming(pair, curves) if curves and np.isfinite(pair.table[-1, -1]) else None
    if pair.sign and (joint or curves is None):
        return None if pair.terms else diagonal(pair)
    if curves is None:
        return None if pair.terms else staircase(pair) or diagonal(pair) or supermodular(pair)
    if len(joint) > 1:
        return None
    for term, weight in joint.items():
        rest = Threshold(pair, term, weight) if isinstance(term, Step) else Products(pair, weight)
        return Additive(pair, curves, rest)
    return Additive(pair, curves)
