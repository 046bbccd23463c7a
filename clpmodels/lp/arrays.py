"""Small array tools that the solver's parts share."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from clpmodels._typing import Floats, Ints
from clpmodels.exceptions import CLPError

#: Entries in a working array. Few enough to stay in the processor's cache.
CHUNK_ENTRIES = 2**16
#: From this many rows on, it is quicker to sort their hashes than their bytes.
_HASHED = 256


def chunks(n: int, width: int, entries: int = CHUNK_ENTRIES) -> Iterator[slice]:
    """Slices of n rows, each of about `entries` entries when a row has `width`."""
    step = max(1, entries // max(1, width))
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


def distinct_rows(rows: Floats | Ints) -> tuple[Ints, Ints]:
    """Indices (first, group) such that ``rows[first][group]`` equals `rows`.

    The order of ``rows[first]`` does not depend on the order of `rows`.
    """
    if len(rows) <= 1 or rows.shape[1] == 0:
        return np.arange(min(len(rows), 1)), np.zeros(len(rows), dtype=np.intp)
    # Adding zero turns -0.0 into 0.0, so that equal rows have equal bytes.
    packed = np.ascontiguousarray(rows + 0)
    if packed.itemsize == 8 and len(rows) >= _HASHED:
        bits = packed.view(np.uint64)
        hashes = (bits ^ bits >> 29) @ (generic(rows.shape[1]).view(np.uint64) << 12 | 1)
        _, first, group = np.unique(hashes, return_index=True, return_inverse=True)
        if len(first) == len(rows) or np.array_equal(bits.take(first[group], axis=0), bits):
            return first, group
    keys = packed.view(np.dtype((np.void, packed.strides[0]))).ravel()
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    return first, group


def lowest(rows: Floats) -> Floats:
    """Each row's minimum. On short rows this is quicker than ``min(axis=1)``."""
    return rows.take(np.arange(len(rows)) * rows.shape[1] + rows.argmin(axis=1))


def magnitude(rows: Floats) -> Floats:
    """Each row's largest absolute entry as a column (n, 1), with 1 for a row of zeros."""
    largest = -lowest(-np.abs(rows))[:, None]
    return np.where(largest > 0, largest, 1.0)


def generic(size: int) -> Floats:
    """Fixed numbers in [1, 2) with no simple linear relation among them, to break ties."""
    return 1 + (np.sin(np.arange(1.0, size + 1) ** 2) * 1e4) % 1


@lru_cache(maxsize=4)
def spread(n: int) -> Ints:
    """An order of n rows whose every beginning is spread evenly over them."""
    return np.argsort(np.arange(n) * (np.sqrt(5) - 1) / 2 % 1)


def checked(values: object, name: str, shape: tuple[int | None, ...]) -> Floats:
    """`values` as finite floats of the given shape, where None stands for any length."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its dtype is {array.dtype}")
        array = array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise CLPError(f"{name} must be an array of real numbers: {error}") from None
    if array.ndim != len(shape):
        raise CLPError(f"{name} must be {len(shape)}-dimensional, but has shape {array.shape}.")
    needed = tuple(got if n is None else n for n, got in zip(shape, array.shape, strict=True))
    if array.shape != needed:
        raise CLPError(f"{name} has shape {array.shape}, but must have shape {needed} to match A.")
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0].tolist()
        raise CLPError(f"{name} has a missing or infinite value at position {where}.")
    return array


def as_sparse(values: Any, name: str) -> sparse.csr_array:
    """A copy of a dense or sparse matrix of finite numbers, with no stored zeros."""
    if not sparse.issparse(values):
        return sparse.csr_array(checked(values, name, (None, None)))
    if values.ndim != 2:
        raise CLPError(f"{name} must be 2-dimensional, but has shape {values.shape}.")
    if values.dtype.kind == "c":
        raise CLPError(f"{name} must be an array of real numbers: its dtype is {values.dtype}")
    matrix = sparse.csr_array(values.astype(float))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        entries, first = matrix.tocoo(), np.isfinite(matrix.data).argmin()
        where = [int(entries.row[first]), int(entries.col[first])]
        raise CLPError(f"{name} has a missing or infinite value at position {where}.")
    return matrix
