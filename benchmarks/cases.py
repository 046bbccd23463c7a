"""Experiments that are hard for confidence intervals, and for the specification test."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks import processes
from benchmarks.processes import Draw, Process, binary, experiment, normal_covariates, ordered
from clpmodels import Design, Target, designs
from clpmodels._typing import Floats, Ints

_BINARY = designs.frechet_hoeffding([0, 1]).with_targets(
    {"harmed, of successes": Target({(1, 0): 1}, per=lambda y0, y1: y0 == 1)}
)


def two_rates(
    rng: np.random.Generator,
    n: int,
    rates: tuple[float, float],
    target: str = "always",
    slope: float = 0.0,
    p: int = 3,
) -> Draw:
    """A binary outcome with given rates. One covariate may move both, and the others are noise."""
    x = normal_covariates(rng, n, p)
    by_arm = [binary(rate + slope * np.tanh(x[:, 0])) for rate in rates]
    data, names, _ = experiment(rng, x, by_arm)
    return Draw(data, names, _BINARY, [target], np.hstack(by_arm))


def no_effect(rng: np.random.Generator, n: int, monotone: str | None = None) -> Draw:
    """Four outcomes that the treatment leaves alone, so that many vertices tie."""
    x = normal_covariates(rng, n, 3)
    by_arm = [ordered(np.zeros(n), [-0.7, 0.0, 0.7])] * 2
    data, names, _ = experiment(rng, x, by_arm)
    design = designs.frechet_hoeffding(range(4), monotone)
    return Draw(data, names, design, ["harmed"], np.hstack(by_arm))


def clusters(rng: np.random.Generator, n: int) -> Draw:
    """Clusters of 1 to about 40 people share an arm, and half their members share an outcome."""
    draw = two_rates(rng, n, (0.6, 0.63))
    group = np.repeat(np.arange(n), rng.geometric(1 / 6, n))[:n]
    z = rng.integers(2, size=n)[group]
    chance = np.where(rng.random(n) < 0.5, rng.random(n)[group], rng.random(n))
    y = (chance < np.where(z == 1, 0.63, 0.6)).astype(int)
    data = draw.data.assign(z=z, y=y, group=group)
    return replace(draw, data=data, roles={"treatment": "z", "groups": "group"})


def weights(rng: np.random.Generator, n: int) -> Draw:
    """People are sampled by a covariate that moves the outcome, and weighted back."""
    draw = two_rates(rng, 4 * n, (0.6, 0.7), slope=0.2)
    chance = 0.05 + 0.4 * expit(1.5 * draw.data["x0"].to_numpy())
    kept = rng.random(4 * n) < chance
    data = draw.data[kept].assign(w=1 / chance[kept])
    return replace(
        draw, data=data, shares=draw.shares[kept], roles={"treatment": "z", "weights": "w"}
    )


def confounded(rng: np.random.Generator, n: int) -> Draw:
    """A covariate moves both the arm and the outcome."""
    x = normal_covariates(rng, n, 3)
    by_arm = [binary(rate + 0.2 * np.tanh(x[:, 0])) for rate in (0.7, 0.75)]
    data, names, _ = experiment(rng, x, by_arm, expit(0.8 * x[:, 0] - 0.4 * x[:, 1]))
    roles = {"treatment": "z", "propensity": "logit"}
    return Draw(data, names, _BINARY, ["always"], np.hstack(by_arm), roles=roles)


def curved(rng: np.random.Generator, n: int) -> Draw:
    """Rates that are far from linear in the covariates, with one vertex optimal throughout."""
    x = normal_covariates(rng, n, 3)
    base = 0.65 + 0.12 * np.sin(3 * x[:, 0]) * np.sign(x[:, 1])
    by_arm = [binary(base), binary(base + 0.15)]
    data, names, _ = experiment(rng, x, by_arm)
    return Draw(data, names, _BINARY, ["always"], np.hstack(by_arm))


def two_sided_selection(rng: np.random.Generator, n: int, employed: tuple[float, float]) -> Draw:
    """Lee without monotonicity, where the share of the always-selected is not identified."""
    x, design = normal_covariates(rng, n, 3), designs.lee(range(3), monotone=None)
    by_arm = [
        np.column_stack([ordered(np.full(n, 0.5 * z), [-1.4, 1.8]) * rate, np.full(n, 1 - rate)])
        for z, rate in enumerate(employed)
    ]
    return processes.selected(rng, x, by_arm, design)


def linear_bins(rng: np.random.Generator, n: int) -> Draw:
    """Lee with a uniform outcome, shared between five edges. The trimmed eighth is a tie."""
    x, knots = normal_covariates(rng, n, 3), np.array([1, 2, 2, 2, 1]) / 8
    design = designs.lee(bins=np.linspace(0, 1, 5).tolist(), binned="linear")
    by_arm = [np.tile([*rate * knots, 1 - rate], (n, 1)) for rate in (0.7, 0.8)]
    draw = processes.selected(rng, x, by_arm, design)
    return replace(draw, data=draw.data.assign(y=rng.random(n)))


COVERAGE: dict[str, Process] = {
    "clear margin": partial(two_rates, rates=(0.6, 0.85), slope=0.1),
    "exact tie": partial(two_rates, rates=(0.6, 0.6)),
    "exact tie, 28 covariates": partial(two_rates, rates=(0.6, 0.6), p=28),
    "many ties": no_effect,
    "near tie": partial(two_rates, rates=(0.6, 0.62)),
    "point-identified": partial(two_rates, rates=(0.4, 0.5), target="ate", slope=0.2),
    "rare source": partial(two_rates, rates=(0.02, 0.01), target="harmed, of successes"),
    "unequal clusters": clusters,
    "weights": weights,
    "estimated propensity": confounded,
    "wrong first stage": curved,
    "unidentified denominator": partial(two_sided_selection, employed=(0.8, 0.9)),
    "weak unidentified denominator": partial(two_sided_selection, employed=(0.55, 0.62)),
    "linear bins": linear_bins,
    "paper": processes.paper,
}


def equal_selection(rng: np.random.Generator, n: int, slope: float = 1.5) -> Draw:
    """Lee with four outcomes and equal selection rates. Every dual near the middle is sharp."""
    x = normal_covariates(rng, n, 3)
    by_arm = [0.7 * ordered(slope * x[:, 0] + 0.3 * z, [-1.2, 0.0, 1.2]) for z in (0, 1)]
    by_arm = [np.column_stack([seen, np.full(n, 0.3)]) for seen in by_arm]
    return processes.selected(rng, x, by_arm, designs.lee(range(4)))


#: Cases in which the default's own interval and the pooled ones are all sharp, and so compete.
CONTESTS: dict[str, Process] = {
    "no effect": partial(two_rates, rates=(0.6, 0.6)),
    "no effect, four outcomes": no_effect,
    "one sharp vertex, strong covariate": partial(two_rates, rates=(0.4, 0.6), slope=0.35),
    "equal selection": partial(equal_selection, slope=0.3),
    "equal selection, strong covariate": equal_selection,
}


def fixed_arms(
    rng: np.random.Generator,
    n: int,
    sizes: tuple[int, int],
    rates: tuple[float, float],
    target: str = "harmed",
    design: Design = _BINARY,
) -> Draw:
    """Arms of given sizes, whatever `n` is, and a covariate that is noise."""
    z = np.repeat([0, 1], sizes)
    y = (rng.random(len(z)) < np.take(rates, z)).astype(int)
    data = pd.DataFrame({"z": z, "y": y, "x0": rng.standard_normal(len(z))})
    shares = np.hstack([binary(np.full(len(z), rate)) for rate in rates])
    return Draw(data, ["x0"], design, [target], shares)


def heavy_weights(rng: np.random.Generator, n: int) -> Draw:
    """Lognormal(0, 2) weights, which leave 500 people an arm the worth of about 25."""
    draw = fixed_arms(rng, n, (500, 500), (0.2, 0.2), "always")
    data = draw.data.assign(w=rng.lognormal(0, 2, 1000))
    return replace(draw, data=data, roles={"treatment": "z", "weights": "w"})


def few_clusters(
    rng: np.random.Generator, n: int, sizes: Ints, target: str = "ate", design: Design = _BINARY
) -> Draw:
    """Half the clusters are treated, to no effect. Each has its own Beta(3, 3) rate."""
    draw = fixed_arms(rng, n, (int(sizes.sum()), 0), (0.5, 0.5), target, design)
    group = np.repeat(np.arange(len(sizes)), sizes)
    z = rng.permutation(np.arange(len(sizes)) % 2)[group]
    y = (rng.random(len(group)) < rng.beta(3, 3, len(sizes))[group]).astype(int)
    data = draw.data.assign(z=z, y=y, group=group)
    return replace(draw, data=data, roles={"treatment": "z", "groups": "group"})


_TWELVE = np.full(24, 30)
_UNEQUAL = np.ceil(np.random.default_rng(1).lognormal(2.0, 1.6, 80)).astype(int)
_NO_HARM = designs.frechet_hoeffding([0, 1], "increasing")

SMALL: dict[str, Process] = {
    "1.5 events expected": partial(fixed_arms, sizes=(500, 500), rates=(0.003, 0.3)),
    "3 events expected": partial(fixed_arms, sizes=(500, 500), rates=(0.006, 0.3)),
    "3 events an arm, tie": partial(
        fixed_arms, sizes=(500, 500), rates=(0.006, 0.006), target="always"
    ),
    "heavy weights": heavy_weights,
    "80 clusters, 16 effective": partial(few_clusters, sizes=_UNEQUAL),
    "12 clusters an arm": partial(few_clusters, sizes=_TWELVE),
    "12 clusters an arm, tie": partial(few_clusters, sizes=_TWELVE, target="always"),
}


def monotone(
    rng: np.random.Generator, n: int, effect: Callable[[Floats], Floats], p: int = 3
) -> Draw:
    """A design that assumes nobody is harmed, and an effect that depends on one covariate."""
    x = normal_covariates(rng, n, p)
    by_arm = [binary(np.full(n, 0.5)), binary(0.5 + effect(x[:, 0]))]
    data, names, _ = experiment(rng, x, by_arm)
    return Draw(data, names, _NO_HARM, ["ate"], np.hstack(by_arm))


SPECIFICATION: dict[str, Process] = {
    "size: inside": partial(monotone, effect=lambda x: 0 * x + 0.1),
    "size: boundary": partial(monotone, effect=lambda x: 0 * x),
    "size: boundary, 28 covariates": partial(monotone, effect=lambda x: 0 * x, p=28),
    "size: three boundaries": partial(no_effect, monotone="increasing"),
    "size: rare events": partial(
        fixed_arms, sizes=(3000, 150), rates=(0.01, 0.012), design=_NO_HARM
    ),
    "size: rare events, boundary": partial(
        fixed_arms, sizes=(3000, 300), rates=(0.01, 0.01), design=_NO_HARM
    ),
    "size: 12 clusters an arm": partial(few_clusters, sizes=_TWELVE, design=_NO_HARM),
    "size: 80 clusters, 16 effective": partial(few_clusters, sizes=_UNEQUAL, design=_NO_HARM),
    "power: effect of -0.05": partial(monotone, effect=lambda x: 0 * x - 0.05),
    "power: -0.1 for half, +0.2 for half": partial(
        monotone, effect=lambda x: 0.05 + 0.15 * np.sign(x)
    ),
}
