"""An index: how far a number is expected to lie from its level's mean, given the covariates.

A level is a part of the sample with a mean of its own, such as the selected in one arm.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.learners.ranges import held
from clpmodels.learners.training import Learner, Predictor, Training

#: Held-out data may stretch an index this much, as penalised learners and forests shrink too far.
MOST_STRETCH = 1.5
#: With fewer units than this a level gets no regression of its own. Nor does it with fewer than
#: the second number, if the learner refuses it.
FEWEST, AMPLE = 6, 30


@dataclass(frozen=True)
class Task:
    """A regression over r entries, each a part of one unit, in L levels.

    Attributes
    ----------
    unit, level : (r,)
    y : (r,)
        With mean zero in each level.
    weight : (r,)
    """

    unit: Ints
    level: Ints
    y: Floats
    weight: Floats

    @classmethod
    def of(cls, unit: Ints, level: Ints, y: Floats, weight: Floats) -> "Task":
        """Merge the entries of each unit and level, and centre them."""
        levels = level.max() + 1
        y = y - (np.bincount(level, weight * y) / np.bincount(level, weight))[level]
        keys, entry = np.unique(unit * levels + level, return_inverse=True)
        total = np.bincount(entry, weight).astype(float)
        return cls(keys // levels, keys % levels, np.bincount(entry, weight * y) / total, total)

    @property
    def shares(self) -> Floats:
        """The (L,) share of the weight in each level."""
        return np.bincount(self.level, self.weight) / self.weight.sum()


@dataclass(frozen=True)
class Index:
    """A fitted index at each of L levels: for any covariates, and (m, L) for the held-out units."""

    predict: Predictor
    held_out: Floats


#: Fits an index to a task. It was made for one training set and its inner folds.
Regress = Callable[[Task], Index]


def by_learner(learner: Learner, units: Training, fold: Ints, task: Task) -> Index:
    """The index of any learner of numbers, which sees each level as an arm."""
    levels = len(task.shares)
    data = replace(
        units.take(task.unit),
        arm=task.level,
        response=(task.level[:, None] == np.arange(levels)) * task.y[:, None],
        weight=task.weight,
        cell_arm=np.arange(levels),
        categorical=False,
        types=None,
        order=None,
        outcome=None,
    )
    held_out = np.zeros((len(fold), levels))
    for label in np.unique(fold):
        inside = fold == label
        held_out[inside] = _fitted(learner, data.take(~inside[task.unit]))(units.exog[inside])
    return Index(_fitted(learner, data), held_out)


def _fitted(learner: Learner, data: Training) -> Predictor:
    """A user's learner may need a positive response, or more units than a small level has."""
    sizes = np.bincount(data.arm, minlength=data.n_arms)
    with suppress(ValueError):
        return _on_levels(learner, data, sizes >= FEWEST)
    raised = data.response + data.own_cells() * (np.ptp(data.response) - data.response.min())
    data = replace(data, response=raised)
    with suppress(ValueError):
        return _on_levels(learner, data, sizes >= FEWEST)
    return _on_levels(learner, data, sizes >= AMPLE)


def _on_levels(learner: Learner, data: Training, chosen: Bools) -> Predictor:
    """The learner on the chosen levels, less its mean prediction in each."""
    levels, large = data.n_arms, np.flatnonzero(chosen)
    if not len(large):
        return lambda exog: np.zeros((len(exog), levels))
    data = data.take(np.isin(data.arm, large))
    data = replace(
        data,
        arm=np.searchsorted(large, data.arm),
        response=data.response[:, large],
        cell_arm=np.arange(len(large)),
    )
    fitted = learner(data)
    fitted(data.exog[:1])  # some refuse a small sample only now
    # A fold's intercept is tied to the outcomes that it left out, and would count against it.
    mean = data.weight @ data.response / np.bincount(data.arm, data.weight)

    def predict(exog: Floats) -> Floats:
        index = np.zeros((len(exog), levels))
        index[:, large] = held(data, fitted(exog)) - mean
        return index

    return predict


def checked(index: Index, task: Task, units: Training) -> Index:
    """The index as far as the held-out entries bear it out, and within their range.

    What the levels share and how they differ are weighed apart. The differences are the noisier,
    and they steer the duals most.
    """
    shares, own = task.shares, (task.unit, task.level)
    common = index.held_out @ shares
    parts = np.column_stack([common[task.unit], index.held_out[own] - common[task.unit]])
    for part in parts.T:
        part -= (np.bincount(task.level, task.weight * part) / task.weight.sum() / shares)[
            task.level
        ]
    stretch, left = np.zeros(2), task.y
    for j, part in enumerate(parts.T):
        size = task.weight @ part**2
        if size > 1e-12 * (task.weight @ task.y**2):
            slope = task.weight @ (part * left) / size
            scores = task.weight * part * (left - slope * part) / np.sqrt(units.count[task.unit])
            noise = np.sum(np.bincount(units.cluster[task.unit], scores) ** 2) / size**2
            stretch[j] = np.clip(slope, 0, MOST_STRETCH) * slope**2 / (slope**2 + noise + 1e-300)
            left = left - stretch[j] * part
    mixing = stretch[1] * np.eye(len(shares)) + (stretch[0] - stretch[1]) * shares[:, None]
    held_out = index.held_out @ mixing
    low, high = held_out.min(axis=0), held_out.max(axis=0)
    if not stretch.any():
        return Index(lambda exog: np.zeros((len(exog), len(shares))), held_out)
    return Index(lambda exog: np.clip(index.predict(exog) @ mixing, low, high), held_out)
