"""A family of duals: what the solver asks for the upper bound on one q'β."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.fit import Fit
from clpmodels.crossfit.loadings import normal_draws
from clpmodels.estimate.duals import Dual
from clpmodels.estimate.instability import AT_A_TIE, TIE_REACH, inflation, probes
from clpmodels.estimate.sums import Sums
from clpmodels.lp import Program
from clpmodels.problem import sharp

#: The most duals among which a rule picks.
MENU = 16


class Family(ABC):
    """Feasible duals for one q, of which each row gets one. A lower bound is minus that for −q."""

    #: The linear program whose vertices the rows get, if that is how they get their duals.
    program: Program | None = None

    def __init__(self, fit: Fit, q: Floats) -> None:
        self.fit, self.q = fit, q

    @abstractmethod
    def terms(self, index: int) -> Floats:
        """Each row's term of the bound in one split."""

    @abstractmethod
    def duals(self, index: int) -> Floats:
        """The (n, k) duals in one split. No fold's predictions sway another fold's duals."""

    def bounded(self) -> bool:
        """Whether any dual is feasible."""
        return bool(np.isfinite(self.q).all())

    def candidates(self) -> Sums:
        """Other valid bounds that may be the least, from duals that take no account of the rows."""
        return Sums.of(np.empty((0, len(self.fit.shares))))

    def least_candidate(self) -> Sums:
        """Some of the candidates, among which is the one that is best for all the rows."""
        return self.candidates()

    def regimes(self) -> list[Sums]:
        """If the data chose the bound's formula: the candidates of each that may be true."""
        return []

    def parts(self) -> list[tuple[float, "Family"]]:
        """If the bound is a weighted sum of pooled ones: their weights and their families."""
        return []

    def by_split(self) -> Floats:
        """The (splits, n) terms, or only their mean if the splits are not apart."""
        return np.array([self.terms(index) for index in range(len(self.fit.splits))])

    def values(self) -> Floats:
        """Each row's term, averaged over the splits."""
        return self.by_split().mean(axis=0)

    def sigma(self) -> float:
        """The bound at the overall shares."""
        return sharp.sigma(self.fit.structure, self.q, self.fit.shares)

    def cells(self) -> Floats:
        """The (K,) weights that the rows' duals put on the cells, on average."""
        return self.fit.structure.to_cells(self.weighted(self.fit.data.weights.share))

    def weighted(self, weights: Floats) -> Floats:
        """The (k,) sum of the first split's duals, with (n,) weights."""
        return weights @ self.duals(0)

    def predicted(self, index: int) -> Floats:
        """Each row's bound at its own prediction in one split."""
        split, to_rows = self.fit.splits[index], self.fit.structure.to_rows
        return np.sum(self.duals(index) * to_rows(split.predicted)[split.unit], axis=1)

    def fitted(self) -> Floats:
        """`predicted`, averaged over the splits."""
        return np.mean([self.predicted(index) for index in range(len(self.fit.splits))], axis=0)

    def menu(self, shares: Floats) -> Sums:
        """A few duals that take no account of the rows.

        They hold the best at the first of (J, K) shares, and the best at most of the others.
        """
        return self.candidates()

    def inflation(self, se: float) -> float:
        """The factor by which the usual standard error `se` of one split's bound falls short."""
        return AT_A_TIE if se else 1.0


class PlugIn(Family):
    """A family in which each unit takes the dual that is best at its predicted shares."""

    #: By so many standard errors the shares are shifted, in the search for ties.
    reach = TIE_REACH

    @abstractmethod
    def best(self, shares: Floats, folds: list[Ints] | None = None) -> Dual:
        """The best dual at each of (U, K) shares. No fold's shares sway another fold's duals."""

    def dual(self, index: int) -> Dual:
        split = self.fit.splits[index]
        return self.best(split.plug_in_for(self.q), split.folds)

    def on_rows(self, dual: Dual) -> Floats:
        """Its table on the design's rows."""
        return dual.table

    def by_unit(self, index: int) -> Floats:
        """The (U, k) duals in one split, or the one that all have."""
        dual = self.dual(index)
        return dual.by_unit(self.on_rows(dual))

    def terms(self, index: int) -> Floats:
        split = self.fit.splits[index]
        return self.dual(index).terms(self.fit, split.signals, split.unit)

    def duals(self, index: int) -> Floats:
        dual, unit = self.dual(index), self.fit.splits[index].unit
        return self.on_rows(dual)[dual.picks(unit)]

    def weighted(self, weights: Floats) -> Floats:
        dual = self.dual(0)
        used = np.bincount(dual.picks(self.fit.splits[0].unit), weights, len(dual.table))
        return used @ self.on_rows(dual)

    def predicted(self, index: int) -> Floats:
        split = self.fit.splits[index]
        return self.dual(index).at(split.predicted)[split.unit]

    def inflation(self, se: float) -> float:
        if se == 0 or len(self.fit.probe) == 0:
            return super().inflation(se)
        return inflation(self._added, se)

    def at_probes(self, shares: Floats) -> Dual:
        """`best`, or a quicker stand-in, where only the spread of the duals matters."""
        return self.best(shares)

    @cached_property
    def _added(self) -> float:
        found = probes(self.fit, self.reach)
        dual = self.at_probes(found.shares)
        return found.added(dual.cells, dual.picks(np.arange(len(found.shares))))


def around(shares: Floats, noise: Floats, draws: int) -> Floats:
    """The (K,) shares and then draws around them, given their (K, r) loadings.

    Half the draws are widened, to reach duals that nearly bind but are seldom the best.
    """
    shifts = normal_draws(noise.shape[1], draws) @ noise.T
    shifts[draws // 2 :] *= 2
    return np.vstack([shares, shares + shifts])
