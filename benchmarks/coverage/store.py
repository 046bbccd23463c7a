"""Draws are run one at a time, and kept as lines of JSON in a file for each case."""

import json
import re
import time
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.coverage import grid, singles
from clpmodels import CLPWarning

CASES = grid.CASES | singles.CASES
Record = dict[str, Any]


def run(name: str, draw: int) -> Record:
    """One draw, whose seed depends on the case and its number alone."""
    record: Record = {"case": name, "draw": draw}
    rng = np.random.default_rng([zlib.crc32(name.encode()), draw])
    start = time.process_time()
    with warnings.catch_warnings(record=True, action="always") as seen:
        try:
            for key, ends in CASES[name](rng)._asdict().items():
                record[key] = np.reshape(np.asarray(ends), 2).tolist()
        except Exception as error:
            record["error"] = f"{type(error).__name__}: {error}"
    record["seconds"] = time.process_time() - start
    record["warnings"] = [str(w.message) for w in seen if issubclass(w.category, CLPWarning)]
    record["stray"] = [repr(w.message) for w in seen if not issubclass(w.category, CLPWarning)]
    return record


def path(folder: Path, name: str) -> Path:
    return folder / (re.sub(r"\W+", "-", name) + ".jsonl")


def save(folder: Path, record: Record) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with path(folder, record["case"]).open("a") as file:
        # The line break comes first, so that a write that was cut short spoils only itself.
        file.write("\n" + json.dumps(record))


def load(folder: Path, name: str) -> dict[int, Record]:
    """A case's draws, by their number."""
    file, records = path(folder, name), {}
    for line in file.read_text().splitlines() if file.exists() else []:
        try:
            record = json.loads(line)
        except json.JSONDecodeError:
            continue
        records[record["draw"]] = record
    return records
