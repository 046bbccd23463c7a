"""The sampling error of a fit's means: its effective size and its unseen cells."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from clpmodels._typing import Bools, Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.crossfit.signals import own_arm
from clpmodels.estimate.interface import Sums
from clpmodels.inference.effective import Arms, Error


class Sampling:
    """What all limits and tests on one fit share."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    @cached_property
    def arms(self) -> Arms:
        data = self._fit.data
        return Arms(data.weights, data.arm, own_arm(self._fit.propensity, data.arm), data.people)

    def error(self, influence: Floats, cells: Callable[[], Floats]) -> Error:
        """The error of a mean. `cells` gives its (K,) weights, if some cell is empty."""
        empty = self._empty
        return self.arms.error(influence, self._jump(cells(), empty) if empty.any() else 0.0)

    def error_among(self, influence: Floats, cells: Floats, rows: Bools) -> Error:
        """The error of a mean of terms that only some rows have, with these (K,) weights."""
        empty = self._empty_among(rows)
        return self.arms.error(influence, self._jump(cells, empty) if empty.any() else 0.0)

    def error_of_sum(self, cells: Floats) -> Error:
        """The error of the mean signal times (K,) weights."""
        return self.error(self._fit.signals @ cells - self._fit.shares @ cells, lambda: cells)

    def error_of(self, sums: Sums, i: int) -> Error:
        """The error of one of several means."""
        return self.error(sums.centred(self._fit, i), lambda: sums.cells[i])

    @cached_property
    def _empty(self) -> Bools:
        """A cell of a group that is too small to show its variance counts as empty too."""
        outcome, data = self._fit.structure.outcome, self._fit.data
        return self._empty_among(slice(None)) | outcome.thin(data.response, data.people)

    def _empty_among(self, rows: Bools | slice) -> Bools:
        """The cells that the design allows and none of the rows is in."""
        structure = self._fit.structure
        countable = structure.possible & structure.outcome.categorical
        return countable & ~self._fit.data.response[rows].any(axis=0)

    def _jump(self, cells: Floats, empty: Bools) -> float:
        """The most that one more observation, in an empty cell, would add to cells'b."""
        arm = self._fit.structure.cell_arm
        gain = cells - np.bincount(arm, cells * self._fit.raw_shares)[arm]
        gain[gain < 1e-9 * np.abs(cells).max()] = 0.0
        return float((gain / self._sizes[arm])[empty].max())

    @cached_property
    def _sizes(self) -> Floats:
        """Each arm's effective size for a share, judging by the cells that are seen.

        An arm that is all in one cell shows nothing of how alike a cluster's members are.
        """
        fit, arms = self._fit, self.arms
        arm, shares = fit.structure.cell_arm, fit.raw_shares
        if fit.data.weights.cluster is None:
            return arms.observations
        binomial = np.bincount(arm, shares * (1 - shares))
        variance = np.bincount(arm, np.sum(fit.loadings.signals**2, axis=1))
        sizes = np.where(binomial > 1e-12, binomial / np.maximum(variance, 1e-200), 0.0)
        return np.clip(sizes, arms.clusters, arms.observations)
