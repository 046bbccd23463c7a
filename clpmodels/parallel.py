"""Tasks over one large input: in this process, on its cores, or on a Dask cluster."""

import importlib
import os
import pickle
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import lru_cache, partial
from numbers import Integral
from typing import Any, NamedTuple, TypeVar
from uuid import uuid4

from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from threadpoolctl import LibController, ThreadpoolController

from clpmodels.exceptions import CLPError, CLPWarning, warn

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
        As in joblib, whose active back end is used. Under the Dask back end the cluster does
        the work whatever `n_jobs` is, as it does for scikit-learn.

    Examples
    --------
    >>> list(run_tasks(pow, 2, [1, 2, 3], n_jobs=1))
    [2, 4, 8]
    """
    check_n_jobs(n_jobs)
    backend, _ = get_active_backend()
    # Known by name, since importing the class would import Dask.
    if any(cls.__name__ == "DaskDistributedBackend" for cls in type(backend).__mro__):
        if _in_dask_task():
            # A task that waited for other tasks could leave no thread free to run them.
            return _in_process(function, shared, tasks)
        return _relay(_on_dask(backend, function, shared, tasks))
    if n_jobs == 1:
        return _in_process(function, shared, tasks)
    return_as = "generator" if backend.supports_return_generator else "list"
    return _relay(_on_joblib(Parallel(n_jobs, return_as=return_as), function, shared, tasks))


def check_n_jobs(n_jobs: object) -> None:
    """Raise a `CLPError` unless `run_tasks` can use `n_jobs`."""
    if n_jobs is None:
        return
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise CLPError(
            f"n_jobs must be a non-zero integer, not {n_jobs!r}. "
            "Give the number of processes, or -1 for one on each core."
        )


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS and OpenMP to one thread, and then restore their limits.

    The order of a threaded sum, and so its rounding, depends on the number of threads. The
    context may be nested, and entered from several threads at once.

    Examples
    --------
    >>> from threadpoolctl import threadpool_info
    >>> with one_thread():
    ...     {library["num_threads"] for library in threadpool_info()}
    {1}
    """
    libraries = _libraries(len(sys.modules))
    with _pools_hold as held, ExitStack() as own:
        for library in libraries:
            # OpenMP keeps a limit for each calling thread, except in Microsoft's runtime.
            if library.user_api == "openmp" and library.prefix != "vcomp":
                _limit(library, own)
            else:
                with _pools_hold.lock:
                    _limit(library, held)
        yield


class _ProcessHold:
    """Process-wide settings, undone when the last thread that relies on them leaves."""

    def __init__(self, start: Callable[[ExitStack], None] | None = None) -> None:
        self.lock = threading.Lock()
        self._start = start
        self._holders = 0
        self._undo = ExitStack()

    def __enter__(self) -> ExitStack:
        with self.lock:
            if self._holders == 0 and self._start is not None:
                self._start(self._undo)
            self._holders += 1
        return self._undo

    def __exit__(self, *exception: object) -> None:
        with self.lock:
            self._holders -= 1
            if self._holders == 0:
                self._undo.close()


_pools_hold = _ProcessHold()


@lru_cache(maxsize=1)
def _libraries(n_modules: int) -> list[LibController]:
    """The loaded thread pools. The search is slow, so it is repeated only after an import."""
    # A task might be the first to import these, and their pools would then escape the limit.
    for name in "scipy.linalg", "sklearn":
        importlib.import_module(name)
    return ThreadpoolController().lib_controllers


def _limit(library: LibController, undo: ExitStack) -> None:
    threads = library.num_threads
    if threads not in (1, None):
        undo.callback(_set_threads, library, threads)
        _set_threads(library, 1)


def _set_threads(library: LibController, threads: int) -> None:
    # Recent threadpoolctl gives OpenBLAS to the first thread that sets a limit and silently
    # ignores the others. Here the first thread to arrive sets it and the last to leave restores it.
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(threads)
    release(force=False)


def _in_process(
    function: Callable[[Shared, Task], Result], shared: Shared, tasks: Iterable[Task]
) -> Iterator[Result]:
    for task in tasks:
        with one_thread():
            result = function(shared, task)
        yield result


class _Warning(NamedTuple):
    text: str
    category: type[Warning]
    filename: str
    lineno: int


_Outcome = tuple[Any, list[_Warning]]


def _on_joblib(
    parallel: Parallel, function: Callable[..., Any], shared: object, tasks: Iterable[object]
) -> Generator[_Outcome, None, None]:
    outcomes = parallel(delayed(_run)(_process(), function, task, shared) for task in tasks)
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


def _on_dask(
    backend: Any, function: Callable[..., Any], shared: object, tasks: Iterable[object]
) -> Generator[_Outcome, None, None]:
    """Submit to the back end's client.

    joblib itself would pickle `shared` for each batch, or scatter it, and scattered data dies
    with its worker. As the result of a task, the scheduler can make it again.
    """
    client, options, call = backend.client, backend.submit_kwargs, uuid4().hex
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        data = client.submit(_Parcel, _pack(shared), key=f"clpmodels-data-{call}", **options)
    futures = []
    try:
        for position, task in enumerate(tasks):
            run = _pack(partial(_run, _process(), function, task))
            # Early tasks go first, since results are yielded in order.
            settings = {"priority": -position, **options, "key": (f"clpmodels-{call}", position)}
            futures.append(client.submit(_run_packed, run, data, **settings))
        while futures:
            yield pickle.loads(futures[0].result())
            futures.pop(0).release()
    finally:
        for future in [*futures, data]:
            future.release()


def _pack(value: object) -> bytes:
    """Everything crosses a Dask cluster as bytes.

    Arrays that Dask moves itself can arrive misaligned, and NumPy then rounds their products
    differently.
    """
    import cloudpickle

    return cloudpickle.dumps(value)


class _Parcel:
    """Packed input that is opened once on each worker."""

    def __init__(self, packed: bytes) -> None:
        self._packed = packed
        self._lock = threading.Lock()
        self._contents: list[object] = []

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return _Parcel, (self._packed,)

    def open(self) -> object:
        with self._lock:
            if not self._contents:
                self._contents.append(pickle.loads(self._packed))
        return self._contents[0]


def _run_packed(run: bytes, parcel: _Parcel) -> bytes:
    return _pack(pickle.loads(run)(parcel.open()))


def _in_dask_task() -> bool:
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


_IMPORT = uuid4().hex


def _process() -> tuple[str, int]:
    """Tells processes apart: a fork shares the token, and another machine may share the id."""
    return _IMPORT, os.getpid()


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
            caught.append(_Warning(str(message), category, filename, lineno))

    warnings.showwarning = record  # type: ignore[assignment]


_warnings_hold = _ProcessHold(_start_recording)


def _run(
    caller: tuple[str, int], function: Callable[..., Any], task: object, shared: object
) -> _Outcome:
    """One task in a worker, with the warnings that the caller could not otherwise see."""
    if caller == _process():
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


def _relay(outcomes: Generator[_Outcome, None, None]) -> Iterator[Any]:
    """Yield the results, and issue the workers' warnings under the caller's filters."""
    with closing(outcomes):
        try:
            for result, caught in outcomes:
                _reissue(caught)
                yield result
        except Exception as error:
            _reissue(vars(error).pop("_worker_warnings", []))
            raise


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
