"""Rows that are the cells of a table, to which data too large for memory were collapsed.

Counts and weights in the table give the variance of any mean over independent people. Clusters that
are too many to keep apart in it are summed where the data lie, for the columns that a fit needs.
The variance is then exact for any combination of those columns, and refused for all else.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from clpmodels._typing import Floats
from clpmodels.exceptions import CLPError
from clpmodels.sample.blocks import Blocked, blocks

#: A column is known by this many random sums of its entries, each entry being in a few of them.
SKETCH, _SUMS_OF_ENTRY = 2048, 4
#: A column is a combination of others if they leave less than this share of it.
TOLERANCE = 1e-7


class NotSummed(CLPError):
    """A variance needs sums by cluster that were not taken."""


@dataclass(frozen=True, eq=False)
class Collapsed:
    """What a table does not show of the rows behind it.

    Attributes
    ----------
    coarse_outcome
        Whether a continuous outcome is in bins too wide for quantiles and thresholds.
    coarse_propensity
        Whether rows with nearly the same known propensity share a cell.
    clusters
        The number of clusters, if the table does not keep them apart. Otherwise zero.
    effective : (arms,)
        Kish's effective number of those clusters in each arm.
    basis : (SKETCH, r)
        Orthonormal sketches of the r columns that were summed by cluster.
    scores : (r + 1, r)
        Equal groups of made-up clusters, whose sums of those columns have the same totals and
        cross-products as the true clusters'.
    floor
        A column whose root mean square is below this is rounding error.
    """

    coarse_outcome: bool = False
    coarse_propensity: bool = False
    clusters: int = 0
    effective: Floats | None = None
    basis: Floats | None = None
    scores: Floats | None = None
    floor: float = 0.0

    def scores_of(self, values: Blocked, sketched: Floats) -> Floats:
        """`Weights.scores` of (n, m) values, given their sketches."""
        assert self.basis is not None and self.scores is not None
        parts = self.basis.T @ sketched
        if self.outside(sketched, sketched - self.basis @ parts).any():
            raise NotSummed(
                f"This needs new sums over the {self.clusters:,} clusters of the Dask frame, which "
                "the results do not hold. Name every target in fit(targets=...), and for anything "
                "else fit a sample of the clusters in memory."
            )
        return self.scores @ parts

    def outside(self, sketched: Floats, left: Floats) -> np.ndarray:
        """Which columns have more `left` of them than rounding explains."""
        size = np.linalg.norm(sketched, axis=0)
        return np.linalg.norm(left, axis=0) > TOLERANCE * size + self.floor


def sketching(share: Floats) -> sparse.csc_array:
    """The (SKETCH, n) matrix that about keeps a column's root mean square under these weights.

    It comes from a hash and not from a generator, so that saved results find it again.
    """
    bits = pd.util.hash_array(np.arange(1, _SUMS_OF_ENTRY * len(share) + 1, dtype=np.uint64))
    uniform = (bits >> np.uint64(12)) / 2.0**51 - 1
    entries = (np.sign(uniform) + uniform) * np.repeat(np.sqrt(share / 9), _SUMS_OF_ENTRY)
    sums = (bits % np.uint64(SKETCH)).astype(np.intp)
    starts = np.arange(0, len(bits) + 1, _SUMS_OF_ENTRY)
    return sparse.csc_array((entries, sums, starts), (SKETCH, len(share)))


def sketch(matrix: sparse.csc_array, values: Blocked) -> Floats:
    """The product of a `sketching` matrix and (n, m) values."""
    parts = (matrix[:, rows] @ values.take(rows) for rows in blocks(*values.shape))
    return sum(parts, np.zeros(1))
