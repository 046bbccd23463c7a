"""The sampling error of a fit's means: its effective size and its unseen cells."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from clpmodels._typing import Bools, Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.estimate.sums import Sums
from clpmodels.inference.effective import Arms, Error


class Sampling:
    """What all limits and tests on one fit share."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    @cached_property
    def arms(self) -> Arms:
        fit, data = self._fit, self._fit.data
        inverse = data.inverse(fit.propensity)
        if (assumed := fit.structure.outcome.nonresponse) is not None:
            inverse = inverse * assumed.weights(fit)
        return Arms(data.weights, data.arm, inverse, data.people)

    def error(self, influence: Floats, cells: Callable[[], Floats]) -> Error:
        """The error of a mean. `cells` gives its (K,) weights, if some cell is empty."""
        return self._error(influence, cells, self._empty)

    def error_among(self, influence: Floats, cells: Floats, rows: Bools) -> Error:
        """The error of a mean of terms that only some rows have, with these (K,) weights."""
        return self._error(influence, lambda: cells, self._empty_among(rows))

    def _error(self, influence: Floats, cells: Callable[[], Floats], empty: Bools) -> Error:
        """The score limit allows for one more observation, in the empty cell where it adds most.

        A numeric outcome has values that nobody in an arm has, and they are no rare events. Unless
        nothing else varies, only a whole group counts as empty, and at a typical value.
        """
        kinds = None
        if (groups := self._groups) is not None and np.ptp(influence) > 0:
            kinds = groups[groups @ ~empty == 0]
        if not (empty.any() if kinds is None else len(kinds)):
            return self.arms.error(influence)
        gains = self._gains(cells())
        return self.arms.error(
            influence, max((gains[empty] if kinds is None else kinds @ gains).max(), 0.0)
        )

    def error_of_sum(self, cells: Floats) -> Error:
        """The error of the mean signal times (K,) weights."""
        return self.error_of(Sums.of(cells[None]), 0)

    def error_of(self, sums: Sums, i: int) -> Error:
        """The error of one of several means."""
        return self.error(sums.centred(self._fit, i), lambda: sums.exposed(i))

    @cached_property
    def _empty(self) -> Bools:
        """A cell of a group that is too small to show its variance counts as empty too."""
        outcome, data = self._fit.structure.outcome, self._fit.data
        return self._empty_among(slice(None)) | outcome.thin(data.response.T @ data.people)

    def _empty_among(self, rows: Bools | slice) -> Bools:
        """The cells that the design allows and none of the rows is in."""
        structure = self._fit.structure
        countable = structure.possible & structure.outcome.categorical
        return countable & ~self._fit.data.seen(rows)

    def _gains(self, cells: Floats) -> Floats:
        """What one more observation in each cell would add to cells'b."""
        arm = self._fit.structure.cell_arm
        gain = cells - np.bincount(arm, cells * self._fit.raw_shares)[arm]
        gain[np.abs(gain) < 1e-9 * np.abs(cells).max()] = 0.0
        return gain / self._sizes[arm]

    @cached_property
    def _groups(self) -> Floats | None:
        """For a numeric outcome, the (groups, K) cells that differ in its value alone.

        A group's weights are the shares of the values in the whole sample.
        """
        structure = self._fit.structure
        order = structure.outcome.order(structure) if structure.outcome.by_distribution else None
        if order is None:
            return None
        unseen = np.isnan(order.value)
        value = np.unique(np.where(unseen, np.inf, order.value), return_inverse=True)[1]
        typical = (np.bincount(value, self._fit.raw_shares)[value] + 1e-12) * structure.possible
        key = 2 * (structure.cell_arm * (order.branch.max() + 1) + order.branch) + unseen
        groups = (np.unique(key[structure.possible])[:, None] == key) * typical
        return groups / groups.sum(axis=1, keepdims=True)

    @cached_property
    def _sizes(self) -> Floats:
        """Each arm's effective size for a share, judging by the cells that are seen.

        An arm that is all in one cell shows nothing of how alike a cluster's members are.
        """
        fit, arms = self._fit, self.arms
        arm, shares = fit.structure.cell_arm, fit.raw_shares
        if not fit.data.weights.clustered:
            return arms.observations
        summed = fit.data.weights.summed
        binomial = np.bincount(arm, shares * (1 - shares))
        variance = np.bincount(arm, np.sum(fit.loadings.signals**2, axis=1))
        sizes = np.where(binomial > 1e-12, binomial / np.maximum(variance, 1e-200), 0.0)
        return np.clip(sizes, summed.effective if summed else arms.clusters, arms.observations)
