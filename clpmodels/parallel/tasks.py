"""Tasks over one large input: in this process, on its cores, or on a Dask cluster."""

import os
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack
from copy import deepcopy
from functools import partial
from numbers import Integral
from typing import Any, TypeVar
from uuid import uuid4

from joblib import Parallel, delayed, wrap_non_picklable_objects

from clpmodels.exceptions import CLPError, CLPWarning, warn
from clpmodels.parallel.threads import ProcessHold, one_thread

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")
#: A warning's text, category, file and line.
_Warning = tuple[str, type[Warning], str, int]

#: With the id, it tells processes apart: a fork shares this, and another machine may share the id.
_IMPORT = uuid4().hex


def run_tasks(
    function: Callable[[Shared, Task], Result],
    shared: Shared,
    tasks: Iterable[Task],
    *,
    n_jobs: int | None,
) -> Iterator[Result]:
    """Yield ``function(shared, task)`` for each task, in order.

    Every task runs under `one_thread`, so the numbers do not depend on where it runs. Warnings
    and exceptions reach the caller. Nothing starts before the first result is asked for, and
    closing the iterator cancels what is left.

    Parameters
    ----------
    function : callable
        Defined at the top level of a module. It must not write to `shared`, and may be called
        again for a task whose worker was lost.
    shared : object
        The input common to all tasks.
    tasks : iterable
        Small descriptions of the work.
    n_jobs : int or None
        As in joblib, whose active back end is used. None is one, unless `joblib.parallel_config`
        says otherwise. Under the Dask back end the cluster does the work
        whatever `n_jobs` is, as it does for scikit-learn.

    Examples
    --------
    >>> list(run_tasks(pow, 2, [1, 2, 3], n_jobs=1))
    [2, 4, 8]
    """
    check_n_jobs(n_jobs)
    # The data are part of each task. As an argument, joblib would scatter them over a Dask cluster,
    # and scattered data die with their worker.
    return _results(partial(_run_recorded, (_IMPORT, os.getpid()), function, shared), tasks, n_jobs)


def check_n_jobs(n_jobs: object) -> None:
    """Raise a `CLPError` unless `run_tasks` can use `n_jobs`."""
    if n_jobs is None:
        return
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise CLPError(
            f"n_jobs must be a non-zero integer, not {n_jobs!r}. "
            "Give the number of processes, or -1 for one on each core."
        )


def _results(run: Callable[[Any], Any], tasks: Iterable[Any], n_jobs: int | None) -> Iterator[Any]:
    """Yield the results, and issue the workers' warnings under the caller's filters."""
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # the back end, such as "multiprocessing", gives all the results at once
        parallel = Parallel(n_jobs)
    with ExitStack() as cleanup:
        # Arrays that Dask moves itself can arrive misaligned, and NumPy then rounds their products
        # differently. So the input travels as plain bytes, and the results are copied.
        if dask_loaded := "distributed" in sys.modules:
            run = wrap_non_picklable_objects(run)
            quiet = {"distributed.admin.large-graph-warning-threshold": "1PB"}
            cleanup.enter_context(sys.modules["dask"].config.set(quiet))
        try:
            outcomes = parallel(delayed(run)(task) for task in tasks)
            if isinstance(outcomes, Generator):
                cleanup.callback(_close, outcomes)
            for result, caught in outcomes:
                _reissue(caught)
                yield deepcopy(result) if dask_loaded else result
        except Exception as error:
            _reissue(vars(error).pop("_worker_warnings", []))
            raise


def _close(outcomes: Generator[Any, None, None]) -> None:
    """joblib's advice on unused results is noise after Ctrl-C or an error."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="joblib")
        outcomes.close()


# ---- The warnings that joblib would leave in a worker

_recording = threading.local()


def _start_recording(undo: ExitStack) -> None:
    """Send each warning to the task of its own thread; `catch_warnings` alone would mix them."""
    undo.enter_context(warnings.catch_warnings())
    warnings.simplefilter("always")
    show = warnings.showwarning

    def record(
        message: Warning | str, category: type[Warning], filename: str, lineno: int, *rest: Any
    ) -> None:
        caught = getattr(_recording, "caught", None)
        if caught is None:
            show(message, category, filename, lineno, *rest)
        else:
            caught.append((str(message), category, filename, lineno))

    warnings.showwarning = record  # type: ignore[assignment]


_warnings_hold = ProcessHold(_start_recording)


def _run_recorded(
    caller: tuple[str, int], function: Callable[..., Any], shared: object, task: object
) -> tuple[Any, list[_Warning]]:
    """One task in a worker, with the warnings that the caller could not otherwise see."""
    if caller == (_IMPORT, os.getpid()):
        with one_thread():
            return function(shared, task), []
    caught: list[_Warning] = []
    outer, _recording.caught = getattr(_recording, "caught", None), caught
    try:
        with one_thread(), _warnings_hold:
            return function(shared, task), caught
    except Exception as error:
        vars(error)["_worker_warnings"] = caught
        raise
    finally:
        _recording.caught = outer


def _reissue(caught: list[_Warning]) -> None:
    if not caught:
        return
    # Filters match on the module, and its registry is what shows a repeated warning once.
    scopes = (getattr(module, "__dict__", {}) for module in list(sys.modules.values()))
    by_file = {scope.get("__file__"): scope for scope in scopes}
    for text, category, filename, lineno in caught:
        if category is CLPWarning:
            warn(text)
            continue
        try:
            message = category(text)
        except TypeError:
            message = UserWarning(f"{category.__name__}: {text}")
        scope = by_file.get(filename, {"__name__": filename})
        registry = scope.setdefault("__warningregistry__", {})
        warnings.warn_explicit(message, category, filename, lineno, scope["__name__"], registry)
