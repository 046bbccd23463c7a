"""Tasks on a Dask cluster."""

import pickle
import threading
import warnings
from collections.abc import Callable, Generator, Iterable
from functools import partial
from typing import Any
from uuid import uuid4

from clpmodels.parallel.worker import Outcome, run_recorded, this_process


def on_dask(
    backend: Any, function: Callable[..., Any], shared: object, tasks: Iterable[object]
) -> Generator[Outcome, None, None]:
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
            run = _pack(partial(run_recorded, this_process(), function, task))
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


def in_dask_task() -> bool:
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True
