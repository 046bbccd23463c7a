"""What the first stage leaves behind: all that is needed to bound any target."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from hashlib import blake2b
from typing import Any, Literal, TypeVar

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.loadings import Loadings
from clpmodels.crossfit.observed import Observed
from clpmodels.crossfit.signals import Nuisance, Signals, arm_shares, ranges
from clpmodels.problem.orderings import feasible
from clpmodels.problem.structure import Structure

Smoothing = float | Literal["auto"] | None
PropensityKind = Literal["shares", "known", "estimated"]
Value = TypeVar("Value")
#: A response that varies by less than this share of its size is measured against that size.
_STEADY = 1e-6


@dataclass(frozen=True, eq=False)
class Split:
    """One division into folds, of n rows in U units. Rows of one unit share their predictions.

    Attributes
    ----------
    predicted : (U, K)
        The out-of-fold b̂.
    plug_in : (U, K)
        The b̂ at which duals are chosen: `predicted`, but for rates that are kept inside the cone.
    unit : (n,)
    fold : (U,)
    others : (U, K) each
        The plug-in predictions of the other learners in a list.
    unconditional, unconditional_in
        Only in results that 0.2.0 saved. For the `bound_key` of some bounds, `unconditional_in` has
        the folds whose duals were chosen at their row of the (folds, K) `unconditional` shares.
    """

    signals: Signals
    predicted: Floats
    plug_in: Floats
    unit: Ints
    fold: Ints
    others: tuple[Floats, ...] = ()
    unconditional: Floats | None = None
    unconditional_in: dict[str, tuple[int, ...]] = field(default_factory=dict)

    @cached_property
    def folds(self) -> list[Ints]:
        """The units of each fold."""
        return [np.flatnonzero(self.fold == label) for label in np.unique(self.fold)]

    @cached_property
    def mass(self) -> Floats:
        """Each unit's share of the weight."""
        share = self.signals.data.weights.share
        return np.bincount(self.unit, share, len(self.fold)).astype(float)

    def plug_in_for(self, q: Floats) -> Floats:
        """The (U, K) b̂ at which the duals of the upper bound on q'β are chosen."""
        if self.unconditional is None or q.ndim == 2:
            return self.plug_in
        shares = self.plug_in.copy()
        for number in self.unconditional_in.get(bound_key(q), ()):
            shares[self.folds[number]] = self.unconditional[number]
        return shares


def bound_key(q: Floats) -> str:
    """A short name for (d,) coefficients, which is the same in every process."""
    return blake2b((np.asarray(q, dtype=float) + 0.0).tobytes(), digest_size=8).hexdigest()


@dataclass(frozen=True, eq=False)
class Fit:
    """Signals and predictions.

    Attributes
    ----------
    propensity : (n, arms)
        Averaged over the splits.
    probe, jackknife : (P,) and (P, K)
        A few units of the first split, and for each a draw of the first stage's sampling error.
    noise
        In a subgroup, the scale of automatic smoothing in each split and fold of the whole fit.
    fallback
        Only in results that 0.2.0 saved from its default. The bounds are the cross-fitted ones, but
        the pooled vertices compete for the confidence limits.
    selects
        Whether each bound is the best of the cross-fitted and the pooled candidates.
    cell
        Where a design declares cells, that of each kept row, which `Observed.origin` points into.
    in_cells
        Whether the predictions are the shares in cells of the covariates, from all the rows. The
        pooled fit of one such cell has it too.
    """

    structure: Structure
    data: Observed
    propensity: Floats
    propensity_kind: PropensityKind
    splits: tuple[Split, ...]
    smoothing: Smoothing
    probe: Ints
    jackknife: Floats
    noise: tuple[tuple[Floats, ...], ...] | None = None
    fallback: bool = False
    selects: bool = False
    cell: Ints | None = None
    in_cells: bool = False

    @property
    def n(self) -> int:
        return len(self.data.arm)

    @property
    def pooled(self) -> bool:
        """Whether one prediction serves all the rows."""
        return len(self.splits[0].fold) == 1

    def cached(self, key: Any, find: Callable[[], Value]) -> Value:
        """Something that follows from the fit and that many bounds share, found once."""
        known = vars(self).setdefault("_known", {})
        if key not in known:
            known[key] = find()
        return known[key]

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}

    @property
    def others(self) -> list["Fit"]:
        """The same signals, with the predictions of each other learner in a list."""
        return [
            replace(
                self, splits=tuple(replace(s, plug_in=s.others[j], others=()) for s in self.splits)
            )
            for j in range(len(self.splits[0].others))
        ]

    @cached_property
    def signals(self) -> Signals:
        """Each row's signal, averaged over the splits."""
        every = tuple(part for split in self.splits for part in split.signals.nuisances)
        first = self.splits[0].signals
        return first if len(self.splits) == 1 else replace(first, nuisances=every)

    @cached_property
    def responses(self) -> Signals:
        """The responses themselves, as signals with no prediction and no weight."""
        nothing = Nuisance.constant(np.zeros(len(self.structure.cell_arm)), np.ones(self.n))
        return replace(self.signals, nuisances=(nothing,))

    @cached_property
    def shares(self) -> Floats:
        """The (K,) mean signal."""
        if self.pooled:
            return self.splits[0].plug_in[0]
        return self.data.weights.mean(self.signals.matrix)

    @cached_property
    def raw_shares(self) -> Floats:
        """The (K,) mean response in each arm, with no first stage."""
        return _arm_means(self.structure, self.data, self.data.inverse(self.propensity))

    @cached_property
    def scale(self) -> float:
        """The size of the responses, by which tolerances shrink if it is less than one."""
        return min(float(np.abs(self.data.response.data).max(initial=0.0)), 1.0)

    @cached_property
    def loadings(self) -> Loadings:
        """The factors behind the sampling error of `shares`. A cell's unit is its range."""
        low, high = ranges(self.data.response)
        units = np.maximum(high - low, _STEADY * np.maximum(high, -low))
        units[units == 0] = 1.0
        return Loadings(
            self.data.weights, self.signals.matrix, self.shares, units, self.signals.ones
        )

    @cached_property
    def outside(self) -> float:
        """The share of rows whose prediction no mixture of the types can produce."""
        if not self.structure.outcome.lists_types:
            return 0.0
        return float(np.mean([s.mass @ ~feasible(self.structure, s.plug_in) for s in self.splits]))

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
        data, inside = self.data.take(rows), np.isin(self.probe, self.splits[0].unit[rows])
        part = replace(
            self,
            data=data,
            propensity=self.propensity[rows],
            splits=tuple(
                replace(split, signals=split.signals.take(rows, data), unit=split.unit[rows])
                for split in self.splits
            ),
            probe=self.probe[inside],
            jackknife=self.jackknife[inside],
        )
        return replace(part.pool(), smoothing=self.smoothing) if self.pooled else part


def pooled_fit(
    structure: Structure,
    data: Observed,
    propensity: Floats,
    kind: PropensityKind,
    signals: Signals | None = None,
) -> Fit:
    """The fit whose prediction is the arms' weighted shares, or the mean of given `signals`."""
    if kind == "shares":
        data = replace(data, weights=data.weights.afresh())
        propensity = arm_shares(data, structure.n_arms)
    if signals is None:
        inverse = data.inverse(propensity)
        shares = _arm_means(structure, data, inverse)
        # The augmented signal averages to these shares exactly. It is their influence function
        # once the inverse propensities average to one in each arm, as the shares' weights do.
        inverse /= np.bincount(data.arm, data.weights.share * inverse)[data.arm]
        signals = Signals(data, structure.cell_arm, (Nuisance.constant(shares, inverse),))
    else:
        shares, signals = data.weights.mean(signals.matrix), replace(signals, data=data)
    first, unit = np.zeros(1, dtype=np.intp), np.zeros(len(data.arm), dtype=np.intp)
    split = Split(signals, shares[None], shares[None], unit, first)
    return Fit(structure, data, propensity, kind, (split,), None, first, 0 * shares[None])


def _arm_means(structure: Structure, data: Observed, inverse: Floats) -> Floats:
    weight = data.weights.share * inverse
    return data.response.T @ weight / np.bincount(data.arm, weight)[structure.cell_arm]
