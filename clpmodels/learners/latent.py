"""Latent classes: β(x) = Σ_c g_c(x) β_c, with a penalised logit gate g and free type shares β_c.

A row's likelihood is its entry of A β(x), so predictions are always feasible, and all arms and
states share the gate.
"""

import numpy as np
from scipy.linalg import helmert
from scipy.special import expit, softmax

from clpmodels._typing import Floats
from clpmodels.learners.index_model import IndexModel, States
from clpmodels.learners.stacking import MOST_UNITS, stacking_weights
from clpmodels.learners.terms import Terms
from clpmodels.learners.training import Predictor, Training


def latent(train: Training) -> Predictor:
    """Average the models with two and with four classes, by their held-out errors."""
    units = train.at_most(MOST_UNITS)
    states = States(units, Terms(units))
    small, large = classes(states, 2), classes(states, 4)
    small.refine()
    large.refine()
    weights = stacking_weights(units, [small.held_out(), large.held_out()]) + 1e-12
    # The weights sum to one, as the pooled shares, unlike the models', may lie outside the cone.
    share = weights[0] / weights.sum()
    return lambda exog: share * small(exog) + (1 - share) * large(exog)


def classes(states: States, count: int) -> IndexModel:
    """The model with `count` classes. They start at the corners of a simplex of indices."""
    corners = np.ones((1, 1)) if count == 2 else helmert(count).T
    return IndexModel(states, _Mixture(states, count), 1.5 * corners)


class _Mixture:
    """b = Σ_c g_c A β_c. The gate g needs one index for two classes, and else one for each."""

    def __init__(self, states: States, classes: int) -> None:
        self._states, types = states, states.units.types
        self._types = np.eye(len(states.pooled)) if types is None else types
        self._set(np.ones((self._types.shape[1], classes)))

    def shares(self, index: Floats) -> Floats:
        return self._types @ self._beta @ _gate(index)

    def score(self, index: Floats, r: int) -> tuple[Floats, Floats]:
        gate = _gate(index)
        shares = self._profile @ gate
        slope = self._profile[:, r, None] / shares - 1
        information = np.einsum("km,km,km->m", self._states.exposure * shares, slope, slope)
        score = np.einsum("km,km->m", self._states.counts, slope)
        return gate[r] * score, gate[r] ** 2 * information

    def improve(self, index: Floats) -> float:
        """Steps of EM, with half an observation at the pooled shares in each arm and class."""
        gate, states = _gate(index), self._states
        for _ in range(3):
            pull = (states.counts / (self._profile @ gate)) @ gate.T
            self._set(self._beta * (self._types.T @ (pull + 0.5 * states.pooled / self._profile)))
        return 1.0

    def _set(self, beta: Floats) -> None:
        # Without types, each arm's shares are free and sum to one apart from the others'.
        free = self._states.units.types is None
        self._beta = beta / (self._states.same_arm @ beta if free else beta.sum(axis=0))
        self._profile = self._types @ self._beta + 1e-9


def _gate(index: Floats) -> Floats:
    if len(index) > 1:
        return softmax(index, axis=0)
    first = expit(index)
    return np.concatenate([first, 1 - first])
