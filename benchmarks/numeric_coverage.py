"""Coverage with numeric outcomes: python -m benchmarks.numeric_coverage [ends] [band] [real].

The last part needs the files of `benchmarks.real`.
"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from benchmarks import real
from benchmarks.common import arguments, chosen, header, row, simulate, with_error
from benchmarks.numeric_processes import RANKS, Population, linear, model, zero_inflated
from benchmarks.processes import normal_covariates
from benchmarks.trials import Trial
from clpmodels import designs
from clpmodels._typing import Floats

ROWS, POPULATION = 600, 20_000
Process = Callable[[np.random.Generator, int], Population]


def _weak(
    rng: np.random.Generator,
    n: int,
    effect: float = 0.4,
    rates: tuple[float, float] = (0.6, 0.75),
    step: float = 0.0,
) -> Population:
    """One of five covariates explains a tenth of a skewed outcome, as real ones often do."""
    x = normal_covariates(rng, n, 5)

    def quantile(z: int, u: Floats) -> Floats:
        y = 4 * np.exp((0.33 * x[:, :1] + z * effect + (1 + z * effect) * ndtri(u)) / 3)
        return np.round(y / step) * step if step else y

    return Population(x, quantile, np.tile(rates, (n, 1)))


CASES: dict[str, Process] = {
    "strong covariates": linear,
    "weak covariates": _weak,
    "no effect": partial(_weak, effect=0.0, rates=(0.7, 0.7)),
    "equal rates": partial(_weak, rates=(0.7, 0.7)),
    "heavy ties": partial(_weak, step=1.0),
    "two in five zero": zero_inflated,
}


def _median_effect(people: Population, pooled: bool) -> Floats:
    """The sharp bounds on the always-selected's difference in medians."""
    laws, (s0, s1) = [people.quantile(z, RANKS) for z in (0, 1)], people.selection.T

    def median(z: int, kept: Callable[[Floats, Floats, Floats], Floats]) -> float:
        values = np.unique(laws[z])
        low, high = -1, len(values) - 1
        while high - low > 1:
            middle = (low + high) // 2
            parts = (s0, s1)[z] * np.mean(laws[z] <= values[middle], axis=1), s0, s1
            mass = kept(*(map(np.mean, parts) if pooled else parts))
            low, high = (low, middle) if np.mean(mass) >= s0.mean() / 2 else (middle, high)
        return float(values[high])

    least = median(1, lambda below, s0, s1: np.minimum(below, s0))
    most = median(1, lambda below, s0, s1: np.maximum(below - s1 + s0, 0))
    return np.array([least, most]) - median(0, lambda below, s0, s1: below)


def _intervals(
    process: Process, target: str, args: argparse.Namespace, rng: np.random.Generator
) -> list[Floats]:
    data = process(rng, args.rows).sample(rng, "helped" if target == "helped" else "lee")
    posed = model(data, "helped" if target == "helped" else "lee", designs.lee(quantiles=[0.5]))
    res = posed.fit(args.stage, targets=target, repeats=args.repeats, random_state=rng)
    return [each.conf_int().to_numpy()[0] for each in (res, res.pooled)]


def _covered(intervals: Floats, value: Floats | float) -> Floats:
    return 100.0 * ((intervals[..., 0] <= value + 1e-9) & (value - 1e-9 <= intervals[..., 1]))


def ends(args: argparse.Namespace) -> None:
    columns = [f"{fit} {end}" for fit in (args.stage, "Pooled") for end in ("lower", "upper")]
    header(f"Coverage of the sharp ends, {args.rows:,} rows", "Case", "Target", *columns)
    for name, process in chosen(CASES, args).items():
        people = process(np.random.default_rng(0), POPULATION)
        truths = {
            "ate": partial(people.sharp, "lee"),
            "helped": partial(people.sharp, "helped"),
            "qte[0.5]": partial(_median_effect, people),
        }
        for target in args.targets:
            if (name, target) != ("equal rates", "helped"):
                found = simulate(partial(_intervals, process, target, args), name, 1000, args)
                cells = [
                    with_error(_covered(found[:, i], end), 1)
                    for i, pooled in enumerate((False, True))
                    for end in truths[target](pooled)
                ]
                row(name, target, *cells)


def _shifted(people: Population, by: float) -> Population:
    return replace(people, quantile=lambda z, u: people.quantile(z, u) - z * by)


def band(args: argparse.Namespace) -> None:
    header("Coverage of both sharp ends at nine values at once", "Case", args.stage, "Pooled")
    values = np.arange(-4, 5)

    def bands(process: Process, rng: np.random.Generator) -> list[Floats]:
        posed = model(process(rng, args.rows).sample(rng, "helped"), "helped")
        res = posed.fit(args.stage, targets="helped", repeats=args.repeats, random_state=rng)
        return [each.effect_distribution(values).to_numpy()[:, 2:] for each in (res, res.pooled)]

    for name, process in chosen(CASES, args).items():
        if name in ("weak covariates", "no effect", "heavy ties"):
            people = process(np.random.default_rng(0), POPULATION // 4)
            found, cells = simulate(partial(bands, process), name, 500, args), []
            for i, pooled in enumerate((False, True)):
                truth = 1 - np.array([_shifted(people, v).sharp("helped", pooled) for v in values])
                held = np.minimum(*(_covered(found[:, i], end) for end in truth.T))
                cells.append(with_error(held.min(axis=1), 1))
            row(name, *cells)


def _rerandomized(trial: Trial, args: argparse.Namespace, rng: np.random.Generator) -> list[Floats]:
    data = trial.data.sample(min(len(trial.data), 2 * args.rows), random_state=rng)
    posed = trial.with_data(data.assign(z=rng.permutation(data["z"]))).model()
    res = posed.fit(args.stage, targets=trial.target, repeats=args.repeats, random_state=rng)
    return [each.conf_int().to_numpy()[0] for each in (res, res.pooled)]


def rerandomized(args: argparse.Namespace) -> None:
    """With the arms dealt anew, nobody's outcome or selection moves, and every target is zero."""
    header("Coverage of zero on re-randomized trials", "Case", args.stage, "Pooled")
    for name, trial in real.trials(args):
        if trial.data["y"].nunique() > 2:
            found = simulate(partial(_rerandomized, trial, args), name, 500, args)
            row(name, *(with_error(covered, 1) for covered in _covered(found, 0.0).T))


def _options(parser: argparse.ArgumentParser) -> None:
    real.data_option(parser)
    parser.add_argument("--stage", default="auto", help="the first stage")
    parser.add_argument("--rows", type=int, default=ROWS)
    parser.add_argument("--repeats", type=int, help="by default, as in fit()")
    parser.add_argument("--targets", nargs="*", default=["ate", "helped", "qte[0.5]"])


if __name__ == "__main__":
    parts = {"ends": ends, "band": band, "real": rerandomized}
    options = arguments(__doc__, list(parts), _options)
    for part in options.parts:
        parts[part](options)
