"""Tasks for the tests of `run_tasks`, in a module that workers can import cheaply."""

import os
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from clpmodels.exceptions import CLPError, warn
from clpmodels.parallel import run_tasks

PATIENCE = 120


@dataclass(frozen=True)
class Data:
    """Notes in `folder` each process that pickles it."""

    x: np.ndarray
    folder: Path

    def __reduce__(self):
        with open(self.folder / "pickled", "a") as log:
            print(os.getpid(), file=log)
        return Data, (self.x, self.folder)


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(0.01)


def gram(data, task):
    x = data.x[task[0] :]
    return x.T @ x


def gated_gram(data, task):
    """All but the first two tasks wait for the test to open the gate.

    Dask may start tasks in any order, so a test that needs a result first must leave a thread free.
    """
    if task[0] >= 2:
        (data.folder / "started").touch()
        wait_for((data.folder / "gate").exists)
    return gram(data, task)


def second_finishes_first(folder, task):
    if task == 0:
        wait_for((folder / "1").exists)
    (folder / str(task)).touch()
    return task


def threads(shared=None, task=None):
    return {library["num_threads"] for library in threadpool_info()}


def process(shared, task):
    return os.getpid()


def nested_process(shared, task):
    from joblib import parallel_config

    with parallel_config(backend="dask"):
        return os.getpid(), list(run_tasks(process, None, range(2), n_jobs=-1))


def complain(shared, task):
    warn(f"ours {task}")
    warnings.warn(f"theirs {task}", DeprecationWarning, stacklevel=1)
    return task


def fail(shared, task):
    if task == 1:
        warn("about to fail")
        raise CLPError("task 1 failed")


def hang(folder, task):
    (folder / "started").touch()
    wait_for((folder / "gate").exists)
    (folder / "finished").touch()
