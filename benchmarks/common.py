"""What the benchmarks share: seeded draws on several cores, and tables with Monte Carlo errors."""

import argparse
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from clpmodels import CLPWarning
from clpmodels._typing import Floats
from clpmodels.parallel import one_thread


def arguments(
    description: str | None,
    parts: Sequence[str],
    more: Callable[[argparse.ArgumentParser], None] | None = None,
) -> argparse.Namespace:
    """The command line: which parts to run, and how. `more` adds options."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; the default is all")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the numbers of draws")
    parser.add_argument("--only", nargs="*", help="names of the cases to run")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--seed", type=int, default=2026)
    if more:
        more(parser)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    args.parts = args.parts or list(parts)
    return args


@contextmanager
def quietly() -> Iterator[None]:
    """On one thread, and without the package's warnings."""
    with warnings.catch_warnings(), one_thread():
        warnings.simplefilter("ignore", CLPWarning)
        yield


def simulate(
    one: Callable[[np.random.Generator], Any], name: str, draws: int, args: argparse.Namespace
) -> Floats:
    """The results of independent draws. Each has its own seed, whatever the number of jobs."""

    def run(draw: int) -> Any:
        with quietly():
            return one(np.random.default_rng([args.seed, zlib.crc32(name.encode()), draw]))

    count = max(2, round(draws * args.scale))
    return np.array(Parallel(args.jobs)(delayed(run)(draw) for draw in range(count)), dtype=float)


def chosen(cases: dict[str, Any], args: argparse.Namespace) -> dict[str, Any]:
    return {name: case for name, case in cases.items() if not args.only or name in args.only}


def with_error(values: Floats, digits: int) -> str:
    """A mean, and its Monte Carlo standard error in parentheses."""
    return f"{values.mean():.{digits}f} ({values.std(ddof=1) / np.sqrt(len(values)):.{digits}f})"


def header(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    """One line of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
