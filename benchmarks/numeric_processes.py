"""Simulated experiments with a numeric outcome, whose sharp bounds are known.

Each gives every row's quantile function in both arms, and its chances of selection. One process
therefore poses a Lee problem and the problem of the share helped.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtri

from benchmarks.processes import normal_covariates
from clpmodels import CLP, Design
from clpmodels._typing import Floats

ROWS, COVARIATES = 4000, 10
#: The ranks at which each row's law is tabulated.
RANKS = (np.arange(400) + 0.5) / 400

#: From an arm and ranks, (n, 1) or (ranks,), to each row's outcomes at those ranks.
Quantile = Callable[[int, Floats], Floats]


@dataclass(frozen=True)
class Population:
    """n rows of covariates, with their outcomes' laws and their (n, 2) chances of selection."""

    x: Floats
    quantile: Quantile
    selection: Floats

    def sample(self, rng: np.random.Generator, target: str) -> pd.DataFrame:
        """An experiment for "lee", in which some outcomes are unseen, or for "helped"."""
        n = len(self.x)
        z, ranks = rng.integers(2, size=n), rng.random((n, 1))
        y = np.where(z, self.quantile(1, ranks)[:, 0], self.quantile(0, ranks)[:, 0])
        data = pd.DataFrame(self.x).add_prefix("x").assign(z=z, y=y)
        if target == "lee":
            seen = rng.random(n) < self.selection[np.arange(n), z]
            data = data.assign(s=seen.astype(int), y=np.where(seen, y, np.nan))
        return data

    def sharp(self, target: str, pooled: bool = False) -> Floats:
        """The sharp bounds for these rows, with or without their covariates."""
        laws, rates = [self.quantile(z, RANKS) for z in (0, 1)], self.selection
        if pooled:
            weights = rates if target == "lee" else np.ones_like(rates)
            laws = [_mixture(law, weight) for law, weight in zip(laws, weights.T, strict=True)]
            rates = rates.mean(axis=0, keepdims=True)
        return _trimming(laws, rates) if target == "lee" else _makarov(laws)


def model(data: pd.DataFrame, target: str, lee: Design | None = None) -> CLP:
    formula = "y ~ " + " + ".join(data.filter(regex="^x"))
    if target == "lee":
        design = "lee" if lee is None else lee
        return CLP.from_formula(formula, data, treatment="z", selection="s", design=design)
    return CLP.from_formula(formula, data, treatment="z", design="frechet_hoeffding")


def _mixture(law: Floats, weight: Floats) -> Floats:
    ranks = (np.arange(20_000) + 0.5) / 20_000
    weights = np.repeat(weight, law.shape[1])
    return np.quantile(law.ravel(), ranks, weights=weights, method="inverted_cdf")[None]


def _trimming(laws: list[Floats], rates: Floats) -> Floats:
    points = laws[1].shape[1]
    kept = np.clip(points * rates[:, :1] / rates[:, 1:] - np.arange(points), 0, 1)
    ends = [rates[:, 1] @ np.mean(part * laws[1], axis=1) for part in (kept, kept[:, ::-1])]
    return (np.array(ends) - rates[:, 0] @ laws[0].mean(axis=1)) / rates[:, 0].sum()


def _makarov(laws: list[Floats]) -> Floats:
    """Bounds on P(Y1 > Y0): the greatest F0(c) - F1(c), and one plus the least F0(c-) - F1(c)."""
    ends = []
    for y0, y1 in zip(*laws, strict=True):
        lower = np.searchsorted(y0, y0, "right") - np.searchsorted(y1, y0, "right")
        upper = np.searchsorted(y0, y1, "left") - np.searchsorted(y1, y1, "right")
        ends.append([max(lower.max(), 0), len(y0) + min(upper.min(), 0)])
    return np.mean(ends, axis=0) / laws[0].shape[1]


def _selection(index: Floats, push: Floats | float) -> Floats:
    return expit(np.hstack([index, index + push]))


def _columns(x: Floats) -> list[Floats]:
    return list(x.T[:, :, None])


def visits(rng: np.random.Generator, n: int = ROWS) -> Population:
    """Heaped, overdispersed hours, from skewed and discrete covariates, with steps and a ceiling.

    This process is a check on the others: no learner may be tuned on it.
    """
    past = rng.gamma(1.5, 1.0, n) * (rng.random(n) < 0.75)
    x = np.column_stack(
        [
            past,
            rng.integers(18, 66, n),
            rng.poisson(1.2, n),
            rng.random((n, 4)) < 0.4,
            rng.random((n, 3)),
        ]
    )
    c = _columns(x)
    level = 2 + 0.6 * np.sqrt(c[0]) - ((c[1] - 45) / 25) ** 2 + 0.4 * c[3] + 0.4 * (c[7] > 0.6)
    effect = 0.35 - 0.5 * c[4] + 0.15 * np.minimum(c[2], 2)

    def quantile(z: int, u: Floats) -> Floats:
        hours = np.exp(level + z * effect) * stats.gamma.ppf(u, 6) / 6
        return np.minimum(np.where(hours > 30, 5 * np.round(hours / 5), np.round(hours, 1)), 80)

    return Population(x, quantile, _selection(0.5 * np.log1p(c[0]) - 0.5 * c[5], 0.5 + 0.6 * c[3]))


def linear(rng: np.random.Generator, n: int = ROWS) -> Population:
    """A normal outcome, linear in all the covariates, with an effect that varies with one."""
    x = normal_covariates(rng, n, COVARIATES)
    c, level = _columns(x), x @ (0.8 * (-0.75) ** np.arange(COVARIATES))[:, None] + x[:, [1]]

    def quantile(z: int, u: Floats) -> Floats:
        return level + z * (0.4 + 0.5 * c[2]) + 0.8 * ndtri(u)

    return Population(x, quantile, _selection(0.3 + 0.5 * c[0] - 0.4 * c[4], 0.8))


def skewed(rng: np.random.Generator, n: int = ROWS) -> Population:
    """A wage with a long tail: its logarithm is concave in one covariate, with t errors."""
    x = normal_covariates(rng, n, COVARIATES)
    c = _columns(x)
    level = 2 + 0.5 * c[0] + 0.35 * c[3] - 0.12 * c[3] ** 2 - 0.25 * c[6]

    def quantile(z: int, u: Floats) -> Floats:
        return np.exp(level + z * (0.15 + 0.2 * c[1]) + 0.35 * stats.t.ppf(u, 12))

    return Population(x, quantile, _selection(0.2 + 0.5 * c[0] - 0.5 * c[4], 0.9))


def zero_inflated(rng: np.random.Generator, n: int = ROWS) -> Population:
    """Earnings, two in five of them zero. Other covariates move the zeros than the amounts."""
    x = normal_covariates(rng, n, COVARIATES)
    c = _columns(x)

    def quantile(z: int, u: Floats) -> Floats:
        zero = expit(-0.3 - 1.2 * c[0] + 0.7 * c[5] - 0.4 * z)
        rank = np.clip((u - zero) / (1 - zero), 1e-9, 1)
        level = 9 + 0.3 * c[0] + 0.6 * c[2] + z * (0.1 + 0.3 * c[7])
        return np.where(u > zero, np.exp(level + 0.5 * ndtri(rank)), 0.0)

    return Population(x, quantile, _selection(0.5 + 0.4 * c[0] + 0.4 * c[8], 0.8))


def heteroskedastic(rng: np.random.Generator, n: int = ROWS) -> Population:
    """A logistic outcome whose spread varies sixfold, and differently in the two arms."""
    x = normal_covariates(rng, n, COVARIATES)
    c = _columns(x)

    def quantile(z: int, u: Floats) -> Floats:
        spread = 0.45 * np.exp(0.45 * c[1] + 0.3 * z * c[5])
        return c[0] - 0.6 * c[3] + 0.5 * z + spread * stats.logistic.ppf(u)

    return Population(
        x, quantile, _selection(0.4 - 0.5 * c[1] + 0.3 * c[7], 0.9 + 0.3 * np.tanh(c[2]))
    )


def interacting(rng: np.random.Generator, n: int = ROWS) -> Population:
    """A mean of products and a wave, with an effect that is itself a product."""
    x = normal_covariates(rng, n, COVARIATES)
    c = _columns(x)
    level = 0.8 * c[0] * c[4] + np.sin(1.5 * c[2]) + 0.5 * c[0] + 0.6 * c[6] * (c[8] > 0)

    def quantile(z: int, u: Floats) -> Floats:
        return level + z * (0.4 + 0.5 * c[0] * c[6]) + 0.7 * ndtri(u)

    return Population(x, quantile, _selection(0.3 + 0.4 * c[0] * c[2] + 0.4 * c[5], 0.9))


PROCESSES: dict[str, Callable[..., Population]] = {
    "linear": linear,
    "skewed": skewed,
    "zero-inflated": zero_inflated,
    "heteroskedastic": heteroskedastic,
    "interacting": interacting,
    "visits": visits,
}
