"""Speed and memory on one thread: python -m benchmarks.speed [parts]."""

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

from benchmarks import budgets, logit_lasso, release, solver
from benchmarks.common import arguments, chosen, header, row
from benchmarks.panel import jobs_first_panel
from benchmarks.processes import Draw
from benchmarks.workloads import WORKLOADS, jobs_first
from clpmodels import datasets
from clpmodels.parallel import one_thread

Comparison = tuple[str, float, float, float]


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median processor time."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return float(np.median(times))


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
    title = "A fit and its summary, with a row for each person"
    header(title, "Rows", "First stage", "Seconds", "Peak memory over the covariate matrix")
    names, times = datasets.jobs_first_covariates(), {}
    for rows, stages in (100_000, ["lasso"]), (1_000_000, ["lasso", "auto"]):
        data = datasets.simulate_jobs_first(rows, 1, random_state=0)
        for stage in stages:

            def whole(data: pd.DataFrame = data, stage: str = stage) -> None:
                str(jobs_first(data, names, stage).summary())

            times[rows, stage] = seconds(whole)
            tracemalloc.start()
            whole()
            peak = tracemalloc.get_traced_memory()[1] / (8 * rows * len(names))
            tracemalloc.stop()
            row(f"{rows:,}", stage, f"{times[rows, stage]:.2f}", f"{peak:.1f}")
    small, large, default = times.values()
    print(f"\nTen times the rows take {large / small:.1f} times as long. The goal is 12.")
    print(
        f"The default takes {default / large:.1f} times as long. The goals are 3, and 4 for memory."
    )


def main(args: argparse.Namespace) -> None:
    compared = [part for part in args.parts if part in COMPARISONS]
    if compared:
        header("Beside the peers", "Work; peer", "Peer (s)", "Ours (s)", "Ratio", "Goal")
    for part in compared:
        for label, theirs, ours, goal in COMPARISONS[part]():
            row(label, f"{theirs:.3g}", f"{ours:.3g}", f"{theirs / ours:,.1f}", f"{goal:,.0f}")
    for part in args.parts:
        if part == "release":
            release.run(chosen(WORKLOADS, args))
        elif part in TABLES:
            TABLES[part]()


COMPARISONS = {"solver": solver.run, "lasso": lasso, "logit-lasso": logit_lasso.run, "peer": peer}
TABLES = {"scale": scale, "budgets": budgets.run, "start": release.start}

if __name__ == "__main__":
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        main(arguments(__doc__, [*COMPARISONS, "release", *TABLES]))
