"""A law as a product: the branch, whether the outcome is seen, an atom, and then its value."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.learners.law.index import Regress, by_learner
from clpmodels.learners.law.parts import Entries, Reader, chance, location_scale
from clpmodels.learners.selection import INNER_FOLDS
from clpmodels.learners.training import Learner, Predictor, Training
from clpmodels.outcomes.order import Order

#: A value gets a model of its own if it holds this share of the outcomes, and this many times the
#: mean share of the others, as zero earnings do.
ATOM_SHARE, ATOM_RATIO = 0.08, 4.0


class Law:
    """Predicts the (n, K) shares of the cells of a training set that has an `order`."""

    def __init__(self, regression: Callable[[Training, Ints], Regress], train: Training) -> None:
        units, fold = train.split(INNER_FOLDS)
        order = units.order
        assert order is not None, "only an ordered outcome has a law"
        regress = regression(units, fold)
        self._unit, self._cell = np.nonzero(units.response)
        self._weight = units.weight[self._unit] * units.response[self._unit, self._cell]
        self._mass = self._weight / units.propensity[self._unit]
        shares = units.shares()
        self._used, self._units = shares > 0, len(fold)
        self._chances: list[tuple[Callable[[Reader], Floats], Ints, Bools]] = []
        group = units.cell_arm
        for yes in _questions(order, shares):
            sides = [np.isin(group, group[self._used & side]) for side in (yes, ~yes)]
            level = _levels(group, sides[0] & sides[1])
            if level.max() >= 0:
                entries = self._entries(level)
                fitted = chance(entries, yes[entries.cell] * 1.0, regress, units)
                self._chances.append((fitted, level, yes))
            group = np.unique(2 * group + yes, return_inverse=True)[1]
        open_ = np.bincount(group, self._used)[group] > 1
        # A level may take any value that some level shows.
        level = _levels(group, open_ & np.isin(order.value, order.value[open_ & self._used]))
        self._used |= level >= 0
        rising = np.argsort(order.value, kind="stable")
        self._cells = [rising[level[rising] == g] for g in range(level.max() + 1)]
        if self._cells:
            value = np.nan_to_num(order.value)
            self._values = location_scale(self._entries(level), value, self._cells, regress, units)

    def __call__(self, exog: Floats) -> Floats:
        return self._shares(lambda index: index.predict(exog), len(exog))

    def held_out(self) -> Floats:
        """The shares of the units of ``train.split(INNER_FOLDS)``, from held-out indices."""
        return self._shares(lambda index: index.held_out, self._units)

    def _shares(self, read: Reader, rows: int) -> Floats:
        shares = np.tile(self._used * 1.0, (rows, 1))
        if self._cells:
            for cells, within in zip(self._cells, self._values(read), strict=True):
                shares[:, cells] = within
        for fitted, level, yes in self._chances:
            chances = fitted(read)
            table = np.hstack([1 - chances, chances, np.ones((rows, 1))])
            shares *= table[:, np.where(level < 0, -1, level + yes * chances.shape[1])]
        return shares

    def _entries(self, level: Ints) -> Entries:
        kept = level[self._cell] >= 0
        cell = self._cell[kept]
        return Entries(self._unit[kept], cell, level[cell], self._weight[kept], self._mass[kept])


def _levels(group: Ints, open_: Bools) -> Ints:
    """Each cell's position among the open groups, or -1."""
    return np.where(open_, np.searchsorted(np.unique(group[open_]), group), -1)


def _questions(order: Order, shares: Floats) -> Iterator[Bools]:
    """The (K,) answers to the questions that come before the value."""
    for branch in np.unique(order.branch)[1:]:
        yield order.branch == branch
    seen = ~np.isnan(order.value)
    if not seen.all():
        yield seen
    values, code = np.unique(order.value[seen & (shares > 0)], return_inverse=True)
    if len(values) > 1:
        total = np.bincount(code, shares[seen & (shares > 0)]) / shares[seen].sum()
        rest = (1 - total) / (len(values) - 1)
        for end in (0, -1):
            if len(values) > 4 and total[end] > max(ATOM_SHARE, ATOM_RATIO * rest[end]):
                yield order.value == values[end]


def through_law(regression: Learner, train: Training) -> Predictor:
    """The law whose chances, mean and spread are fitted by a learner of numbers."""
    return Law(lambda units, fold: partial(by_learner, regression, units, fold), train)
