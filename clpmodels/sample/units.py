"""Rows that are exactly alike, so that work on them is done once.

Rows are hashed, since pandas' groupby().ngroup() and numpy.unique(axis=0) are slow on many columns.
"""

import numpy as np
import pandas as pd

from clpmodels._typing import Floats, Ints

_CHUNK_CELLS = 1 << 15


def collapse(exog: Floats, *keys: Ints) -> tuple[Ints, Ints]:
    """Group the rows that have exactly equal covariates and equal keys.

    Parameters
    ----------
    exog : (n, p) array
    *keys : (n,) integer arrays

    Returns
    -------
    codes : (n,) array
        Each row's unit, numbered in order of first appearance.
    first : (units,) array
        The first row of each unit.
    """
    codes, first = _number(_hash(exog, keys))
    for column in (*keys, *exog.T) if len(first) < len(exog) else ():
        if (column != column[first][codes]).any():  # unequal rows shared a hash
            codes, first = _number(codes * len(exog) + pd.factorize(column)[0])
    return codes, first


def _hash(exog: Floats, keys: tuple[Ints, ...]) -> Ints:
    # Integer arithmetic, since a floating product may round differently from row to row.
    n, p = exog.shape
    odd = np.random.default_rng(0).integers(2**64, size=p + len(keys), dtype=np.uint64) | 1
    hashes, step = np.empty(n, dtype=np.uint64), max(1, _CHUNK_CELLS // max(p, 1))
    for start in range(0, n, step):
        # Adding zero turns -0.0 into 0.0, which is equal but has other bits.
        bits = np.add(exog[start : start + step], 0.0, dtype=np.float64).view(np.uint64)
        # Round numbers differ only in their high bits, which a product would push out.
        bits ^= bits >> 32
        hashes[start : start + step] = bits @ odd[:p]
    for key, multiplier in zip(keys, odd[p:], strict=True):
        hashes += key.astype(np.uint64) * multiplier
    return hashes


def _number(values: Ints) -> tuple[Ints, Ints]:
    codes = pd.factorize(values)[0]
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
