"""Shares that depend on the covariates through a few indices, which all arms and states share."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.learners.features import (
    CONSTANT,
    DEVIATION,
    MAIN,
    Basis,
    linear_basis,
    standard_residuals,
)
from clpmodels.learners.solvers.links import Link
from clpmodels.learners.solvers.prior import prior_variances
from clpmodels.learners.training import Predictor, Training

#: Rounds of fitting before and after products are added.
ROUNDS = (3, 6)
#: The strongest main features, at most this many with at least this t statistic, are multiplied
#: by all the others.
PARENTS, PARENT_T = 3, 4.0
#: Any other product needs this score statistic.
PRODUCT_T = 3.8
MOST_PRODUCTS = 60
#: Beyond this many units a random subset is used, as more would no longer move the duals.
MOST_UNITS = 50_000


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
        self._link, self._exog = link, train.exog
        self._use(linear_basis(train))
        weight = train.information()
        self._counts = np.ascontiguousarray(train.response.T * weight)
        self._exposure = np.ascontiguousarray(train.own_cells().T * weight)
        self._coefficients = start @ leading_indices(train, self._features, start.shape[1])
        first = np.select(
            [self._basis.groups == g for g in (CONSTANT, DEVIATION)], [4.0, 1e-3], 0.1
        )
        self._variances = np.tile(first, (len(start), 1))
        self._t = np.zeros_like(self._variances)
        for _ in range(2):
            self._improve_link()
        self._run(ROUNDS[0])
        if len(pairs := self._promising()):
            self._use(replace(self._basis, pairs=pairs))
            grow = ((0, 0), (0, len(pairs)))
            self._coefficients, self._t = np.pad(self._coefficients, grow), np.pad(self._t, grow)
            self._variances = np.pad(self._variances, grow, constant_values=0.01)
            self._run(ROUNDS[1])

    def __call__(self, exog: Floats) -> Floats:
        blocks = np.array_split(exog, 1 + len(exog) // 20_000)
        return np.hstack([self._link.shares(self._coefficients @ self._basis(x)) for x in blocks]).T

    def _use(self, basis: Basis) -> None:
        self._basis, self._features = basis, basis(self._exog)
        self._single = self._features.astype(np.float32)

    def _run(self, rounds: int) -> None:
        for _ in range(rounds):
            for r in range(len(self._coefficients)):
                self._improve_index(r)
            self._improve_link()

    def _improve_link(self) -> None:
        scale = self._link.improve(self._coefficients @ self._features, self._counts)[:, None]
        self._coefficients *= scale

    def _score(self, r: int) -> tuple[Floats, Floats]:
        """Each unit's score and information for index r."""
        shares, slope = self._link.slope(self._coefficients @ self._features, r)
        information = np.einsum("km,km->m", self._exposure * shares, slope * slope)
        return np.einsum("km,km->m", self._counts, slope), information

    def _improve_index(self, r: int) -> None:
        current, groups = self._coefficients[r], self._basis.groups
        score, information = self._score(r)
        # The curvature only scales the step, so single precision will do, with a margin for it.
        weighted = self._single * np.sqrt(information + 1e-12).astype(np.float32)
        gram = (weighted @ weighted.T).astype(float)
        gram += 1e-4 * np.diag(np.diag(gram))
        target = self._features @ score + gram @ current
        variances = self._variances[r]
        covariance = np.linalg.inv(gram + np.diag(1 / variances))
        # What the data say of each coefficient, given the priors of all the others.
        explained = np.maximum(np.einsum("ij,ji->i", covariance, gram), 1e-12)
        estimate, noise = covariance @ target / explained, np.diag(covariance) / explained
        self._t[r] = estimate / np.sqrt(noise)
        for group in np.unique(groups[1:]):
            own = groups == group
            fresh = np.clip(prior_variances(estimate[own], noise[own]), 1e-8, 25.0)
            variances[own] = variances[own] ** 0.3 * fresh**0.7
        step = np.linalg.solve(gram + np.diag(1 / variances), target) - current
        # Scoring overshoots far from the optimum, so a step may move the index only so much.
        size = np.sqrt(max(step @ gram @ step, 0.0) / (information.sum() + 1e-12))
        current += step / max(1.0, size)

    def _promising(self) -> Ints:
        main = self._features[self._basis.groups == MAIN]
        strength = np.abs(self._t[:, self._basis.groups == MAIN]).max(axis=0)
        statistic = np.zeros((len(main), len(main)))
        for r in range(len(self._coefficients)):
            score, information = self._score(r)
            centred = main - (main @ information / (information.sum() + 1e-12))[:, None]
            variance = (centred**2 * information) @ (centred**2).T
            t = np.abs((centred * score) @ centred.T) / np.sqrt(variance + 1e-9)
            statistic = np.maximum(statistic, t)
        parent = np.zeros(len(main), dtype=bool)
        parent[np.argsort(-strength)[:PARENTS]] = True
        parent &= strength > PARENT_T
        chosen = np.triu((statistic > PRODUCT_T) | parent | parent[:, None])
        # The square of a feature with two values is linear in it.
        extreme = (main == main.min(axis=1)[:, None]) | (main == main.max(axis=1)[:, None])
        chosen[np.diag(extreme.all(axis=1))] = False
        return np.argwhere(chosen)[np.argsort(-statistic[chosen], kind="stable")[:MOST_PRODUCTS]]


def index_model(train: Training, link: Callable[[Training], Link], start: Floats) -> Predictor:
    """The fitted model's predictions."""
    train = train.at_most(MOST_UNITS)
    return IndexModel(train, link(train), start)
