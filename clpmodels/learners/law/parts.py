"""The two kinds of factor in a law: the chance of a yes or a no, and a location and a scale.

Each is calibrated so that its mean over a level's own units is the level's pooled law. An index of
zero therefore gives the pooled shares.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from clpmodels._typing import Floats, Ints
from clpmodels.learners.law.index import Index, Regress, Task, checked
from clpmodels.learners.law.margins import Margin, smoothed
from clpmodels.learners.training import Training

#: The normal scores at which the residuals' quantiles are kept.
_SCORES = np.linspace(-3.0, 3.0, 25)
#: The residuals' law is drawn toward a normal one with the weight of this many units.
NORMAL_PULL = 200.0
#: A spread is fitted from this many units up, and is held within this factor of the usual one.
SPREAD_UNITS, SPREAD_REACH = 200, 4.0
#: A level's units stand in this many groups when its thresholds are calibrated.
REPRESENTATIVES = 200
#: The most times that the outcome's scale is revised.
RESCALINGS = 3


@dataclass(frozen=True)
class Entries:
    """The r pairs of a unit and a cell that hold some weight, in L levels.

    Attributes
    ----------
    unit, cell, level : (r,)
    weight : (r,)
        As the regressions take it.
    mass : (r,)
        The weight over the propensity, as the pooled shares take it.
    """

    unit: Ints
    cell: Ints
    level: Ints
    weight: Floats
    mass: Floats

    def fit(self, regress: Regress, y: Floats, units: Training) -> Index:
        task = Task.of(self.unit, self.level, y, self.weight)
        return checked(regress(task), task, units)

    def mean(self, values: Floats) -> Floats:
        """The (L,) mean in each level."""
        return np.bincount(self.level, self.mass * values) / np.bincount(self.level, self.mass)

    def people(self, count: Floats) -> Floats:
        """The (L,) effective number of people, where each unit stands for `count`."""
        levels = self.level.max() + 1
        mass = np.bincount(self.unit * levels + self.level, self.mass, len(count) * levels)
        table = mass.reshape(-1, levels)
        return table.sum(axis=0) ** 2 / ((1 / count) @ table**2)

    def own(self, index: Index) -> Floats:
        return index.held_out[self.unit, self.level]


#: Evaluates an index, either at new covariates or for the held-out units.
Reader = Callable[[Index], Floats]


def chance(
    entries: Entries, yes: Floats, regress: Regress, units: Training
) -> Callable[[Reader], Floats]:
    """The (n, L) chance of a yes: a logit in the index of a linear probability model."""
    index = entries.fit(regress, yes, units)
    rate, own, level = entries.mean(yes), entries.own(index), entries.level
    share = np.bincount(level, entries.mass) / entries.mass.sum()
    # Fisher's discriminant gives the slope to start from. It is common to the levels, so that an
    # index that they share keeps their chances in order.
    variance = share @ (rate * (1 - rate))
    start = 1 / max(variance - share @ entries.mean(own**2), 0.2 * variance)
    slope, offset = start, logit(rate)
    for step in range(8 if own.any() else 0):
        fitted = expit(offset[level] + slope * own)
        curvature = fitted * (1 - fitted) + 1e-6
        offset = offset + np.clip(entries.mean(yes - fitted) / entries.mean(curvature), -1, 1)
        if step in (1, 3):
            # The slope moves by the gap to the linear model's fit, which keeps its shrinkage.
            centred = own - entries.mean(own)[level]
            gap = entries.mass @ (centred * (rate[level] + centred - fitted))
            slope += gap / (entries.mass @ (curvature * centred**2) + 1e-300)
            slope = np.clip(slope, start / 2, 2 * start)
    return lambda read: expit(offset + slope * read(index))


def location_scale(
    entries: Entries, value: Floats, cells: list[Ints], regress: Regress, units: Training
) -> Callable[[Reader], list[Floats]]:
    """For each level, the (n, cells) shares of its cells, which are in rising order of `value`.

    F(c | x) = G((θ_c − μ(x)) / σ(x)), where G is the law of the held-out residuals.
    """
    level = entries.level
    score, tied = _normal_scores(value[entries.cell], entries.mass)
    score, centre = _located(entries, score, tied, regress, units)
    residual = score - entries.own(centre)
    residual -= entries.mean(residual)[level]
    usual = np.sqrt(entries.mean(residual**2)) + 1e-6
    residual /= usual[level]
    # Ties flatten the scores, and part of each residual is then the rounding to a tied value.
    usual = np.sqrt(np.maximum(usual**2 - tied * (1 - tied), 0.3 * usual**2))
    spread = Index(lambda exog: np.zeros((len(exog), len(cells))), 0 * centre.held_out)
    if len(level) >= SPREAD_UNITS and max(map(len, cells)) > 3:
        size = np.abs(residual) + 0.3
        spread = entries.fit(regress, np.log(size) / np.mean(1 - 0.3 / size), units)

    def factor(index: Floats) -> Floats:
        return np.clip(np.exp(index), 1 / SPREAD_REACH, SPREAD_REACH)

    means, factors = entries.own(centre), factor(entries.own(spread))
    residual /= factors
    common = _quantiles(residual, entries.mass, np.std(residual) * _SCORES, NORMAL_PULL, tied)
    shapes, margins = [], []
    for g in range(len(cells)):
        own = level == g
        shape = usual[g] * _quantiles(
            residual[own], entries.mass[own], common, 5 * NORMAL_PULL, tied
        )
        shapes.append(shape)
        margins.append(_margin(shape, means[own], factors[own], entries.mass[own]))
    totals = np.bincount(entries.cell, entries.mass, len(value)).astype(float)
    below = [np.cumsum(totals[ordered])[:-1] / totals[ordered].sum() for ordered in cells]
    if means.any() or np.ptp(factors) > 0:
        shift = entries.mean(score - means)
        below = smoothed(totals, value, cells, margins, shift, entries.people(units.count))
    thresholds = [margin.quantile(p) for margin, p in zip(margins, below, strict=True)]

    def shares(read: Reader) -> list[Floats]:
        mean, scale = read(centre), factor(read(spread))
        return [
            np.diff(_cdf((theta - mean[:, [g]]) / scale[:, [g]], shape), prepend=0.0, append=1.0)
            for g, (theta, shape) in enumerate(zip(thresholds, shapes, strict=True))
        ]

    return shares


def _located(
    entries: Entries, normal: Floats, tied: float, regress: Regress, units: Training
) -> tuple[Floats, Index]:
    """The outcome on a scale where it is an index plus noise, and that index.

    The `normal` scores are that scale only if the index is normal too. If it is strong and skewed,
    they are mapped to the law of the index plus normal noise, and the index is fitted again.
    """
    score, centre = normal, entries.fit(regress, normal, units)
    for _ in range(RESCALINGS if tied < 0.02 else 0):
        means = entries.own(centre)
        means = means + entries.mean(score - means)[entries.level]
        left = np.average((score - means) ** 2, weights=entries.mass)
        if not 0 < left < 0.5:
            break
        margin = _margin(np.sqrt(left) * _SCORES, means, np.ones(len(means)), entries.mass)
        moved = margin.quantile(ndtr(normal))
        if np.cov(moved - score, aweights=entries.mass) < 0.015 * left:
            break
        score, centre = moved, entries.fit(regress, moved, units)
    return score, centre


def _normal_scores(y: Floats, mass: Floats) -> tuple[Floats, float]:
    """The mean of a standard normal over each value's ranks, and the variance that ties hide."""
    _, code = np.unique(y, return_inverse=True)
    share = np.bincount(code, mass) / mass.sum()
    edges = ndtri(np.clip(np.cumsum(share)[:-1], 1e-12, 1 - 1e-12))
    density = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
    scores = np.clip(-np.diff(density, prepend=0.0, append=0.0) / share, -4, 4)
    return scores[code], max(1 - float(share @ scores**2), 0.0)


def _quantiles(values: Floats, mass: Floats, prior: Floats, pull: float, tied: float) -> Floats:
    """Smooth, rising quantiles at `_SCORES`, drawn toward `prior` if the values are few or tied."""
    order = np.argsort(values)
    ranks = (np.cumsum(mass[order]) - mass[order] / 2) / mass.sum()
    gap = np.interp(ndtr(_SCORES), ranks, values[order]) - prior
    people = mass.sum() ** 2 / (mass @ mass)
    kernel = np.exp(-0.5 * ((_SCORES[:, None] - _SCORES) / (1.5 * people**-0.2)) ** 2)
    trust = people / (people + pull) * np.exp(-20 * tied)
    smooth = prior + trust * (kernel @ gap) / kernel.sum(axis=1)
    steps = np.maximum(np.diff(smooth, prepend=smooth[0]), 0.1 * np.diff(prior, prepend=prior[0]))
    return smooth[0] + np.cumsum(steps + 1e-9)


def _extended(shape: Floats) -> tuple[Floats, Floats]:
    """Quantiles and their normal scores, with straight tails."""
    low, high = shape[0] - 5 * (shape[4] - shape[0]), shape[-1] + 5 * (shape[-1] - shape[-5])
    return np.concatenate([[low], shape, [high]]), np.concatenate([[-8.0], _SCORES, [8.0]])


def _cdf(residual: Floats, shape: Floats) -> Floats:
    return ndtr(np.interp(residual, *_extended(shape)))


def _margin(shape: Floats, mean: Floats, scale: Floats, mass: Floats) -> Margin:
    """The units' mean of G((θ − μ) / σ)."""
    grid, scores = _extended(shape)
    if mean.any() or np.ptp(scale) > 0:
        if len(mean) > REPRESENTATIVES:
            mean, scale, mass = _grouped(mean, scale, mass)
        ends = np.quantile(mean, ndtr(scores)) * 0.7 + grid * np.quantile(
            scale, ndtr(np.abs(scores))
        )
        grid = np.sort(np.concatenate([ends, (ends[1:] + ends[:-1]) / 2]))
        average = mass @ _cdf((grid - mean[:, None]) / scale[:, None], shape) / mass.sum()
        scores = ndtri(np.clip(average, 1e-15, 1 - 1e-15))
    return Margin(grid, scores)


def _grouped(mean: Floats, scale: Floats, mass: Floats) -> tuple[Floats, Floats, Floats]:
    """Units merged on a grid of their means and scales."""
    rows, columns = (
        ((v - v.min()) * (steps - 1e-6) / (np.ptp(v) or 1.0)).astype(np.intp)
        for v, steps in ((mean, REPRESENTATIVES // 5), (np.log(scale), 5))
    )
    key = 5 * rows + columns
    total = np.bincount(key, mass).astype(float)
    used = total > 0
    mean, scale = (np.bincount(key, mass * v)[used] / total[used] for v in (mean, scale))
    return mean, scale, total[used]
