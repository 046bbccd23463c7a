"""Two ways from a few indices to the shares of all the cells.

Arrays have the units last: indices are (R, m), and shares and counts (K, m).
"""

from typing import Protocol

import numpy as np

from clpmodels._typing import Floats
from clpmodels.learners.logit import softmax_columns
from clpmodels.learners.training import Training

_TINY = 1e-9


class Link(Protocol):
    def shares(self, index: Floats) -> Floats:
        """The shares of the cells."""

    def slope(self, index: Floats, r: int) -> tuple[Floats, Floats]:
        """The shares, and the derivatives of their logarithms in index r."""

    def improve(self, index: Floats, counts: Floats) -> Floats:
        """Move the link's own parameters uphill. Returns (R,) factors to rescale the indices by."""


class Mixture:
    """Latent classes: b = Σ_c g_c A β_c, where the gate g is a softmax of the indices.

    Two classes need one index, and more classes one each.
    """

    def __init__(self, train: Training, classes: int) -> None:
        self._types = np.eye(len(train.cell_arm)) if train.types is None else train.types
        # Without types, each arm's shares are free and sum to one apart from the others'.
        self._together = train.cell_arm[:, None] == train.cell_arm if train.types is None else None
        self._beta = self._normalised(np.ones((self._types.shape[1], classes)))
        self._pooled = train.shares()[:, None] + _TINY

    def _normalised(self, beta: Floats) -> Floats:
        return beta / (beta.sum(axis=0) if self._together is None else self._together @ beta)

    def _gate(self, index: Floats) -> Floats:
        return softmax_columns(
            np.vstack([index, np.zeros_like(index)]) if len(index) == 1 else index
        )

    def shares(self, index: Floats) -> Floats:
        return self._types @ self._beta @ self._gate(index)

    def slope(self, index: Floats, r: int) -> tuple[Floats, Floats]:
        gate, profile = self._gate(index), self._types @ self._beta + _TINY
        shares = profile @ gate
        return shares, gate[r] * (profile[:, r, None] / shares - 1)

    def improve(self, index: Floats, counts: Floats) -> Floats:
        """Steps of EM, with half an observation at the pooled shares in each arm and class."""
        gate = self._gate(index)
        for _ in range(3):
            profile = self._types @ self._beta + _TINY
            pull = (counts / (profile @ gate)) @ gate.T + 0.5 * self._pooled / profile
            self._beta = self._normalised(self._beta * (self._types.T @ pull))
        return np.ones(len(index))


class ReducedRank:
    """A multinomial logit in each arm, whose log-odds are linear in the shared indices."""

    def __init__(self, train: Training, rank: int) -> None:
        self._arms = [(train.cells(z), np.flatnonzero(train.arm == z)) for z in range(train.n_arms)]
        self._pooled = train.shares() + _TINY
        self._slopes = np.column_stack([np.log(self._pooled), np.zeros((len(self._pooled), rank))])

    def shares(self, index: Floats) -> Floats:
        odds = self._slopes[:, 1:] @ index + self._slopes[:, :1]
        return np.vstack([softmax_columns(odds[cells]) for cells, _ in self._arms])

    def slope(self, index: Floats, r: int) -> tuple[Floats, Floats]:
        shares, own = self.shares(index), self._slopes[:, r + 1]
        centred = [own[cells, None] - own[cells] @ shares[cells] for cells, _ in self._arms]
        return shares, np.vstack(centred)

    def improve(self, index: Floats, counts: Floats) -> Floats:
        """A Newton step in each arm, with the slopes then brought to unit length."""
        for cells, units in self._arms:
            x = np.vstack([np.ones(len(units)), index[:, units]])
            seen, slopes = counts[cells][:, units], self._slopes[cells]
            weight, fitted = seen.sum(axis=0), softmax_columns(slopes @ x)
            ridge = np.append(1e-3, np.ones(len(index)))
            gradient = (seen - fitted * weight) @ x.T
            gradient[:, 1:] -= slopes[:, 1:]
            cross = (fitted[:, None] * x).reshape(slopes.size, -1)
            hessian = -(cross * weight) @ cross.T
            blocks = hessian.reshape(*slopes.shape, *slopes.shape)
            states = np.arange(len(slopes))
            own = (cross @ (x * weight).T).reshape(len(slopes), len(x), len(x))
            blocks[states, :, states] += own + np.diag(ridge)
            step = np.linalg.solve(hessian, gradient.ravel()).reshape(slopes.shape)
            slopes += step / max(1.0, np.abs(step).max() / 2)
        length = np.sqrt(self._pooled @ self._slopes[:, 1:] ** 2) + _TINY
        self._slopes[:, 1:] /= length
        return length
