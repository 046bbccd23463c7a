"""Coverage of every design under every sampling, and of single hard cases.

Draws are saved as they finish, and a second call resumes. The cases take turns, so a run that is
stopped early gives an even table. Stored draws outlive changes to the package: use --redo then.

The block "pooled" has every cell without covariates, and "singles" the hard cases. With covariates,
"first" and "second" each have one sampling of every design, and "rest" has the other cells.
"""

import argparse
from contextlib import suppress
from pathlib import Path

from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks.coverage import grid, singles, store, table
from benchmarks.coverage.populations import POPULATIONS
from benchmarks.coverage.samplings import SAMPLINGS

BLOCKS = ("pooled", "singles", "first", "second", "rest")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.coverage", description=__doc__)
    add = parser.add_argument
    add("--draws", type=int, default=400, help="for each case; 0 prints what is stored")
    add("--jobs", type=int, default=-1, help="the default is one for each core")
    add("--design", nargs="+", choices=list(POPULATIONS), metavar="NAME", help="only these rows")
    add("--sampling", nargs="+", choices=list(SAMPLINGS), help="only these columns")
    add("--block", nargs="+", choices=BLOCKS, help="only these blocks; the default omits 'rest'")
    add("--only", nargs="+", metavar="TEXT", help="only cases whose names hold one of these")
    add("--under", type=float, metavar="RATE", help="only cases whose stored coverage is less")
    add("--full", action="store_true", help="run all five blocks")
    add("--redo", action="store_true", help="first discard the chosen cases' draws")
    add("--details", action="store_true", help="print every case's figures and cost")
    add("--folder", type=Path, default=Path(__file__).parent / "results", help="holds the draws")
    return parser


def _chosen(args: argparse.Namespace) -> list[str]:
    def passes(design: str | None, sampling: str | None, block: str) -> bool:
        filters = (design, args.design), (sampling, args.sampling), (block, args.block)
        return all(not wanted or value in wanted for value, wanted in filters)

    names = [cell.name for cell in grid.CELLS if passes(cell.design, cell.sampling, cell.block)]
    names += list(singles.CASES) if passes(None, None, "singles") else []
    names = [name for name in names if not args.only or any(text in name for text in args.only)]
    if args.under is None:
        return names
    stored = {name: list(store.load(args.folder, name).values()) for name in names}
    return [
        name for name in names if stored[name] and table.score(stored[name]).coverage < args.under
    ]


def main(argv: list[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    names = _chosen(args)
    extra = {c.name for c in grid.CELLS if c.block == "rest" and not (args.full or args.block)}
    if not names or (args.draws and extra.issuperset(names)):
        parser.error("No case passes these filters. Most cells with covariates need --full.")
    # Cells that are not run are still printed if they have draws, so they are discarded too.
    if args.redo:
        for name in names:
            store.path(args.folder, name).unlink(missing_ok=True)
    done = {name: set(store.load(args.folder, name)) for name in names if name not in extra}
    tasks = [(name, draw) for draw in range(args.draws) for name in done if draw not in done[name]]
    with suppress(KeyboardInterrupt), threadpool_limits(1):
        parallel = Parallel(args.jobs if tasks else 1, return_as="generator_unordered")
        records = parallel(delayed(store.run)(*task) for task in tasks)
        for record in tqdm(records, total=len(tasks), disable=None, smoothing=0):
            store.save(args.folder, record)
    stored = {name: list(store.load(args.folder, name).values()) for name in names}
    print("\n".join(table.report(stored, args.details)))


if __name__ == "__main__":
    main()
