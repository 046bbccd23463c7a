"""Shares that depend on the covariates through a few indices, which all arms and states share."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dpotrs, dtrtri

from clpmodels._typing import Floats, Ints
from clpmodels.learners.features import (
    CONSTANT,
    DEVIATION,
    MAIN,
    linear_basis,
    standard_residuals,
)
from clpmodels.learners.solvers.links import Arm, Link
from clpmodels.learners.solvers.prior import prior_variances
from clpmodels.learners.training import TIED, Training

#: Rounds of fitting before and after products are added.
ROUNDS = (3, 6)
#: The strongest main features, at most this many with at least this t statistic, are multiplied
#: by all the others.
PARENTS, PARENT_T = 3, 4.0
#: Any other product needs this score statistic.
PRODUCT_T = 3.8
MOST_PRODUCTS = 60


def leading_indices(train: Training, features: Floats, count: int) -> Floats:
    """Coefficients (count, features) of the standardised indices that predict the cells best."""
    weight = train.information()
    gram = (features * weight) @ features.T
    ridge = 0.3 * weight.sum() * np.eye(len(gram))
    slopes = np.linalg.solve(gram + ridge, (features * weight) @ standard_residuals(train))
    variances, axes = np.linalg.eigh(slopes.T @ gram @ slopes / weight.sum())
    found = (slopes @ axes / np.sqrt(np.maximum(variances, 1e-12))).T[::-1][:count]
    return np.vstack([found, np.zeros((count - len(found), len(gram)))])


class IndexModel:
    """Fits the indices by Fisher scoring, one at a time, in turn with the link and the priors.

    It starts with linear terms, then adds the products of features that look promising.
    `start` (R, leading) makes the first indices out of the leading ones of a linear regression.
    """

    def __init__(self, train: Training, link: Link, start: Floats) -> None:
        self._order = np.argsort(train.arm, kind="stable")
        train = train.take(self._order)
        self._link, self._basis, self._arm = link, linear_basis(train), train.arm
        self._cells = [train.cells(z) for z in range(train.n_arms)]
        self._counts = np.ascontiguousarray(train.response.T * train.information())
        features = self._basis(train.exog)
        self._coefficients = start @ leading_indices(train, features, start.shape[1])
        self._use(features, self._counts, self._arm)
        first = np.select(
            [self._basis.groups == g for g in (CONSTANT, DEVIATION)], [4.0, 1e-3], 0.1
        )
        self._variances = np.tile(first, (len(start), 1))
        self._t = np.zeros_like(self._variances)
        for _ in range(2):
            self._improve_link()
        self._run(ROUNDS[0])
        if len(pairs := self._promising()):
            self._basis = replace(self._basis, pairs=pairs)
            grow = ((0, 0), (0, len(pairs)))
            self._coefficients, self._t = np.pad(self._coefficients, grow), np.pad(self._t, grow)
            self._variances = np.pad(self._variances, grow, constant_values=0.01)
            self._use(self._basis(train.exog), self._counts, self._arm)
            self._run(ROUNDS[1])

    def __call__(self, exog: Floats) -> Floats:
        blocks = np.array_split(exog, 1 + len(exog) // 20_000)
        return np.hstack([self._link.shares(self._coefficients @ self._basis(x)) for x in blocks]).T

    def held_out(self, fold: Ints) -> Floats:
        """The (m, K) shares of the training units, each after one more round without its fold.

        That round undoes most of what the fold taught the model, at a fraction of a new fit's cost.
        """
        fold, found = fold[self._order], np.empty(self._counts.shape[::-1])
        for label in np.unique(fold):
            kept, other = fold != label, copy(self)
            other._link, other._variances = copy(self._link), self._variances.copy()
            other._coefficients, other._t = self._coefficients.copy(), self._t.copy()
            parts = (self._features, self._counts, self._arm)
            other._use(*(part.compress(kept, axis=-1) for part in parts))
            other._run(1)
            index = other._coefficients @ self._features.compress(~kept, axis=1)
            found[self._order[~kept]] = other._link.shares(index).T
        return found

    def _use(self, features: Floats, counts: Floats, arm: Ints) -> None:
        self._features, self._arms = features, []
        edges = np.searchsorted(arm, np.arange(len(self._cells) + 1))
        for cells, units in zip(self._cells, map(slice, edges, edges[1:]), strict=True):
            own = counts[cells, units]
            self._arms.append(Arm(cells, units, own, own.sum(axis=0)))
        self._groups = [self._basis.groups == group for group in np.unique(self._basis.groups[1:])]
        self._index = self._coefficients @ features

    def _run(self, rounds: int) -> None:
        for _ in range(rounds):
            for r in range(len(self._coefficients)):
                self._improve_index(r)
            self._improve_link()

    def _improve_link(self) -> None:
        scale = self._link.improve(self._index, self._arms)[:, None]
        self._coefficients *= scale
        self._index *= scale

    def _score(self, r: int) -> tuple[Floats, Floats]:
        """Each unit's score and information for index r."""
        parts = [self._link.score(self._index[:, arm.units], arm, r) for arm in self._arms]
        score, information = map(np.concatenate, zip(*parts, strict=True))
        return score, information

    def _improve_index(self, r: int) -> None:
        current, variances = self._coefficients[r], self._variances[r]
        score, information = self._score(r)
        weighted = self._features * np.sqrt(information + 1e-12)
        gram = weighted @ weighted.T
        # The curvature only scales the step, so a margin against collinearity does no harm.
        gram.flat[:: len(gram) + 1] *= 1 + 1e-4
        target = self._features @ score + gram @ current
        # The rows of the inverse of a Cholesky factor, at a third of the cost of the full inverse.
        root = dtrtri(_cholesky(gram, variances), lower=1)[0]
        own = np.einsum("ij,ij->j", root, root)
        # What the data say of each coefficient, given the priors of all the others.
        explained = np.maximum(1 - own / variances, 1e-12)
        estimate, noise = root @ target @ root / explained, own / explained
        self._t[r] = estimate / np.sqrt(noise)
        for group in self._groups:
            fresh = prior_variances(estimate[group], noise[group]).clip(1e-8, 25.0)
            variances[group] = variances[group] ** 0.3 * fresh**0.7
        step = dpotrs(_cholesky(gram, variances), target, lower=1)[0] - current
        # Scoring overshoots far from the optimum, so a step may move the index only so much.
        size = np.sqrt(max(step @ gram @ step, 0.0) / (information.sum() + 1e-12))
        current += step / max(1.0, size)
        self._index[r] = current @ self._features

    def _promising(self) -> Ints:
        main = self._features[self._basis.groups == MAIN]
        strength = np.abs(self._t[:, self._basis.groups == MAIN]).max(axis=0)
        statistic = np.zeros((len(main), len(main)))
        for r in range(len(self._coefficients)):
            score, information = self._score(r)
            centred = main - (main @ information / (information.sum() + 1e-12))[:, None]
            squares = centred**2 * np.sqrt(information)
            t = np.abs((centred * score) @ centred.T) / np.sqrt(squares @ squares.T + 1e-9)
            statistic = np.maximum(statistic, t)
        parent = np.zeros(len(main), dtype=bool)
        parent[np.argsort(-strength)[:PARENTS]] = True
        parent &= strength > PARENT_T
        chosen = np.triu((statistic > PRODUCT_T) | parent | parent[:, None])
        # The square of a feature with two values is linear in it.
        inside = np.minimum(main - main.min(axis=1)[:, None], main.max(axis=1)[:, None] - main)
        chosen[np.diag(inside.max(axis=1) < TIED)] = False
        return np.argwhere(chosen)[np.argsort(-statistic[chosen], kind="stable")[:MOST_PRODUCTS]]


def _cholesky(gram: Floats, variances: Floats) -> Floats:
    return np.linalg.cholesky(gram + np.diag(1 / variances))


def index_model(train: Training, link: Callable[[Training], Link], start: Floats) -> IndexModel:
    """The fitted model."""
    return IndexModel(train, link(train), start)
