"""The protocol that every first stage follows: `Training` in, a prediction function out."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.outcomes.order import Order
from clpmodels.sample.folds import assign_folds

#: Values of a covariate this close, in standard deviations, differ by rounding alone.
TIED = 1e-9


@dataclass(frozen=True)
class Training:
    """All that a learner may see: m units, p covariates and K cells.

    A unit is the rows of one cluster that share their covariates and their arm. A cell is an
    (arm, state) pair.

    Attributes
    ----------
    exog : (m, p)
        Covariates in the user's units, without an intercept. A column may be constant.
    arm : (m,)
    response : (m, K)
        The unit's mean outcome in the cells of its own arm, and zero in the others.
    weight : (m,)
        The positive total weight of the unit's rows, on any scale.
    count : (m,)
        How many independent people the unit stands for: one, except with `freq_weights`.
    cluster : (m,)
        Non-negative codes, not consecutive in general.
    propensity : (m,)
        The probability of the unit's own arm.
    cell_arm : (K,)
        The arm of each cell, in rising order.
    categorical : bool
        Whether the responses of an arm are shares that sum to one, and not just any numbers.
    types : (K, d) or None
        The cells that each type takes, where the design says so.
    seed : int
    names : tuple of str
        The names of the p covariates, or none at all.
    order : Order or None
        Set where the states are the values, or ranges of values, of an ordered outcome.
    """

    exog: Floats
    arm: Ints
    response: Floats
    weight: Floats
    count: Floats
    cluster: Ints
    propensity: Floats
    cell_arm: Ints
    categorical: bool
    types: Floats | None
    seed: int
    names: tuple[str, ...] = ()
    order: Order | None = None

    @property
    def n_arms(self) -> int:
        return int(self.cell_arm[-1]) + 1

    def cells(self, arm: int) -> slice:
        """The columns of `response` that belong to an arm."""
        return slice(*self.cell_arm.searchsorted([arm, arm + 1]).tolist())

    def own_cells(self) -> Bools:
        """The (m, K) cells that belong to each unit's arm."""
        return self.arm[:, None] == self.cell_arm

    def take(self, units: Ints | Bools) -> "Training":
        """The chosen units alone."""
        names = ("exog", "arm", "response", "weight", "count", "cluster", "propensity")
        return replace(self, **{n: getattr(self, n)[units] for n in names})

    def at_most(self, units: int, among: Ints | None = None) -> "Training":
        """A random subset of about that many units, or of those `among`, with every arm in it."""
        kept = np.arange(len(self.arm)) if among is None else among
        if len(kept) > units:
            chance = units / self.n_arms / np.bincount(self.arm[kept])[self.arm[kept]]
            kept = kept[np.random.default_rng(self.seed).random(len(kept)) < chance]
        return self if len(kept) == len(self.arm) else self.take(kept)

    def split(self, folds: int) -> tuple["Training", Ints]:
        """Inner folds that keep clusters whole: the units, and the fold of each.

        A unit that stands for several people is divided among the folds. With very few
        clusters, a fold may be empty or lack an arm.
        """
        rng = np.random.default_rng(self.seed)
        origin, count, fold = assign_folds(self.cluster, self.arm, self.count, folds, 1, rng)
        if len(origin) == len(self.arm):
            return self, fold[0]
        parts = self.take(origin)
        weight = parts.weight * count / parts.count
        return replace(parts, weight=weight, count=count, cluster=np.arange(len(origin))), fold[0]

    def limiter(self) -> Callable[[Floats], Floats]:
        """Holds (n, K) predictions of shares to [0, 1], and of numbers to their arm's range."""
        low, high = np.zeros(len(self.cell_arm)), np.ones(len(self.cell_arm))
        for arm in () if self.categorical else np.unique(self.arm):
            cells = self.cells(arm)
            seen = self.response[self.arm == arm, cells]
            low[cells], high[cells] = seen.min(axis=0), seen.max(axis=0)
        # An infinite prediction is a broken learner, which the caller reports.
        return lambda table: table if np.isinf(table).any() else table.clip(low, high)

    def information(self) -> Floats:
        """Weights scaled to sum to the effective number of independent people."""
        by_cluster = np.bincount(self.cluster, self.weight / np.sqrt(self.count))
        return self.weight * (self.weight.sum() / (by_cluster @ by_cluster))

    def shares(self) -> Floats:
        """The (K,) mean response of each arm, weighted to stand for the whole population."""
        weight = self.weight / self.propensity
        totals = np.bincount(self.arm, weight, self.n_arms)[self.cell_arm]
        return weight @ self.response / np.where(totals > 0, totals, 1.0)

    def scaling(self) -> tuple[Floats, Floats]:
        """Each covariate's weighted mean, and one over its standard deviation (0 if constant)."""
        share = self.weight / self.weight.sum()
        mean = share @ self.exog
        variance = np.zeros_like(mean)
        for start in range(0, len(share), 8192):  # in chunks, to avoid a copy of the matrix
            rows = slice(start, start + 8192)
            variance += share[rows] @ (self.exog[rows] - mean) ** 2
        spread = np.sqrt(variance)
        varies = spread > 1e-12 * np.abs(mean)
        return mean, np.divide(1.0, spread, out=np.zeros_like(mean), where=varies)


#: From (n, p) covariates to (n, K) predictions for the cells of every arm.
Predictor = Callable[[Floats], Floats]
Learner = Callable[[Training], Predictor]


def on_grid(values: Floats, size: Floats | float = 1.0) -> Floats:
    """The nearest multiples of a power of two that is about a billionth of `size`.

    Trees and bins compare exactly, so rounding error would part equal values, and choose among
    equally good splits. Whole numbers stay as they are.
    """
    step = np.ldexp(1.0, np.frexp(TIED * size)[1])
    return np.round(values / step) * step


def within(train: Training, predict: Predictor) -> Predictor:
    """The predictor, with covariates and predictions held to the ranges of the training set.

    Holding the covariates is not enough: a wild value in one arm widens the range for the others,
    and a row can be within every range and yet far from the data.
    """
    low, high, held = train.exog.min(axis=0), train.exog.max(axis=0), train.limiter()
    return lambda exog: held(predict(exog.clip(low, high)))


def pooled(train: Training) -> Predictor:
    """The learner that ignores the covariates."""
    shares = train.shares()
    return lambda exog: np.tile(shares, (len(exog), 1))


def by_arm(train: Training, fit: Learner) -> Predictor:
    """Fit each arm apart. `fit` sees one arm, with only the cells that occur in it."""
    parts = []
    for arm in range(train.n_arms):
        own = train if train.n_arms == 1 else train.take(train.arm == arm)
        cells = np.flatnonzero(train.cell_arm == arm)
        if train.categorical:
            cells = cells[own.response[:, cells].any(axis=0)]
        own = replace(
            own,
            arm=np.zeros_like(own.arm),
            response=own.response[:, cells],
            cell_arm=np.zeros_like(cells),
            types=None,
            order=own.order and own.order.take(cells),
        )
        parts.append((cells, fit(own) if np.ptp(own.response, axis=0).any() else pooled(own)))

    def predict(exog: Floats) -> Floats:
        predicted = np.zeros((len(exog), len(train.cell_arm)))
        for cells, part in parts:
            predicted[:, cells] = part(exog)
        return predicted

    return predict
