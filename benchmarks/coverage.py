"""Coverage: python -m benchmarks.coverage [grid] [small] [auto] [contests] [spec]."""

import argparse
from functools import partial
from typing import Any

import numpy as np

from benchmarks.cases import CONTESTS, COVERAGE, SMALL, SPECIFICATION
from benchmarks.common import arguments, chosen, header, row, simulate, with_error
from benchmarks.processes import PEOPLE, Process
from clpmodels import CLP
from clpmodels._typing import Floats

POPULATION = 1_000_000
SLOW = ("unidentified denominator", "weak unidentified denominator", "paper")
METHODS = ("auto", "stoye")


def population_bounds(process: Process) -> tuple[Floats, Floats]:
    """The (targets, 2) sharp bounds and pooled bounds, from the true b(x) of a very large draw."""
    draw = process(np.random.default_rng(0), POPULATION)
    weights = draw.data[draw.roles["weights"]].to_numpy() if "weights" in draw.roles else None
    model = CLP.from_signals(draw.shares, design=draw.design, weights=weights)
    res = model.fit(draw.shares, targets=draw.targets)
    return res.bounds.to_numpy(), res.pooled.bounds.to_numpy()


def _intervals(
    process: Process, people: int, settings: dict[str, Any], rng: np.random.Generator
) -> list[Any]:
    draw = process(rng, people)
    res = draw.model().fit(targets=draw.targets, random_state=rng, **settings)
    return [[r.conf_int(method=method).to_numpy() for method in METHODS] for r in (res, res.pooled)]


def _cells(intervals: Floats, truth: Floats) -> list[str]:
    """The worst coverage of any end by each method, and the default's length over Stoye's."""
    low, high = intervals[..., :1], intervals[..., 1:]
    covered = 100.0 * ((low <= truth + 1e-9) & (truth - 1e-9 <= high))
    covered = covered.reshape(len(covered), len(METHODS), -1)
    worst = covered.mean(axis=0).argmin(axis=1)
    length = (high - low).mean(axis=(0, 2, 3))
    cells = [with_error(covered[:, i, end], 1) for i, end in enumerate(worst)]
    return [*cells, f"{length[0] / length[1]:.3f}"]


def _coverage(
    names: list[str],
    settings: dict[str, Any],
    draws: int,
    args: argparse.Namespace,
    people: int = PEOPLE,
) -> None:
    columns = ["default", "stoye", "length"]
    header(
        f"Coverage of the worst end in per cent, {settings}",
        "Case",
        *(f"{fit} {column}" for fit in ("Cross-fitted", "Pooled") for column in columns),
    )
    for name, process in chosen(
        {name: (COVERAGE | SMALL | CONTESTS)[name] for name in names}, args
    ).items():
        sharp, pooled = population_bounds(process)
        count = min(draws, 1000) if name in SLOW else draws
        intervals = simulate(partial(_intervals, process, people, settings), name, count, args)
        row(name, *_cells(intervals[:, 0], sharp), *_cells(intervals[:, 1], pooled))


def grid(args: argparse.Namespace) -> None:
    _coverage(list(COVERAGE), {"first_stage": "ols"}, 2000, args)
    _coverage(["exact tie"], {"first_stage": "ols", "smoothing": "auto"}, 2000, args)


def small(args: argparse.Namespace) -> None:
    _coverage(list(SMALL), {"first_stage": "ols"}, 2000, args)


def auto(args: argparse.Namespace) -> None:
    _coverage(["exact tie", "paper"], {"first_stage": "auto"}, 300, args)


def contests(args: argparse.Namespace) -> None:
    _coverage(list(CONTESTS), {"first_stage": "auto", "repeats": 1}, 500, args, 500)


def _rejections(process: Process, rng: np.random.Generator) -> list[bool]:
    res = process(rng, PEOPLE).model().fit("ols", targets="ate", random_state=rng)
    return [r.spec_test().pvalue < 0.05 for r in (res, res.pooled)]


def spec(args: argparse.Namespace) -> None:
    header("Rejections by spec_test at 5%, in per cent", "Case", "Cross-fitted", "Pooled")
    for name, process in chosen(SPECIFICATION, args).items():
        rejected = 100 * simulate(partial(_rejections, process), name, 2000, args)
        row(name, *(with_error(column, 1) for column in rejected.T))


if __name__ == "__main__":
    parts = {"grid": grid, "small": small, "auto": auto, "contests": contests, "spec": spec}
    options = arguments(__doc__, list(parts))
    for part in options.parts:
        parts[part](options)
