"""Today's code beside the first release, which is taken from the repository's history."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterable
from pathlib import Path

from benchmarks.common import header, row
from benchmarks.workloads import WORKLOADS

RELEASE = "ae94369"
_ROOT = Path(__file__).resolve().parents[1]
_THREADS = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def run(names: Iterable[str]) -> None:
    """Time each workload under both, one after the other and each in a new process."""
    header(f"Beside commit {RELEASE}", "Work", "Then (s)", "Now (s)", "Times as fast", "Goal")
    with tempfile.TemporaryDirectory() as folder:
        _check_out(Path(folder))
        for name in names:
            label, goal, _ = WORKLOADS[name]
            then, now = _seconds(Path(folder), name), _seconds(_ROOT, name)
            row(label, f"{then:.3g}", f"{now:.3g}", f"{then / now:.1f}", goal)


def _check_out(folder: Path) -> None:
    """The release's package, beside today's benchmarks."""
    command = ["git", "archive", RELEASE, "clpmodels"]
    archive = subprocess.run(command, cwd=_ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"This needs a clone with commit {RELEASE}: {archive.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    shutil.copytree(_ROOT / "benchmarks", folder / "benchmarks")


def _seconds(root: Path, name: str) -> float:
    command = [sys.executable, "-m", "benchmarks.workloads", name]
    environment = os.environ | _THREADS | {"PYTHONPATH": str(root)}
    return float(subprocess.check_output(command, cwd=root, env=environment).split()[-1])
