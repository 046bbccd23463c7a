"""Predicted rates of selection and of take-up, kept away from the edge of the design's cone.

Where Lee's predicted selection rates meet, the best dual trims at the end of the support, and
multiplies pure noise. So the rates are moved, and the distribution given them is left alone.
"""

from functools import lru_cache

import numpy as np

from clpmodels._typing import Floats
from clpmodels.learners.training import Training
from clpmodels.lp import System

#: The pooled rates are kept this many standard errors inside. Nearer the edge, a limit loses more
#: to noise than it gains in bias.
INSIDE = 1.5
#: A row's rates are kept half as far inside as the pooled ones, or else this many standard errors.
ENOUGH = 3.0
_TINY = 1e-9


class Rates:
    """The shares of the groups of cells that differ in the outcome's value alone."""

    def __init__(self, train: Training) -> None:
        shares = train.shares()
        self._facets: Floats = np.empty((0, 0))
        if train.order is None or train.types is None:
            return
        order, arm = train.order, train.cell_arm
        keys = 2 * (arm * (order.branch.max() + 1) + order.branch) + np.isnan(order.value)
        self._group = (np.bincount(keys) > 0).cumsum()[keys] - 1
        self._members = np.eye(self._group.max() + 1)[self._group]
        rates, arm = shares @ self._members, arm[self._members.argmax(axis=0)]
        if np.count_nonzero(rates) <= train.n_arms:
            return
        self._same = (arm[:, None] == arm) * 1.0
        self._within = shares / np.maximum(rates, 1e-300)[self._group]
        people = np.maximum(np.bincount(train.arm, train.information(), train.n_arms), 1.0)
        covariance = (np.diag(rates) - np.outer(rates, rates)) * self._same / people[arm]
        self._facets = _facets(self._members.T @ train.types, arm, rates > 0)
        errors = np.sqrt(np.maximum(np.sum(self._facets @ covariance * self._facets, axis=1), 0))
        self._noise = 0.0
        for facet, se in zip(self._facets, errors, strict=True):
            wanted = np.hypot(max(facet @ rates, 0.0), INSIDE * se)
            self._noise = max(self._noise, (INSIDE * se / max(wanted, 1e-150)) ** 2)
            moved = rates + covariance @ facet * (wanted - facet @ rates) / max(se**2, 1e-300)
            rates = self._normalised(np.maximum(moved, rates / 10))
        self._rates = rates
        self._floors = np.minimum(self._facets @ rates / 2, ENOUGH * errors)

    def inside(self, predicted: Floats, shrunk: bool = False) -> Floats:
        """The (n, K) predictions, with their rates drawn to the pooled ones until well inside.

        Where the data hardly show the overall distance from the edge, they cannot show how it
        varies. If `shrunk`, all rows are drawn at least as far as noise accounts for that distance.
        """
        if not len(self._facets):
            return predicted
        rates = self._normalised(predicted @ self._members)
        slack = rates @ self._facets.T
        room = np.maximum(self._facets @ self._rates - slack, _TINY)
        pull = ((self._floors - slack) / room).max(axis=1, keepdims=True)
        rates = rates + pull.clip(shrunk * self._noise, 1) * (self._rates - rates)
        # The tiny part is the distribution in a group that a row is predicted never to be in.
        predicted = predicted + _TINY * self._within
        factors = rates / np.maximum(predicted @ self._members, 1e-300)
        return predicted * np.minimum(factors, 1 / _TINY)[:, self._group]

    def _normalised(self, rates: Floats) -> Floats:
        return rates / np.maximum(rates @ self._same, 1e-300)


def inside(train: Training, predicted: Floats, shrunk: bool = False) -> Floats:
    return Rates(train).inside(predicted, shrunk)


def _facets(types: Floats, arm: np.ndarray, seen: np.ndarray) -> Floats:
    """The inequalities f'rates ≥ 0 that the (groups, d) types imply, and that rates can break."""
    found = _inequalities(np.ascontiguousarray(types, dtype=float).tobytes(), len(types))
    least = sum(found[:, seen & (arm == z)].min(axis=1) for z in set(arm[seen].tolist()))
    return found[least < -_TINY]


@lru_cache(maxsize=2)
def _inequalities(packed: bytes, groups: int) -> Floats:
    """Those that are not equations. Every fold asks for the same, so the types come as bytes."""
    types = np.frombuffer(packed).reshape(groups, -1)
    types = types[:, np.unique(np.cos(np.arange(groups) ** 2) @ types, return_index=True)[1]]
    found = System(types).inequalities()
    return np.empty((0, groups)) if found is None else found[(found @ types).max(axis=1) > _TINY]
