"""The default on real trials: python -m benchmarks.real --data FOLDER [panel] [release] [peer].

The folder may also be named by the environment variable CLPMODELS_DATA.
"""

import argparse
import json
import os
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import release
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


def _fit(trial: Trial, args: argparse.Namespace, seed: int = 0) -> list[float]:
    """The interval's limits, whether the estimated ends cross, and the CPU seconds."""
    with quietly():
        start = time.process_time()
        res = trial.model().fit(args.stage, targets=trial.target, random_state=seed)
        lower, upper = res.bounds.to_numpy()[0]
        crossed = lower - upper > 1e-9 * res.bse.sum()
        return [*res.conf_int().to_numpy()[0], crossed, time.process_time() - start]


def _reordered(trial: Trial) -> Iterator[Trial]:
    """The rows by outcome, by arm, by a covariate, in reverse and shuffled."""
    data = trial.data
    orders = [data.sort_values(column, kind="stable") for column in ("y", "z", "x0")]
    return map(trial.with_data, (*orders, data.iloc[::-1], data.sample(frac=1, random_state=0)))


def _spread(lengths: Floats) -> str:
    return f"{100 * lengths.std(ddof=len(lengths) > 1) / lengths.mean():.1f}"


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


def _in_release(names: list[str], args: argparse.Namespace) -> dict[str, float]:
    """Each case's mean length under the latest release."""
    options = ["--data", str(args.data.resolve()), "--seeds", "3", "--stage", args.stage]
    with release.checked_out(release.LATEST) as folder:
        return json.loads(release.output(folder, "real", "--lengths", *options, "--only", *names))


def _lengths(trial: Trial, args: argparse.Namespace) -> float:
    return float(np.mean([np.ptp(_fit(trial, args, seed)[:2]) for seed in range(args.seeds)]))


def main(args: argparse.Namespace) -> None:
    cases = dict(trials(args))
    if args.lengths:
        print(json.dumps({name: _lengths(trial, args) for name, trial in cases.items()}))
        return
    released = _in_release(list(cases), args) if "release" in args.parts else {}
    columns = ["Rows", "Pooled interval", "Default", "Over pooled", "Worst", "Seeds", "Orders"]
    columns += ["Seconds", *["Over 0.2.0"] * bool(released)]
    columns += ["Over peer", "Times as fast"] * ("peer" in args.parts)
    header(f"95% intervals with {args.stage}, as means over {args.seeds} seeds", "Case", *columns)
    ratios = []
    for name, trial in cases.items():
        with quietly():
            pooled = trial.model().fit("none", targets=trial.target).conf_int().to_numpy()[0]
        fits = np.array([_fit(trial, args, seed) for seed in range(args.seeds)])
        orders = np.array([fits[0], *(_fit(each, args) for each in _reordered(trial))])
        lengths, by_order = (table[:, 1] - table[:, 0] for table in (fits, orders))
        crossed, seconds = fits[:, 2].any(), np.median(fits[:, 3])
        cells = [f"{len(trial.data):,}", _pair(pooled), _pair(fits[:, :2].mean(axis=0))]
        cells += [f"{length / np.ptp(pooled):.3f}" for length in (lengths.mean(), lengths.max())]
        cells += [_spread(lengths), _spread(by_order), f"{seconds:.2f}"]
        if released:
            cells.append(f"{lengths.mean() / released[name]:.3f}")
            ratios += [] if crossed else [lengths.mean() / released[name]]
        if "peer" in args.parts and (trial.monotone == "auto" or trial.target == "late"):
            cells += ["", ""]  # it has no such design
        elif "peer" in args.parts:
            theirs, slow = _beside_peer(name, trial, args)
            cells += [f"{lengths.mean() / np.ptp(theirs):.3f}", f"{slow / seconds:.1f}"]
        row(name + " (crossed)" * int(crossed), *cells)
    if ratios:
        print(f"\nMean over 0.2.0, in {len(ratios)} cases that do not cross: {np.mean(ratios):.3f}")


def data_option(parser: argparse.ArgumentParser) -> None:
    folder = os.environ.get("CLPMODELS_DATA", "data")
    parser.add_argument("--data", type=Path, default=folder, help="the folder of data files")


def _options(parser: argparse.ArgumentParser) -> None:
    data_option(parser)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--lengths", action="store_true", help="print only the mean lengths")
    parser.add_argument("--stage", default="auto", help="the first stage")
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps dualbounds' results")


if __name__ == "__main__":
    main(arguments(__doc__, ["panel", "release", "peer"], _options))
