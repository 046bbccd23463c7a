"""Holding numerical libraries to one thread."""

import importlib
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from threadpoolctl import LibController, ThreadpoolController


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


class ProcessHold:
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


_pools_hold = ProcessHold()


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
