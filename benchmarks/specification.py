"""The size and power of the specification test: python -m benchmarks.specification."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.common import arguments, chosen, header, row, simulate, with_error
from benchmarks.processes import (
    PEOPLE,
    Draw,
    Process,
    binary,
    experiment,
    normal_covariates,
    ordered,
)
from clpmodels import designs
from clpmodels._typing import Floats, Ints

_TWELVE = np.full(24, 30)
_UNEQUAL = np.ceil(np.random.default_rng(1).lognormal(2.0, 1.6, 80)).astype(int)
_NO_HARM = designs.frechet_hoeffding([0, 1], "increasing")


def no_effect(rng: np.random.Generator, n: int) -> Draw:
    """Four outcomes that the treatment leaves alone, so that many vertices tie."""
    x = normal_covariates(rng, n, 3)
    by_arm = [ordered(np.zeros(n), [-0.7, 0.0, 0.7])] * 2
    data, names, _ = experiment(rng, x, by_arm)
    design = designs.frechet_hoeffding(range(4), "increasing")
    return Draw(data, names, design, ["harmed"], np.hstack(by_arm))


def fixed_arms(
    rng: np.random.Generator, n: int, sizes: tuple[int, int], rates: tuple[float, float]
) -> Draw:
    """Arms of given sizes, whatever `n` is, and a covariate that is noise."""
    z = np.repeat([0, 1], sizes)
    y = (rng.random(len(z)) < np.take(rates, z)).astype(int)
    data = pd.DataFrame({"z": z, "y": y, "x0": rng.standard_normal(len(z))})
    shares = np.hstack([binary(np.full(len(z), rate)) for rate in rates])
    return Draw(data, ["x0"], _NO_HARM, ["ate"], shares)


def few_clusters(rng: np.random.Generator, n: int, sizes: Ints) -> Draw:
    """Half the clusters are treated, to no effect. Each has its own Beta(3, 3) rate."""
    draw = fixed_arms(rng, n, (int(sizes.sum()), 0), (0.5, 0.5))
    group = np.repeat(np.arange(len(sizes)), sizes)
    z = rng.permutation(np.arange(len(sizes)) % 2)[group]
    y = (rng.random(len(group)) < rng.beta(3, 3, len(sizes))[group]).astype(int)
    data = draw.data.assign(z=z, y=y, group=group)
    return replace(draw, data=data, roles={"treatment": "z", "groups": "group"})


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
    "size: three boundaries": no_effect,
    "size: rare events": partial(fixed_arms, sizes=(3000, 150), rates=(0.01, 0.012)),
    "size: rare events, boundary": partial(fixed_arms, sizes=(3000, 300), rates=(0.01, 0.01)),
    "size: 12 clusters an arm": partial(few_clusters, sizes=_TWELVE),
    "size: 80 clusters, 16 effective": partial(few_clusters, sizes=_UNEQUAL),
    "power: effect of -0.05": partial(monotone, effect=lambda x: 0 * x - 0.05),
    "power: -0.1 for half, +0.2 for half": partial(
        monotone, effect=lambda x: 0.05 + 0.15 * np.sign(x)
    ),
}


def _rejections(process: Process, rng: np.random.Generator) -> list[bool]:
    res = process(rng, PEOPLE).model().fit("ols", targets="ate", random_state=rng)
    return [r.spec_test().pvalue < 0.05 for r in (res, res.pooled)]


def main() -> None:
    args = arguments(__doc__, ["rejections"])
    header("Rejections by spec_test at 5%, in per cent", "Case", "Cross-fitted", "Pooled")
    for name, process in chosen(SPECIFICATION, args).items():
        rejected = 100 * simulate(partial(_rejections, process), name, 2000, args)
        row(name, *(with_error(column, 1) for column in rejected.T))


if __name__ == "__main__":
    main()
