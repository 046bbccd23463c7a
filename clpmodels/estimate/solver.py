"""The duals of a fit for any q, and what a limit needs to know of how they were chosen."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.fit import Fit, Split
from clpmodels.crossfit.loadings import Loadings, normal_draws
from clpmodels.estimate import interface
from clpmodels.estimate.interface import MAX_INFLATION, Sums
from clpmodels.estimate.smoothing import fold_noise, smoothed
from clpmodels.lp import Program

#: A shift of all predictions by this many standard errors probes for a tie. It is wide because
#: the samples in which a tie does harm are those in which it looks least like one.
TIE_REACH = 3.0
_SHIFTS, _SHIFTED_UNITS = 32, 32
#: Bootstrap draws that stand in for a list of the vertices.
_RIVAL_DRAWS = 256


class LinearSolver(interface.Solver):
    """Each row gets a vertex of the design's linear program."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self._programs = lru_cache(maxsize=4)(
            lambda key: fit.structure.system.program(np.frombuffer(key))
        )

    def program(self, q: Floats) -> Program:
        return self._programs(np.asarray(q, dtype=float).tobytes())

    def bounded(self, q: Floats) -> bool:
        return bool(np.all(np.isfinite(q))) and (q.ndim == 2 or self.program(q).bounded)

    def duals(self, q: Floats, index: int) -> Floats:
        """The (n, k) duals in one split. No fold's predictions sway another fold's duals."""
        fit, split = self.fit, self.fit.splits[index]
        if q.ndim == 2:
            b, q = fit.structure.to_rows(split.guide[fit.unit]), q[fit.data.origin]
            duals = np.empty_like(b)
            for label in np.unique(split.fold):
                rows = split.fold[fit.unit] == label
                if rows.any():
                    duals[rows] = fit.structure.system.varying_duals(q[rows], b[rows])
            return duals
        if fit.smoothing is None and self.program(q).row_by_row:
            duals = self._choose(q, split.guide, index, 0)
        else:
            duals = np.empty((len(split.guide), len(fit.structure.rows)))
            for number, block in enumerate(split.blocks):
                duals[block] = self._choose(q, split.guide[block], index, number)
        if len(duals) == 1:
            return np.broadcast_to(duals, (len(fit.unit), duals.shape[1]))
        return duals if self._rows_are_units else duals.take(fit.unit, axis=0)

    def values(self, q: Floats) -> Floats:
        """Each row's ν'B, averaged over the splits."""
        total = np.zeros(len(self.fit.unit))
        for index, split in enumerate(self.fit.splits):
            signals = self.fit.structure.to_rows(split.signals)
            total += np.einsum("ij,ij->i", self.duals(q, index), signals)
        return total / len(self.fit.splits)

    def subgroup(self, rows: Ints) -> Fit:
        """The fit of some rows. Unless it is pooled, they keep their duals, smoothed or not."""
        noise = self._noise if self.fit.smoothing == "auto" else None
        return replace(self.fit, noise=noise).take(rows)

    def rivals(self, q: Floats) -> Sums:
        """The duals that may be optimal at the overall shares."""
        structure = self.fit.structure
        weights = structure.to_cells(self.plausible(self.program(q), structure.to_rows))
        return Sums(weights, np.zeros(len(weights)))

    def plausible(self, program: Program, to_rows: Callable[[Floats], Floats]) -> Floats:
        """All the vertices, or if they are too many, those optimal in draws around the shares."""
        vertices = program.vertices()
        if vertices is not None:
            return vertices
        shares, loadings = self.fit.shares, self.fit.loadings.signals
        draws = normal_draws(loadings.shape[1])[:_RIVAL_DRAWS] @ loadings.T
        # Half the draws are widened, to reach vertices that nearly bind but are seldom optimal.
        draws[_RIVAL_DRAWS // 2 :] *= 2
        duals = program.duals(to_rows(shares + np.vstack([np.zeros_like(shares), draws])))
        rounded = (duals / (np.abs(duals).max() or 1.0)).round(9) + 0.0
        return duals[np.unique(rounded, axis=0, return_index=True)[1]]

    def inflation(self, q: Floats, se: float) -> float:
        """The factor by which the usual standard error `se` of σ̂(q) may fall short.

        A fold's duals respond to the other folds' noise, which correlates the folds' estimates.
        The added variance is about that of Δν'B, where Δν is the change in the duals from one
        training sample to another. It is measured in two parts: row by row, with the first
        stage's own error, and for a common shift, which finds ties in the pooled shares.
        """
        if q.ndim == 2:
            return MAX_INFLATION
        fit = self.fit
        if se == 0 or len(fit.probe) == 0:
            return 1.0 if se == 0 else MAX_INFLATION
        b, noise = fit.splits[0].guide[fit.probe], self._residual_loadings
        shifts = TIE_REACH * normal_draws(noise.shape[1])[:_SHIFTS] @ noise.T
        shifted = (b[:_SHIFTED_UNITS] + shifts[:, None]).reshape(-1, b.shape[1])
        duals = self._choose(q, np.vstack([b, b + fit.wobble, shifted]), 0, 0)
        base, wobbled, moved = np.split(fit.structure.to_cells(duals) @ noise, [len(b), 2 * len(b)])
        common = (moved.reshape(_SHIFTS, -1, noise.shape[1]) - base[:_SHIFTED_UNITS]).mean(axis=1)
        added = np.sum((wobbled - base) ** 2) / len(b) + np.sum(common**2) / _SHIFTS
        return min(float(np.sqrt(1 + added / se**2)), MAX_INFLATION)

    def _choose(self, q: Floats, guide: Floats, split: int, fold: int) -> Floats:
        b, smoothing = self.fit.structure.to_rows(guide), self.fit.smoothing
        if smoothing is None:
            return self.program(q).duals(b)
        tau = None if smoothing == "auto" else smoothing
        return smoothed(self.program(q), q, b, tau, self._noise[split][fold])

    @cached_property
    def _noise(self) -> tuple[tuple[Floats, ...], ...]:
        def of(split: Split, block: Ints) -> Floats:
            return fold_noise(self.fit, split, block)

        return self.fit.noise or tuple(
            tuple(of(split, block) for block in split.blocks) for split in self.fit.splits
        )

    @cached_property
    def _rows_are_units(self) -> bool:
        return np.array_equal(self.fit.unit, np.arange(len(self.fit.splits[0].guide)))

    @cached_property
    def _residual_loadings(self) -> Floats:
        """The loadings of the part of the signals that the covariates do not explain."""
        split, weights, units = self.fit.splits[0], self.fit.data.weights, self.fit.loadings.units
        residual = Loadings(weights, split.signals - split.predicted[self.fit.unit], units)
        total = Loadings(weights, split.signals - self.fit.shares, units)
        # Wild predictions must not pass for noise in the pooled shares.
        return min(residual, total, key=lambda found: found.size).of_sums(np.eye(len(units)))
