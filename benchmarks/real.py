"""The default on real trials: python -m benchmarks.real --data FOLDER [panel] [peer].

The folder may also be named by the environment variable CLPMODELS_DATA.
"""

import argparse
import json
import os
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import arguments, chosen, header, quietly, row
from benchmarks.trials import TRIALS, Trial
from clpmodels._typing import Floats


def trials(args: argparse.Namespace) -> Iterator[tuple[str, Trial]]:
    for name, make in chosen(TRIALS, args).items():
        try:
            trial = make(args.data)
        except FileNotFoundError as error:
            row(name, f"skipped: no {error.filename}; see --data")
        else:
            yield name, trial


def _fits(trial: Trial, args: argparse.Namespace) -> tuple[Floats, ...]:
    """For each seed: the bounds, their standard errors, the interval and the CPU seconds."""
    table = []
    for seed in range(args.seeds):
        with quietly():
            start = time.process_time()
            res = trial.model().fit(args.stage, targets=trial.target, random_state=seed)
            interval = res.conf_int().to_numpy()[0]
            table.append((res.params, res.bse, interval, time.process_time() - start))
    return tuple(np.array(column, dtype=float) for column in zip(*table, strict=True))


def _pair(ends: Floats) -> str:
    return f"({ends[0]:.4g}, {ends[1]:.4g})"


def _beside_peer(name: str, trial: Trial, args: argparse.Namespace) -> tuple[Floats, float]:
    """The interval of dualbounds, and its CPU seconds."""
    from benchmarks.peer import on_trial

    known = json.loads(args.cache.read_text()) if args.cache and args.cache.exists() else {}
    if name not in known:
        with quietly():
            start = time.process_time()
            known[name] = [*on_trial(trial), time.process_time() - start]
        if args.cache:
            args.cache.write_text(json.dumps(known))
    return np.array(known[name][:2]), known[name][2]


def main(args: argparse.Namespace) -> None:
    columns = ["Rows", "Pooled interval", "Interval", "Ratio", "Worst seed", "Spread", "Seconds"]
    if "peer" in args.parts:
        columns += ["dualbounds", "Ratio", "Times as fast"]
    header(f"95% intervals with {args.stage}, as means over {args.seeds} seeds", "Case", *columns)
    for name, trial in trials(args):
        with quietly():
            pooled = trial.model().fit("none", targets=trial.target).conf_int().to_numpy()[0]
        bounds, errors, intervals, seconds = _fits(trial, args)
        lengths, seconds = np.ptp(intervals, axis=1), np.median(seconds)
        ratios = lengths / np.ptp(pooled)
        # An end that rests on a limit of the target's range has no error, and no spread.
        spread = bounds.std(axis=0, ddof=args.seeds > 1) / (errors.mean(axis=0) + 1e-9)
        cells = [f"{len(trial.data):,}", _pair(pooled), _pair(intervals.mean(axis=0))]
        cells += [f"{ratios.mean():.3f}", f"{ratios.max():.3f}"]
        cells += [f"{spread[0]:.2f}, {spread[1]:.2f}", f"{seconds:.2f}"]
        if "peer" in args.parts:
            theirs, slow = _beside_peer(name, trial, args)
            cells += [_pair(theirs), f"{lengths.mean() / np.ptp(theirs):.3f}"]
            cells += [f"{slow / seconds:.1f}"]
        row(name, *cells)


def data_option(parser: argparse.ArgumentParser) -> None:
    folder = os.environ.get("CLPMODELS_DATA", "data")
    parser.add_argument("--data", type=Path, default=folder, help="the folder of data files")


def _options(parser: argparse.ArgumentParser) -> None:
    data_option(parser)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--stage", default="auto", help="the first stage")
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps dualbounds' results")


if __name__ == "__main__":
    main(arguments(__doc__, ["panel", "peer"], _options))
