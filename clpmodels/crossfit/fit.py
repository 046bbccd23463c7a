"""What the first stage leaves behind: all that is needed to bound any target."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import blake2b
from typing import Literal

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.loadings import Loadings, units_of
from clpmodels.crossfit.observed import Observed
from clpmodels.crossfit.signals import arm_shares, own_arm, signal
from clpmodels.lp.recent import Recent
from clpmodels.problem.orderings import feasible
from clpmodels.problem.structure import Structure

Smoothing = float | Literal["auto"] | None
PropensityKind = Literal["shares", "known", "estimated"]


@dataclass(frozen=True, eq=False)
class Split:
    """One division into folds, of n rows in U units.

    Attributes
    ----------
    signals : (n, K)
    predicted : (U, K)
        The out-of-fold b̂ in the signals.
    guide : (U, K)
        The out-of-fold b̂ at which duals are chosen: `predicted`, but for rates that are kept
        inside the cone.
    fold : (U,)
    anchors, anchored
        Only in results that 0.2.0 saved. For the `end_key` of some ends, `anchored` has the folds
        whose duals were chosen at their row of the (folds, K) `anchors`.
    others : (U, K) each
        The guides of the other learners in a list.
    """

    signals: Floats
    predicted: Floats
    guide: Floats
    fold: Ints
    anchors: Floats | None = None
    anchored: dict[str, tuple[int, ...]] = field(default_factory=dict)
    others: tuple[Floats, ...] = ()

    @cached_property
    def blocks(self) -> list[Ints]:
        """The units of each fold."""
        return [np.flatnonzero(self.fold == label) for label in np.unique(self.fold)]

    def anchored_in(self, q: Floats) -> tuple[int, ...]:
        """The folds whose duals for the upper bound on q'β ignore the covariates."""
        return self.anchored.get(end_key(q), ()) if self.anchored and q.ndim == 1 else ()

    def guide_for(self, q: Floats) -> Floats:
        """The (U, K) b̂ at which the duals of that bound are chosen."""
        if self.anchors is None or not (folds := self.anchored_in(q)):
            return self.guide
        guide = self.guide.copy()
        for number in folds:
            guide[self.blocks[number]] = self.anchors[number]
        return guide


def end_key(q: Floats) -> str:
    """A short name for (d,) coefficients, which is the same in every session."""
    return blake2b((np.asarray(q, dtype=float) + 0.0).tobytes(), digest_size=8).hexdigest()


@dataclass(frozen=True, eq=False)
class Fit:
    """Signals and predictions.

    Attributes
    ----------
    propensity : (n, arms)
        Averaged over the splits.
    unit : (n,)
        The unit of each row. Rows of one unit share their predictions.
    pooled
        Whether one b̂ serves all rows and was computed from them, with nothing split.
    probe, wobble : (P,) and (P, K)
        A few units, and for each a draw of the first stage's sampling error there.
    noise
        In a subgroup, the scale of automatic smoothing in each split and fold of the whole fit.
    fallback
        Only in results that 0.2.0 saved from its default. The bounds are the cross-fitted ones, but
        the pooled vertices compete for the confidence limits.
    selects
        Whether each bound is the best of the cross-fitted and the pooled candidates.
    cell
        Where a design declares cells, that of each kept row, which `Observed.origin` points into.
    """

    structure: Structure
    data: Observed
    propensity: Floats
    propensity_kind: PropensityKind
    unit: Ints
    splits: tuple[Split, ...]
    pooled: bool
    smoothing: Smoothing
    probe: Ints
    wobble: Floats
    noise: tuple[tuple[Floats, ...], ...] | None = None
    fallback: bool = False
    selects: bool = False
    cell: Ints | None = None

    @property
    def others(self) -> list["Fit"]:
        """The same signals, with the guide of each other learner in a list."""
        guides = zip(*(split.others for split in self.splits), strict=True)
        return [replace(self, splits=tuple(map(_guided, self.splits, guide))) for guide in guides]

    @cached_property
    def signals(self) -> Floats:
        """Each row's signal, averaged over the splits."""
        if len(self.splits) == 1:
            return self.splits[0].signals
        return np.mean([split.signals for split in self.splits], axis=0)

    def summed(self, cells: Floats) -> Floats:
        """Each row's signal times (K,) weights. Many targets share such a denominator."""
        if (found := self._sums.get(cells.tobytes())) is None:
            found = self.signals @ cells
            self._sums.put(cells.tobytes(), found, found.nbytes)
        return found

    @cached_property
    def _sums(self) -> Recent[bytes, Floats]:
        return Recent(2**23)

    @cached_property
    def shares(self) -> Floats:
        """The (K,) mean signal."""
        return self.splits[0].guide[0] if self.pooled else self.data.weights.mean(self.signals)

    @cached_property
    def raw_shares(self) -> Floats:
        """The (K,) mean response in each arm, with no first stage."""
        return _arm_means(self.structure, self.data, own_arm(self.propensity, self.data.arm))

    @cached_property
    def scale(self) -> float:
        """The size of the responses, by which tolerances shrink if it is less than one."""
        response = self.data.response
        return min(max(float(response.max()), -float(response.min())), 1.0)

    @cached_property
    def loadings(self) -> Loadings:
        """The factors behind the sampling error of `shares`."""
        return Loadings(self.data.weights, self.signals, self.shares, units_of(self.data.response))

    @cached_property
    def outside(self) -> float:
        """The share of rows whose prediction no mixture of the types can produce."""
        if not self.structure.outcome.lists_types:
            return 0.0
        inside = np.mean([feasible(self.structure, split.guide) for split in self.splits], axis=0)
        return float(self.data.weights.mean(1.0 - inside[self.unit]))

    @property
    def needs_adjusting(self) -> bool:
        """Whether even the pooled bounds rest on the rows' predictions."""
        # A bound that holds the propensity needs them even if that is known.
        plain = ("shares", "known") if self.structure.outcome.randomized else ("shares",)
        return self.propensity_kind not in plain

    def pool(self, adjusted: bool = False) -> "Fit":
        """The fit that solves one program: at the arms' shares, or at the `adjusted` ones."""
        signals = self.signals if adjusted or self.needs_adjusting else None
        return pooled_fit(self.structure, self.data, self.propensity, self.propensity_kind, signals)

    def take(self, rows: Ints) -> "Fit":
        """Some of the rows. Their duals stay as they are, except that a pooled fit is redone."""
        inside = np.isin(self.probe, self.unit[rows])
        part = replace(
            self,
            data=self.data.take(rows),
            propensity=self.propensity[rows],
            unit=self.unit[rows],
            splits=tuple(replace(split, signals=split.signals[rows]) for split in self.splits),
            probe=self.probe[inside],
            wobble=self.wobble[inside],
        )
        return replace(part.pool(), smoothing=self.smoothing) if self.pooled else part


def _guided(split: Split, guide: Floats) -> Split:
    return replace(split, guide=guide, others=())


def pooled_fit(
    structure: Structure,
    data: Observed,
    propensity: Floats,
    kind: PropensityKind,
    signals: Floats | None = None,
) -> Fit:
    """The fit at the arms' weighted shares, or at the mean of given `signals`."""
    if kind == "shares":
        data = replace(data, weights=data.weights.afresh())
        propensity = arm_shares(data, structure.n_arms)
    if signals is None:
        own = own_arm(propensity, data.arm)
        shares = _arm_means(structure, data, own)
        # The augmented signal averages to these shares exactly. It is their influence function
        # once the inverse propensities average to one in each arm, as the shares' weights do.
        own = own * np.bincount(data.arm, data.weights.share / own)[data.arm]
        signals = signal(data.response, data.arm, own, structure.cell_arm, shares)
    else:
        shares = data.weights.mean(signals)
    first = np.zeros(1, dtype=np.intp)
    split = Split(signals, shares[None], shares[None], first)
    unit, still = np.zeros(len(data.arm), dtype=np.intp), np.zeros((1, len(shares)))
    return Fit(structure, data, propensity, kind, unit, (split,), True, None, first, still)


def _arm_means(structure: Structure, data: Observed, own: Floats) -> Floats:
    weight = data.weights.share / own
    return weight @ data.response / np.bincount(data.arm, weight)[structure.cell_arm]
