"""Tasks over one large input: in this process, on its cores, or on a Dask cluster."""

import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from numbers import Integral
from typing import Any, TypeVar

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend

from clpmodels.exceptions import CLPError
from clpmodels.parallel.cluster import in_dask_task, on_dask
from clpmodels.parallel.worker import Outcome, relay, run_recorded, this_process

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")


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
    backend, _ = get_active_backend()
    # Known by name, since importing the class would import Dask.
    if any(cls.__name__ == "DaskDistributedBackend" for cls in type(backend).__mro__):
        if not in_dask_task():
            return relay(on_dask(backend, function, shared, tasks))
        # A task that waited for other tasks could leave no thread free to run them.
        parallel = Parallel(1, "sequential", return_as="generator")
    else:
        lazy = backend.supports_return_generator
        parallel = Parallel(n_jobs, return_as="generator" if lazy else "list")
    return relay(_on_joblib(parallel, function, shared, tasks))


def check_n_jobs(n_jobs: object) -> None:
    """Raise a `CLPError` unless `run_tasks` can use `n_jobs`."""
    if n_jobs is None:
        return
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise CLPError(
            f"n_jobs must be a non-zero integer, not {n_jobs!r}. "
            "Give the number of processes, or -1 for one on each core."
        )


def _on_joblib(
    parallel: Parallel, function: Callable[..., Any], shared: object, tasks: Iterable[object]
) -> Generator[Outcome, None, None]:
    outcomes = parallel(
        delayed(run_recorded)(this_process(), function, task, shared) for task in tasks
    )
    try:
        # With `yield from`, an early close would reach joblib before the filter below is set.
        for outcome in outcomes:  # noqa: UP028
            yield outcome
    finally:
        if isinstance(outcomes, Generator):
            with warnings.catch_warnings():
                # joblib's advice on unused results is noise after Ctrl-C or an error.
                warnings.filterwarnings("ignore", module="joblib")
                outcomes.close()
