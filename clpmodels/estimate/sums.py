"""Several means over the rows, such as the bounds that the pooled duals give."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import block_diag

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.sample.blocks import Blocked, Index, side_by_side


@dataclass(frozen=True, eq=False)
class Sums:
    """m means. A row's terms are ``signal @ cells.T + constants + extra @ mix.T``.

    Attributes
    ----------
    cells : (m, K)
    constants : (m,)
    duals
        From a mean's position to its dual on the design's rows, (k,) or (n, k).
    extra, mix
        L centred columns in some pieces, for any part that is no sum of the signals, and the
        (m, L) weights on them.
    exposure
        What one more observation in each cell would count for, if not `cells`: (m, K) weights, or
        a function that finds (K,) for all, since they are seldom needed.
    """

    cells: Floats
    constants: Floats
    duals: Callable[[int], Floats] | None = None
    extra: tuple[Blocked, ...] = ()
    mix: Floats = field(default_factory=lambda: np.empty((0, 0)))
    exposure: Floats | Callable[[], Floats] | None = None

    @classmethod
    def of(cls, cells: Floats, duals: Callable[[int], Floats] | None = None) -> "Sums":
        """Sums of the signals alone."""
        return cls(cells, np.zeros(len(cells)), duals)

    def __len__(self) -> int:
        return len(self.cells)

    def plus(self, fit: Fit, columns: Blocked, mix: Floats) -> "Sums":
        """These sums, each with its row of (m, L) weights times some (n, L) columns added."""
        mean = fit.data.weights.mean(columns)

        def centred(rows: Index, which: Index) -> Floats:
            return columns.take(rows, which) - mean[which]

        extra = *self.extra, Blocked(columns.shape, centred)
        whole = np.hstack([self._mix, mix])
        return replace(self, constants=self.constants + mix @ mean, extra=extra, mix=whole)

    def joined(self, other: "Sums") -> "Sums":
        """These sums, and then the others."""

        def duals(i: int) -> Floats:
            assert self.duals and other.duals
            return self.duals(i) if i < len(self) else other.duals(i - len(self))

        cells = np.vstack([self.cells, other.cells])
        mix = block_diag(self._mix, other._mix)
        constants = np.append(self.constants, other.constants)
        return Sums(cells, constants, duals, self.extra + other.extra, mix)

    def over(self, fit: Fit, denominator: Floats) -> "Sums":
        """The linearised ratios to the mean signal times (K,) weights."""
        mass = float(denominator @ fit.shares)
        ratios = self.means(fit) / mass
        cells = (self.cells - np.outer(ratios, denominator)) / mass
        exposure = None
        if self.exposure is not None:
            exposure = (
                cells + np.reshape([*map(self.exposed, range(len(self)))], cells.shape) / mass
            )
        constants = self.constants / mass + ratios
        return Sums(cells, constants, self.duals, self.extra, self._mix / mass, exposure)

    def exposed(self, i: int) -> Floats:
        """What one more observation in each cell would count for in one of the means."""
        exposure = self.cells if self.exposure is None else self.exposure
        return exposure() if callable(exposure) else exposure[i]

    def means(self, fit: Fit) -> Floats:
        return self.cells @ fit.shares + self.constants

    def centred(self, fit: Fit, which: int | slice = slice(None)) -> Floats:
        """The rows' influence values, for one of the means or for all."""
        cells = self.cells[which]
        terms = fit.signals @ cells.T - np.multiply.outer(fit.signals.ones, cells @ fit.shares)
        return terms + side_by_side(list(self.extra)) @ self.mix[which].T if self.extra else terms

    def loadings(self, fit: Fit) -> Floats:
        """A row for each mean, on the factors of `Loadings.of` and then on factors of their own."""
        common = fit.loadings.of_sums(self.cells)
        if not self.extra:
            return common
        loadings = self.mix @ fit.loadings.of_several(side_by_side(list(self.extra)))
        loadings[:, : common.shape[1]] += common
        return loadings

    @property
    def _mix(self) -> Floats:
        return self.mix if self.extra else np.empty((len(self), 0))
