"""Today's code beside the latest release, which is taken from the repository's history."""

import doctest
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.common import header, row
from benchmarks.workloads import WORKLOADS

LATEST = "d30902f"
_ROOT = Path(__file__).resolve().parents[1]
_THREADS = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def run(names: Iterable[str]) -> None:
    """Time each workload under both, one after the other and each in a new process."""
    header(f"Beside commit {LATEST}", "Work", "Then (s)", "Now (s)", "Times as fast")
    with checked_out(LATEST) as folder:
        for name in names:
            then, now = (float(output(root, "workloads", name)) for root in (folder, _ROOT))
            row(WORKLOADS[name][0], f"{then:.3g}", f"{now:.3g}", f"{then / now:.1f}")


def start() -> None:
    """Time a new process to the first table of the release's README, and of today's."""
    title = "Elapsed seconds of a new process, to the first table of the README"
    header(title, "README", "Release", "Now", "Now, with nothing compiled")
    with checked_out(LATEST) as folder:
        old, new = (_first_example(root / "README.md") for root in (folder, _ROOT))
        for label, script in (LATEST, old), ("Today's", new):
            with tempfile.TemporaryDirectory() as cache:
                first = _elapsed(_ROOT, script, cache)
                pairs = [
                    (_elapsed(folder, old, cache), _elapsed(_ROOT, script, cache)) for _ in range(5)
                ]
            then, now = map(min, zip(*pairs, strict=True))
            row(label, f"{then:.1f}", f"{now:.1f}", f"{first:.1f}")


def _first_example(readme: Path) -> str:
    """Its statements, up to the first that prints."""
    examples = doctest.DocTestParser().get_examples(readme.read_text())
    last = next(i for i, example in enumerate(examples) if example.want)
    return "".join(example.source for example in examples[: last + 1])


def _elapsed(root: Path, script: str, cache: str) -> float:
    environment = os.environ | _THREADS | {"PYTHONPATH": str(root), "NUMBA_CACHE_DIR": cache}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    began = time.perf_counter()
    subprocess.check_output([sys.executable, "-c", script], cwd=root, env=environment)
    return time.perf_counter() - began


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """A folder with the release's package, beside today's benchmarks."""
    command = ["git", "archive", commit, "clpmodels", "README.md"]
    archive = subprocess.run(command, cwd=_ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"This needs a clone with commit {commit}: {archive.stderr.decode().strip()}")
    with tempfile.TemporaryDirectory() as name:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(name, filter="data")
        shutil.copytree(_ROOT / "benchmarks", Path(name) / "benchmarks")
        yield Path(name)


def output(root: Path, benchmark: str, *arguments: str) -> str:
    """The last line that a benchmark prints with the package in `root`."""
    command = [sys.executable, "-m", f"benchmarks.{benchmark}", *arguments]
    environment = os.environ | _THREADS | {"PYTHONPATH": str(root)}
    return subprocess.check_output(command, cwd=root, env=environment, text=True).splitlines()[-1]
