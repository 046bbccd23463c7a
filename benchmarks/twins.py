"""The long run of the twins test: is the truth within the bounds, wherever features meet?

    python -m benchmarks.twins --cases 20000 --save twins.jsonl    # resumes if the file exists
    python -m benchmarks.twins --save twins.jsonl --failed         # runs its failed cases again
    python -m benchmarks.twins --seeds 1234                        # one case

`tests/twins` has the populations and the checks.
"""

import argparse
import json
import sys
import time
from collections import Counter
from pathlib import Path

from benchmarks.common import header, row
from tests.twins.check import Verdict, check
from tests.twins.unserved import UNSERVED, is_refused


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=20_000)
    parser.add_argument("--start", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, nargs="+", help="run these alone")
    parser.add_argument("--save", type=Path, help="a file that gets a line for each case")
    parser.add_argument("--failed", action="store_true", help="run the saved failures again")
    args = parser.parse_args()

    lines = args.save.read_text().splitlines() if args.save and args.save.exists() else []
    done = {case["seed"]: case for case in map(json.loads, lines)}
    seeds = [seed for seed in range(args.start, args.start + args.cases) if seed not in done]
    if args.failed:
        seeds = [seed for seed, case in done.items() if case["faults"]]
    for seed in args.seeds or seeds:
        start = time.process_time()
        done[seed] = vars(check(seed)) | {"seconds": round(time.process_time() - start, 3)}
        if args.save:
            with args.save.open("a") as file:
                print(json.dumps(done[seed]), file=file)
    failed = report(list(done.values()))
    refused = args.seeds or args.failed or refusals(args.start, len(done) // 1000)
    return int(failed or not refused)


def refusals(start: int, draws: int) -> bool:
    """Whether all that is not served is refused. These are not counted among the cases."""
    seeds = range(start, start + 1000 * draws, 1000)
    missed = [(name, seed) for name in UNSERVED for seed in seeds if not is_refused(name, seed)]
    print(f"{len(UNSERVED) * draws} combinations that are not served; not refused: {missed or 0}")
    return not missed


def report(cases: list[dict]) -> bool:
    """Print the counts and the failed cases, and say if there are any."""
    for title in ("design", "outcome", "features"):
        total, failed, seconds = Counter(), Counter(), Counter()
        for case in cases:
            for label in case[title] if title == "features" else [case[title]]:
                total[label] += 1
                failed[label] += bool(case["faults"])
                seconds[label] += case["seconds"]
        header(f"By {title}", title, "cases", "failed", "ms a case")
        for label, n in sorted(total.items()):
            row(label, n, failed[label], round(1000 * seconds[label] / n))
    failures = [case for case in cases if case["faults"]]
    for case in failures:
        print(f"\n{Verdict(**{key: value for key, value in case.items() if key != 'seconds'})}")
    kinds = Counter(kind for case in failures for kind in dict(case["faults"]))
    spent = sum(case["seconds"] for case in cases)
    print(
        f"\n{len(cases):,} cases in {spent:.0f} CPU s; {len(failures)} failed. {dict(kinds) or ''}"
    )
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
