"""Signals B, with E[B | X] = b(X). They are never stored, but computed from their parts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from clpmodels._typing import Floats, Ints
from clpmodels.compiled import compiled
from clpmodels.crossfit.observed import Observed
from clpmodels.lp.recent import Recent
from clpmodels.sample.blocks import Blocked, Index

#: The memory for recent products with one vector, as many targets share a denominator.
_KEPT_BYTES = 2**22


@dataclass(frozen=True, eq=False)
class Nuisance:
    """What a first stage puts in the signals of n rows.

    Attributes
    ----------
    predicted : (U, K)
        The b̂ of U units.
    unit : (n,)
        The unit of each row.
    inverse : (n,)
        One over the row's propensity for its own arm.
    scale : (n,) or None
        A factor on the first b̂ of the signal, if one arm gives the covariates' distribution.
    """

    predicted: Floats
    unit: Ints
    inverse: Floats
    scale: Floats | None = None

    @classmethod
    def constant(cls, shares: Floats, inverse: Floats) -> "Nuisance":
        """The same (K,) prediction for all. With zeros, the signal is that of IPW."""
        return cls(shares[None], np.zeros(len(inverse), dtype=np.intp), inverse)

    def take(self, rows: Ints) -> "Nuisance":
        scale = None if self.scale is None else self.scale[rows]
        return Nuisance(self.predicted, self.unit[rows], self.inverse[rows], scale)


@dataclass(frozen=True, eq=False)
class Signals:
    """The (n, K) matrix B = b̂ + 1{Z = z} (response − b̂) / e, averaged over some `nuisances`."""

    data: Observed
    cell_arm: Ints
    nuisances: tuple[Nuisance, ...]

    def __reduce__(self) -> tuple[type, tuple[Observed, Ints, tuple[Nuisance, ...]]]:
        return Signals, (self.data, self.cell_arm, self.nuisances)

    def take(self, rows: Ints, data: Observed) -> "Signals":
        """Some of the rows, whose `data` have been taken already."""
        return replace(self, data=data, nuisances=tuple(n.take(rows) for n in self.nuisances))

    def dot(self, weights: Floats, pick: Ints | None = None) -> Floats:
        """Each row's signal times the row of (P, K) weights that it picks, or the only row."""
        arm, edges = self._arms
        weights = _plain(weights, float)
        pick = np.zeros_like(arm) if pick is None else _plain(pick, np.intp)
        total = np.zeros(len(arm))
        if len(arm) == 0 or not weights.any():
            return total
        by_arm = np.empty(len(edges) - 1)
        for part in self._parts:
            _add_terms(total, weights, pick, *part, arm, edges, by_arm, *self._response)
        return total / len(self.nuisances)

    def __matmul__(self, weights: Floats) -> Floats:
        """The product with (K,) or (K, m) weights."""
        if weights.ndim == 2:
            return np.reshape([self.dot(w[None]) for w in weights.T], (-1, len(self.data.arm))).T
        key = np.asarray(weights, dtype=float).tobytes()
        if (product := self._products.get(key)) is None:
            product = self.dot(weights[None])
            if product.nbytes <= _KEPT_BYTES:
                self._products.put(key, product, product.nbytes + len(key))
        return product.copy()

    @cached_property
    def _products(self) -> Recent[bytes, Floats]:
        return Recent(_KEPT_BYTES)

    @property
    def ones(self) -> Floats:
        """The (n,) signal of the number one. A mean is centred by its own value times this."""
        scale = self.nuisances[0].scale
        return np.broadcast_to(1.0, len(self.data.arm)) if scale is None else scale

    @cached_property
    def matrix(self) -> Blocked:
        return Blocked((len(self.data.arm), len(self.cell_arm)), self._entries)

    def _entries(self, rows: Index, columns: Index) -> Floats:
        response = self.data.response[rows].toarray()
        own, total = self.data.arm[rows, None] == self.cell_arm, np.zeros_like(response)
        for part in self.nuisances:
            predicted = part.predicted[part.unit[rows]]
            total += predicted if part.scale is None else predicted * part.scale[rows, None]
            total += (response - predicted) * (own * part.inverse[rows, None])
        return total[:, columns] / len(self.nuisances)

    # The loop is compiled for one kind of array, so that it is compiled once.

    @cached_property
    def _arms(self) -> tuple[Ints, Ints]:
        """Each row's arm, and where each arm's cells begin and end. They come arm by arm."""
        arm = _plain(self.data.arm, np.intp)
        count = max(arm.max(initial=0), self.cell_arm[-1]) + 1
        return arm, np.searchsorted(self.cell_arm, np.arange(count + 1))

    @cached_property
    def _response(self) -> tuple[Ints, Ints, Floats]:
        response = self.data.response
        starts, cells = (_plain(a, np.intp) for a in (response.indptr, response.indices))
        return starts, cells, _plain(response.data, float)

    @cached_property
    def _parts(self) -> list[tuple[Floats, Ints, Floats, Floats]]:
        return [
            (
                _plain(part.predicted, float),
                _plain(part.unit, np.intp),
                _plain(part.inverse, float),
                np.empty(0) if part.scale is None else _plain(part.scale, float),
            )
            for part in self.nuisances
        ]


def _plain(values: Any, dtype: type) -> Any:
    """The array, contiguous and writeable."""
    return np.require(values, dtype, ["C", "W"])


@compiled
def _add_terms(
    total: Floats,
    weights: Floats,
    pick: Ints,
    predicted: Floats,
    unit: Ints,
    inverse: Floats,
    scale: Floats,
    arm: Ints,
    edges: Ints,
    by_arm: Floats,
    starts: Ints,
    cells: Ints,
    values: Floats,
) -> None:
    """Add each row's term to `total`. Neighbours with one unit and one pick share their sums."""
    whole = 0.0
    for i in range(len(total)):
        row = np.uintp(pick[i])
        if i == 0 or unit[i] != unit[i - 1] or pick[i] != pick[i - 1]:
            whole = 0.0
            for z in range(len(by_arm)):
                own = 0.0
                for k in range(np.uintp(edges[z]), np.uintp(edges[z + 1])):
                    term = weights[row, k] * predicted[unit[i], k]
                    whole, own = whole + term, own + term
                by_arm[z] = own
        seen = 0.0
        for j in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
            seen += weights[row, np.uintp(cells[j])] * values[j]
        first = whole * scale[i] if len(scale) else whole
        total[i] += first + (seen - by_arm[np.uintp(arm[i])]) * inverse[i]


def own_arm(propensity: Floats, arm: Ints) -> Floats:
    """From (n, arms) propensities, each row's for the arm that it is in."""
    return propensity[np.arange(len(arm)), arm]


def arm_shares(data: Observed, n_arms: int) -> Floats:
    """The (n, arms) propensities of an experiment: each arm's share, in the row's stratum."""
    strata = data.weights.strata
    if strata is not None and strata.fixed.all():
        return strata.shares
    shares = np.bincount(data.arm, data.weights.share, n_arms)
    return np.broadcast_to(shares / shares.sum(), (len(data.arm), n_arms))


def ranges(response: sparse.csr_array) -> tuple[Floats, Floats]:
    """The least and the greatest value in each column."""
    n, size = response.shape
    full = np.bincount(response.indices, minlength=size) == n
    low, high = np.where(full, np.inf, 0.0), np.where(full, -np.inf, 0.0)
    np.minimum.at(low, response.indices, response.data)
    np.maximum.at(high, response.indices, response.data)
    return low, high
