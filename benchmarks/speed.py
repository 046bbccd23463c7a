"""Speed and memory beside the peers, on one thread: python -m benchmarks.speed [parts]."""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LassoCV
from sklearn.model_selection import GroupKFold

from benchmarks import logit_lasso, solver
from benchmarks.common import arguments, header, row
from benchmarks.panel import jobs_first_panel
from benchmarks.processes import Draw
from clpmodels import CLP, CLPResults, datasets, designs
from clpmodels.parallel import one_thread

Comparison = tuple[str, float, float, float]


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def jobs_first(data: pd.DataFrame, names: list[str], stage: str, spec: str = "sharp") -> CLPResults:
    formula = f"{'state' if spec == 'sharp' else 'granular_state'} ~ {' + '.join(names)}"
    design = designs.kline_tartari(spec)
    return CLP.from_formula(formula, data, treatment="D", design=design, groups="id").fit(stage)


def _plain_lasso(data: pd.DataFrame, names: list[str]) -> None:
    """The first stage alone, as the paper runs it: five IPW differences, five folds."""
    x = data[names].to_numpy(dtype=float)
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    treated = data["D"].to_numpy()
    inverse = treated / treated.mean() - (1 - treated) / (1 - treated.mean())
    for train, test in GroupKFold(5).split(x, groups=data["id"]):
        for state in ("0n", "1n", "2n", "0p", "2p"):
            signal = inverse * (data["state"] == state).to_numpy()
            LassoCV(alphas=30, cv=5).fit(x[train], signal[train]).predict(x[test])


def lasso() -> list[Comparison]:
    def whole(data: pd.DataFrame, names: list[str]) -> None:
        jobs_first(data, names, "lasso").conf_int(method="bootstrap")

    found = []
    for covariates, goal in ((28, 3.0), (255, 20.0)):
        panel = jobs_first_panel(covariates)
        theirs, ours = seconds(partial(_plain_lasso, *panel)), seconds(partial(whole, *panel), 3)
        found.append(
            (f"Whole lasso fit, {covariates} covariates; LassoCV alone", theirs, ours, goal)
        )
    return found


def peer() -> list[Comparison]:
    from benchmarks.peer import PROBLEMS, dualbounds

    def whole(draw: Draw, stage: str) -> None:
        draw.model().fit(stage, targets=draw.targets).conf_int()

    found = []
    for name, process in PROBLEMS.items():
        draw = process(np.random.default_rng(0), 5000)
        theirs = seconds(partial(dualbounds, draw), 3)
        for stage, goal in (("logit", 25.0), ("auto", 1.0)):
            ours = seconds(partial(whole, draw, stage), 3)
            found.append((f"{name}, {stage}; dualbounds", theirs, ours, goal))
    return found


def scale() -> None:
    header("Whole lasso fit and summary, a row for each person", "Rows", "Seconds", "Peak memory")
    names, times = datasets.jobs_first_covariates(), []
    for rows in (100_000, 1_000_000):
        data = datasets.simulate_jobs_first(rows, 1, random_state=0)

        def whole(data: pd.DataFrame = data) -> None:
            jobs_first(data, names, "lasso").summary()

        times.append(seconds(whole, 3))
        tracemalloc.start()
        whole()
        peak = tracemalloc.get_traced_memory()[1] / (8 * rows * len(names))
        tracemalloc.stop()
        row(f"{rows:,}", f"{times[-1]:.2f}", f"{peak:.1f} times the covariate matrix")
    print(f"\nTime ratio: {times[1] / times[0]:.1f}. The goals are 12, and 6 for memory.")


def sizes() -> None:
    header("Jobs First size, 28 covariates", "Design", "Targets", "First stage", "Fit", "Summary")
    panel = jobs_first_panel(28)
    for spec in ("sharp", "granular"):
        for stage in ("lasso", "auto"):
            start = time.perf_counter()
            res = jobs_first(*panel, stage, spec)
            fit = time.perf_counter() - start
            row(spec, len(res.bounds), stage, f"{fit:.2f} s", f"{seconds(res.summary):.2f} s")


def main(args: argparse.Namespace) -> None:
    if set(args.parts) & set(COMPARISONS):
        header("Beside the peers", "Work; peer", "Peer (s)", "Ours (s)", "Ratio", "Goal")
    for part in args.parts:
        if part in TABLES:
            TABLES[part]()
            continue
        for label, theirs, ours, goal in COMPARISONS[part]():
            row(label, f"{theirs:.3g}", f"{ours:.3g}", f"{theirs / ours:,.1f}", f"{goal:,.0f}")


COMPARISONS = {"solver": solver.run, "lasso": lasso, "logit-lasso": logit_lasso.run, "peer": peer}
TABLES = {"scale": scale, "sizes": sizes}

if __name__ == "__main__":
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        main(arguments(__doc__, [*COMPARISONS, *TABLES]))
