"""Blocks within which fixed numbers were assigned to each arm, and what that does to a mean."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import fdtrc

from clpmodels._typing import Bools, Floats, Ints

#: A stratum that assigned fewer units than this to some arm is small...
SMALL = 5
#: ...if at least this many are like it. Fewer would make a poor sample of clusters, and their
#: biases, each of order one over the stratum's size, cannot add up.
MANY = 15
#: The level of the test that the units' weights depend on their arm.
_LEVEL = 1e-3


def _of_each(codes: Ints, values: np.ndarray) -> np.ndarray:
    """For each code, a value that its rows share."""
    found = np.zeros(codes.max() + 1, dtype=values.dtype)
    found[codes] = values
    return found


def residual_variance(share: Floats, concentration: Floats | float) -> Floats:
    """The part of a draw's variance that stays in its residual from a weighted mean.

    `share` is the draw's part of the weight, and `concentration` the sum of all those squared.
    """
    return np.maximum((1 - share) ** 2 + np.maximum(concentration - share**2, 0.0), 1e-24)


def residual_factor(mass: Floats, cell: Ints, totals: Floats, squares: Floats) -> Floats:
    """For draws of some `mass`, the factors that make up for their cells' means being estimated.

    Residuals lose variance to their cell's mean, and the strata's means gain it. The factor is
    relative to that of one stratum, which the corrections for small samples allow for.

    Parameters
    ----------
    mass, cell : (draws,)
        A cell is a stratum and an arm, numbered stratum by stratum.
    totals, squares : (strata, arms)
        The sums of the mass of all the draws, and of its square.
    """
    stratum, arm = np.divmod(cell, totals.shape[1])
    whole = totals.sum(axis=1)
    share = mass / totals[stratum, arm]
    concentration = np.divide(squares, totals**2, out=np.zeros(totals.shape), where=totals > 0)
    in_cell = residual_variance(share, concentration[stratum, arm])
    # In its arm's mean, a cell stands for its whole stratum.
    covered = (whole @ (totals > 0))[arm]
    by_arm = (whole**2 @ concentration)[arm] / covered**2
    in_arm = residual_variance(share * whole[stratum] / covered, by_arm)
    in_stratum = np.maximum(1 - squares.sum(axis=1) / whole**2, 0)[stratum]
    return np.sqrt(in_stratum / in_cell * in_arm / (1 - squares.sum() / whole.sum() ** 2))


def counts_units(units: Floats, logs: Floats, squares: Floats, clustered: bool) -> bool:
    """Whether the arms' shares should be those of the units assigned, and not of the weight.

    A share of the weight is a ratio, whose bias adds up over the strata. That matters with
    clusters, or with many strata. But weights that depend on the arm, as those that undo the
    strata's shares do, have changed the chances, and only their own shares are right. So an F test
    asks whether the log of a unit's weight has the same mean in a stratum's arms.

    Parameters
    ----------
    units, logs, squares : (strata, arms)
        The units assigned, and their sums of the log of the weight and of its square.
    clustered
        Whether the units are clusters.
    """
    strata, arms = units.shape
    if strata < (2 if clustered else MANY) or arms == 1:
        return False
    means = np.divide(logs, units, out=np.zeros(units.shape), where=units > 0)
    between = np.sum(units * (means - np.average(means, 1, units, keepdims=True)) ** 2)
    within, cells = np.sum(squares - logs * means), np.count_nonzero(units)
    added, left = cells - strata, round(units.sum()) - cells
    if between < 1e-12 * units.sum() or min(added, left) < 1:
        return True
    return bool(fdtrc(added, left, between / added / max(within / left, 1e-200)) >= _LEVEL)


@dataclass(frozen=True, eq=False)
class Strata:
    """The assignment of a whole sample of N rows, and which n of them are in use.

    A subgroup keeps the whole sample, since the numbers were fixed in that and not in the
    subgroup. A small stratum counts as one draw. In the others, the noise between the means of
    the arms is not there, and is taken out.

    Attributes
    ----------
    code, arm : (N,)
    weight, count, cluster : (N,)
        As in `Weights`. Without clusters, each row has a code of its own.
    people : (N,)
        The observations that the row stands for, in a cluster or not.
    fixed : (N,)
        Whether the row's propensity is its arm's share of the stratum.
    rows : (n,)
    counted : (N,) or None
        Whether that is a share of the units assigned, and not of the weight, even if the stratum
        is large. None, as in files of release 0.2.0, is false for all.
    """

    code: Ints
    arm: Ints
    weight: Floats
    count: Floats
    cluster: Ints
    people: Floats
    fixed: Bools
    rows: Ints
    counted: Bools | None = None

    def by_units(self) -> "Strata":
        """With shares of the units assigned, if `counts_units` asks for them."""
        # A cluster of several people may be one row of counts.
        draws = _of_each(self.cluster, self.count).sum()
        clusters = self._one_arm_each and draws < self.people.sum() - 0.5
        log = np.log(self.weight / self.units)
        units, logs, squares = (self._table(self.units * log**power) for power in range(3))
        if not counts_units(units, logs, squares, clusters):
            return self
        return replace(self, counted=np.ones(len(self.code), dtype=bool))

    def fixed_near(self, known: Floats) -> "Strata":
        """Fixed where the numbers assigned are the nearest to (N, arms) known propensities."""
        size = np.bincount(self.code, self.units)[self.code]
        off = np.abs(known - self.shares).max(axis=1) * size > 0.51
        return replace(self, fixed=(np.bincount(self.code, off) == 0)[self.code])

    def take(self, rows: Ints) -> "Strata":
        return replace(self, rows=self.rows[rows])

    def afresh(self) -> "Strata":
        """The rows in use as a sample of their own, unless a stratum would then lack an arm."""
        if len(self.rows) == len(self.code):
            return self
        own = self._of(self.rows)
        return own if own._table(own.count).all() else self

    def cut(self, origin: Ints, weight: Floats, count: Floats) -> "Strata":
        """The whole sample, with its rows of counts cut into independent pieces."""
        pieces = np.arange(len(origin))
        return replace(self._of(origin), weight=weight, count=count, cluster=pieces, people=count)

    def _of(self, rows: Ints) -> "Strata":
        return Strata(
            code=pd.factorize(self.code[rows])[0],
            arm=self.arm[rows],
            weight=self.weight[rows],
            count=self.count[rows],
            cluster=pd.factorize(self.cluster[rows])[0],
            people=self.people[rows],
            fixed=self.fixed[rows],
            rows=np.arange(len(rows)),
            counted=None if self.counted is None else self.counted[rows],
        )

    # ---- Assignment

    @cached_property
    def shares(self) -> Floats:
        """The (n, arms) share of each arm in the row's stratum.

        It is the share of the weight, unless the stratum is `counted` or small. In a small one the
        weight of an arm is mostly the row's own, and dividing by it would undo the weighting.
        """
        table = np.where(self._small[:, None], self._assigned, self._table(self._mass))
        return (table / table.sum(axis=1, keepdims=True))[self.code[self.rows]]

    @cached_property
    def units(self) -> Floats:
        """The (N,) units of assignment that each row makes up: part of a cluster, or its people."""
        if not self._one_arm_each:
            return self.people
        return self.count * (self.weight / np.bincount(self._piece, self.weight)[self._piece])

    @cached_property
    def _mass(self) -> Floats:
        """What the (N,) rows count for in their stratum's shares."""
        if self.counted is None:
            return self.weight
        return np.where(self.counted, self.units, self.weight)

    @cached_property
    def _one_arm_each(self) -> bool:
        return np.array_equal(_of_each(self.cluster, self.arm)[self.cluster], self.arm)

    @cached_property
    def _cell(self) -> Ints:
        return self.code * (int(self.arm.max()) + 1) + self.arm

    def _table(self, values: Floats) -> Floats:
        """The (strata, arms) sums of (N,) values."""
        shape = int(self.code.max()) + 1, int(self.arm.max()) + 1
        return np.bincount(self._cell, values, shape[0] * shape[1]).reshape(shape).astype(float)

    @cached_property
    def _piece(self) -> Ints:
        """Codes for the rows of one cluster, stratum and arm."""
        return pd.factorize(self.cluster * (int(self._cell.max()) + 1) + self._cell)[0]

    @cached_property
    def _pieces(self) -> Floats:
        return self._table(self.count / np.bincount(self._piece)[self._piece])

    @cached_property
    def _assigned(self) -> Floats:
        """The (strata, arms) units assigned: clusters if each has one arm, and otherwise rows."""
        return self._pieces.round() if self._one_arm_each else self._table(self.people)

    @cached_property
    def _small(self) -> Bools:
        least = self._assigned.min(axis=1)
        few = np.count_nonzero(least < SMALL) >= MANY
        return (least < (SMALL if few else 2)) & (len(least) > 1)

    # ---- Variance

    @cached_property
    def _whole(self) -> Bools:
        """The (N,) rows whose stratum counts as one draw."""
        used = np.bincount(self.code[self.rows], minlength=len(self._small)) > 0
        alone = self._pieces.min(axis=1) < 1.5
        return (alone | (self._small & (np.sum(self._small & used) >= MANY)))[self.code]

    @cached_property
    def _block(self) -> Ints:
        """The (N,) independent blocks: clusters, joined by the strata that count as one draw."""
        whole, clusters = self._whole, int(self.cluster.max()) + 1
        if not whole.any():
            return self.cluster
        size = clusters + len(self._small)
        edges = self.cluster[whole], clusters + self.code[whole]
        graph = sparse.coo_array((np.ones(len(edges[0])), edges), shape=(size, size))
        return pd.factorize(connected_components(graph, directed=False)[1][self.cluster])[0]

    @cached_property
    def _count(self) -> Floats:
        return np.where(self._whole, 1.0, self.count)

    def blocks(self) -> tuple[Ints, Floats]:
        """Each row's independent block, from zero, and the draws that the row stands for."""
        block = np.unique(self._block[self.rows], return_inverse=True)[1]
        return block, self._count[self.rows]

    def across(self) -> Ints:
        """Each row's stratum if folds should share it out, or -1 if it stays whole."""
        return np.where(self._whole, -1, self.code)[self.rows]

    @cached_property
    def draws(self) -> Floats:
        """The independent draws behind each row of `scores`."""
        return _of_each(self._block, self._count)

    def adjusted(self, influence: Floats) -> Floats:
        """The part of (n,) or (n, m) influence values that varies from sample to sample.

        It is the residual from the cell's mean, plus the stratum's mean. Where units are counted,
        these are means of the units' weighted totals.
        """
        own = (self._own[self.rows] * influence.T).T
        return own + (self._from_means @ (self.averaging @ influence))[self.rows]

    # The scores of `Weights` have a row for each block of the whole sample. They are `summing`
    # times the values, plus `recentring` times the means that `averaging` takes of them.

    @cached_property
    def summing(self) -> sparse.csr_array:
        entries = (self._entries * self._own)[self.rows]
        where = self._block[self.rows], np.arange(len(self.rows))
        return sparse.csr_array((entries, where), (self._block.max() + 1, len(self.rows)))

    @cached_property
    def averaging(self) -> sparse.csr_array:
        used = np.flatnonzero(~self._free[self.rows])
        rows, groups = self.rows[used], self._groups
        mass = np.bincount(groups.ravel(), np.tile(self._mass, 2))
        entries = self.weight[rows] / mass[groups[:, rows]]
        where = groups[:, rows].ravel(), np.tile(used, 2)
        return sparse.csr_array((entries.ravel(), where), (len(mass), len(self.rows)))

    @cached_property
    def recentring(self) -> sparse.csr_array:
        everyone = np.arange(len(self.code))
        return sparse.csr_array((self._entries, (self._block, everyone))) @ self._from_means

    @cached_property
    def _from_means(self) -> sparse.csr_array:
        """The N rows' weights on the means of their cells and their strata."""
        rows = np.flatnonzero(~self._free)
        part = (self._mass / self.weight)[rows]
        entries = np.append(-part * self._own[rows], part)
        where = np.tile(rows, 2), self._groups[:, rows].ravel()
        return sparse.csr_array((entries, where), (len(self.code), self._groups.max() + 1))

    @cached_property
    def _free(self) -> Bools:
        """The (N,) rows in which nothing was fixed, or whose stratum counts as one draw."""
        return self._whole | ~self.fixed

    @cached_property
    def _groups(self) -> Ints:
        """The (2, N) numbers of each row's cell and its stratum. The free rows share one."""
        both = np.array([self._cell, self._cell.max() + 1 + self.code]) + 1
        return pd.factorize(np.ravel(both * ~self._free))[0].reshape(2, -1)

    @cached_property
    def _own(self) -> Floats:
        """The (N,) factors on the rows' own values: `residual_factor`, unless they are free."""
        mass = np.bincount(self._piece, self._mass)[self._piece] / self.count
        totals, squares = self._table(self._mass), self._table(self._mass * mass)
        return np.where(self._free, 1.0, residual_factor(mass, self._cell, totals, squares))

    @cached_property
    def _entries(self) -> Floats:
        return self.weight / self.weight[self.rows].sum() / np.sqrt(self._count)
