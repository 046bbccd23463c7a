"""Loops that numba compiles on their first call, and keeps on disk for the next process."""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Mark a function of arrays and numbers for compilation.

    The arithmetic is NumPy's: nothing is reordered, and a division by zero raises no error.
    A compiled function may call others of its own file. The cache is renewed when that file
    changes, so it would not notice a change to a function or a constant from another.
    """
    return cast(Function, update_wrapper(_Compiled(function), function))


class _Compiled:
    """Stands in for the function, so that a fit which never calls it does not import numba."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.dispatcher(*arguments, **named)

    def __reduce__(self) -> str:
        return self.function.__qualname__  # pickled by name, as functions are

    @cached_property
    def dispatcher(self) -> Any:
        import numba
        from numba.extending import typeof_impl

        typeof_impl.register(_Compiled, lambda called, _: numba.typeof(called.dispatcher))
        options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "forceinline": True}
        try:
            return numba.njit(self.function, cache=True, **options)
        except RuntimeError:  # no folder can be written to, so each process compiles for itself
            return numba.njit(self.function, **options)
