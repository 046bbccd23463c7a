"""Right sides in the order in which they are solved, and the bases that have solved them."""

from threading import Lock

import numpy as np
from scipy.spatial import KDTree

from clpmodels._typing import Floats
from clpmodels.lp.reduction import Reduction
from clpmodels.lp.simplex import TINY, Kept

#: The most bases that are kept for each side, and the memory for all of them.
MOST_BASES, BASES_BYTES = 64, 2**23
#: Fewer sides are quicker to pivot than to look up.
FEWEST_SIDES = 256


class Sides:
    """The rows of b (n, k), along the leaves of a k-d tree, so each is few pivots from the last.

    Attributes
    ----------
    values : (r, n)
        The reduced sides, in order.
    place, spanned : (n,)
        Each row's place among them, and whether A's columns span it.
    kept, lock
        The bases that have solved them, and the lock that the simplex method holds to use those.
    """

    def __init__(self, reduction: Reduction, b: Floats) -> None:
        sides, self.spanned = reduction.sides(b)
        n, order = len(b), np.arange(len(b))
        if n > 2:
            lengths = np.abs(sides).sum(axis=1, keepdims=True)
            order = KDTree(sides / np.maximum(lengths, TINY), leafsize=2).indices
        self.values, self.place = np.ascontiguousarray(sides[order].T), np.argsort(order)
        words = -(-reduction.width // 64)
        depth = min(MOST_BASES, BASES_BYTES // (8 * words * n)) if n >= FEWEST_SIDES else 0
        bases = np.empty((n, depth, words if depth else 0), dtype=np.uint64)
        self.kept, self.lock = Kept(bases, np.zeros(n, dtype=np.intp)), Lock()

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + self.kept.bases.nbytes + 3 * self.kept.written.nbytes
