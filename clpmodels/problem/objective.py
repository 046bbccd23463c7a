"""Targets turned into arrays for one design."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from clpmodels._typing import Bools, Floats
from clpmodels.exceptions import CLPError, listing
from clpmodels.labels import locate
from clpmodels.outcomes.functions import whole_type
from clpmodels.outcomes.payoff import Form, Payoff, on_types
from clpmodels.problem.restrict import restricted_range
from clpmodels.problem.structure import Structure
from clpmodels.problem.target import ByArm, Cells, QuantileEffect, Range, Side, Target, Variance

UNPROVEN = (
    "The function of {name!r} could not be traced as linear pieces, so it was checked only on a "
    "grid and at the outcome's seen values (a sample of them, if they are many). The bounds assume "
    "that it has no spike elsewhere."
)


@dataclass(frozen=True, eq=False)
class Objective:
    """A target as arrays.

    Attributes
    ----------
    lower, upper : (d,), or (rows, d) for a varying target
        The coefficients for each bound.
    per : (d,) or None
        A denominator that the data do not identify.
    denominator : (K,) or None
        An identified denominator, as weights on the cells.
    limits, joint_limits
        The logical range of the target, and of its numerator.
    side
        For a point that is defined as the lower or the upper bound, which of them.
    wider
        The same target among all types, forbidden ones too, where it is known there. Whoever
        bounds it there asks first for it to be `identified`, which takes a factorisation.
    positional
        Whether it was given as an array, which says nothing of the forbidden types.
    centre : (d,) or None
        For a variance, the quantity whose mean is identified. The coefficients are its square.
    arms
        If over one, the coefficients are those of each arm, end to end.
    quantile
        The level of a quantile effect. That has no coefficients, and NaN stands in for them.
    notes
        Sentences for the summary.
    """

    lower: Floats
    upper: Floats
    per: Floats | None
    denominator: Floats | None
    limits: Range
    joint_limits: Range
    side: Side | None = None
    wider: "Objective | None" = None
    positional: bool = False
    centre: Floats | None = None
    arms: int = 1
    quantile: float | None = None
    notes: tuple[str, ...] = ()

    @property
    def varying(self) -> bool:
        return self.upper.ndim == 2

    @property
    def divided(self) -> bool:
        """Whether there is a denominator, identified or not."""
        return self.per is not None or self.denominator is not None

    def mass(self, shares: Floats) -> float:
        """The identified denominator at the (K,) shares, or one if there is none."""
        return 1.0 if self.denominator is None else float(self.denominator @ shares)

    def centred(self, mean: Callable[[Floats], float]) -> "Objective":
        """A variance as the mean square about its estimated mean, whose error does not move it."""
        if self.centre is None:
            return self
        found = mean(self.centre)
        shift, wider = found * (found - 2 * self.centre), self.wider
        lower, upper = self.lower + shift, self.upper + shift
        if isinstance(lower, Payoff):
            lower = Form.of(lower).least()
        wider = wider and wider.centred(lambda _: found)
        return replace(self, lower=lower, upper=upper, wider=wider, centre=None)

    def at(self, propensity: Floats) -> "Objective":
        """The objective when everyone has these chances of the arms."""
        if self.arms == 1:
            return self
        parts = {name: getattr(self, name) for name in ("lower", "upper", "per")}
        mixed = {
            n: propensity @ q.reshape(self.arms, -1) for n, q in parts.items() if q is not None
        }
        return replace(self, arms=1, **mixed)

    def require_fixed(self, name: str, method: str) -> None:
        """Refuse an objective that holds the propensity, or has no coefficients."""
        self._require_coefficients()
        if self.arms > 1:
            raise CLPError(
                f"Target {name!r} depends on how many are in each arm, so {method}() cannot take "
                "it. State it for one arm, as with D(Z=1) in place of D."
            )

    def joint(self) -> "Objective":
        """The numerator alone."""
        if not self.divided:
            return self
        wider = self.wider and self.wider.joint()
        return replace(self, per=None, denominator=None, limits=self.joint_limits, wider=wider)

    def identified(self, structure: Structure) -> "Objective":
        """The same objective, with `per` as its `denominator` if the structure identifies it."""
        if self.per is None:
            return self
        if isinstance(self.per, Payoff):
            form = Form.of(self.per)
            if form.terms or not _agree(*form.whole):
                return self
        if (w := structure.system.identify(np.asarray(self.per))) is None:
            return self
        return replace(self, per=None, denominator=structure.to_cells(w))

    def narrowed(self, structure: Structure, keep: Bools) -> "Objective":
        """The objective on the types to `keep`, which are those of `structure`."""
        lower, upper = on_types(self.lower, keep), on_types(self.upper, keep)
        per = None if self.per is None else on_types(self.per, keep)
        return replace(self, lower=lower, upper=upper, per=per, wider=self).identified(structure)

    def _require_coefficients(self) -> None:
        if self.quantile is not None:
            raise CLPError(
                "This needs a sum or a ratio of the types' shares, and a quantile effect is "
                "neither. Use 'ate', or a Target for the share whose outcome is below a value."
            )

    def oriented(self, side: Side) -> tuple[float, Floats, Range]:
        """A bound as `sign` times an upper bound: the sign, and that bound's q and range."""
        self._require_coefficients()
        if (self.side or side) == "upper":
            return 1.0, self.upper, self.limits
        return -1.0, -self.lower, (-self.limits[1], -self.limits[0])

    def linearised(self, side: Side, value: float) -> tuple[float, Floats]:
        """The sign and q of a bound at its `value` t: q − t r for an unidentified denominator r."""
        sign, q, _ = self.oriented(side)
        return sign, q if self.per is None else q - sign * value * self.per


Objectives = dict[str, Objective]


class Resolved(Target):
    """A target that was fixed to its design's types, so that it pickles and saves."""

    def __init__(self, objective: Objective, types: tuple[Any, ...]) -> None:
        per = objective.per if objective.denominator is None else objective.denominator
        super().__init__(objective.lower, per)
        self.objective, self.types = objective, types


def resolve(
    name: str, target: Target, structure: Structure, wider: Structure | None, data: Any = None
) -> Objective:
    """Evaluate a target on a design's types, and on the forbidden ones where it can be."""
    if isinstance(target, Resolved):
        if target.types != structure.types:
            raise CLPError(f"Target {name!r} belongs to another design. Use this design's own.")
        if target._cuts not in (None, structure.hidden_cuts):
            raise CLPError(
                f"Target {name!r} was fixed to other bins when its design was pickled. Add it "
                "again with with_targets, or give it in targets=."
            )
        return target.objective
    if isinstance(target, QuantileEffect):
        if not structure.outcome.has_arms:
            raise CLPError(
                f"Target {name!r} needs each row's arm and outcome, which signals do not show. "
                "Use CLP.from_formula, or choose other targets with targets=."
            )
        none, limits = np.full(len(structure.types), np.nan), target.limits
        return Objective(none, none, None, None, limits, limits, quantile=target.level)
    reader = Reader(name, target, structure, data)
    if isinstance(target, ByArm):
        return reader.by_arm(target.arms)
    objective = reader.objective(structure).identified(structure)
    if wider is None or target._varying:
        return objective
    try:
        return replace(objective, wider=reader.objective(wider))
    except (ArithmeticError, AssertionError, LookupError, TypeError, ValueError):
        # A user's function need not be defined on forbidden types: only `sensitivity` minds.
        return objective


class Reader:
    """Reads a target that was written for the `stated` structure, there or on a wider one.

    A `spec` is a part of the target as the user gave it: a dict, an array or a function.
    """

    def __init__(self, name: str, target: Target, stated: Structure, data: Any = None) -> None:
        self.name, self.target, self.stated, self.data = name, target, stated, data
        self._notes: tuple[str, ...] = ()

    def objective(self, structure: Structure) -> Objective:
        """The target as arrays on the types of `structure`, before it is `identified`."""
        target, per, denominator = self.target, None, None
        lower, upper = self._numerator(target, structure)
        joint = limits = logical_range(lower, upper, np.ones(lower.shape[-1]) * structure.complete)
        if isinstance(target._per, Cells):
            denominator = self._of_cells(target._per, structure)
        elif target._per is not None:
            least, per = self._of_types(target._per, structure)
            limits = logical_range(lower, upper, per)
        if per is not None and least is not per and not np.array_equal(least, per):
            limits = self._enclosing(structure, limits, lower, upper, least, per)
        elif structure.senses and not target._varying and (per is not None or structure.complete):
            limits = restricted_range(structure, lower, upper, per, limits)
            joint = limits if per is None else joint
        if structure.outcome.signed:
            joint = limits = -np.inf, np.inf
        if target._limits is not None:
            limits = (float(target._limits[0]), float(target._limits[1]))
            if isinstance(target._per, Cells):  # a share of the population is at most one
                joint = (min(limits[0], 0.0), max(limits[1], 0.0))
        if isinstance(target, Variance):
            centre = self.coefficients(target.effect, structure)
            return Objective(lower, upper, None, None, limits, limits, centre=centre)
        specs = (target._lower, target._upper, target._per)
        named = all(s is None or callable(s) or isinstance(s, Mapping | Cells) for s in specs)
        arrays = (lower, upper, per, denominator)
        return Objective(
            *arrays, limits, joint, target._side, positional=not named, notes=self._notes
        )

    def by_arm(self, arms: Sequence[Target]) -> Objective:
        """The objective that holds the coefficients of a target for each arm, end to end."""
        lower, upper = np.concatenate([self._numerator(arm, self.stated) for arm in arms], axis=1)
        joint = limits = logical_range(lower, upper, np.ones(len(lower)))
        per = None
        if self.target._per is not None:  # an arm's own denominator may be nil
            per = np.concatenate([self._extent(arm._per, self.stated)[1] for arm in arms])
            limits = logical_range(lower, upper, per)
        if len(arms) != self.stated.n_arms:
            raise CLPError(
                f"Target {self.name!r} depends on the sizes of {len(arms)} arms, which this model "
                "does not have. Use CLP.from_formula with the design that it was made for."
            )
        return Objective(lower, upper, per, None, limits, joint, arms=len(arms))

    def coefficients(self, spec: Any, structure: Structure) -> Floats:
        """A number for each type. A dict or an array gives zero to those that are not stated."""
        if structure is self.stated:
            return self._on_stated(spec)
        if callable(spec):
            return self._called(spec, structure.types)
        column = self.stated.positions(structure.types)
        return np.where(column >= 0, self._on_stated(spec)[column], 0.0)

    def _numerator(self, target: Target, structure: Structure) -> tuple[Floats, Floats]:
        """The coefficients of the lower bound, and of the upper."""
        read = self._by_row if target._varying else self._extent
        lower, upper = read(target._lower, structure)
        if target._upper is not target._lower:
            upper = read(target._upper, structure)[1]
        if ((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
            raise CLPError(
                f"Target {self.name!r} has a lower coefficient above its upper one, or an infinite "
                "one on the wrong side. Give finite coefficients, the lower ones first."
            )
        return lower, upper

    def _of_cells(self, per: Cells, structure: Structure) -> Floats:
        """A denominator's weights on the cells."""
        if not structure.outcome.has_arms:
            raise CLPError(
                f"Target {self.name!r} is divided by a share that this design's rows do not hold, "
                "so signals cannot estimate it. Use CLP.from_formula, or a Target without per=."
            )
        return np.array([float(cell in per.cells) for cell in structure.cells])

    def _of_types(self, spec: Any, structure: Structure) -> tuple[Floats, Floats]:
        """A denominator's least coefficients, and those to divide by."""
        least, per = self._extent(spec, structure)
        # With a payoff, q - t r takes whichever stand-in keeps it an upper bound.
        if not isinstance(per, Payoff) and not _agree(least, per):
            raise CLPError(
                f"The denominator of target {self.name!r} varies within a bin, so binned='edges' "
                "cannot bound the ratio. If it is a threshold such as y0 > c, make c an edge in "
                "bins=. Otherwise use binned='linear' for a ratio of means, where the preset has "
                "it, or binned='midpoint' for an approximation."
            )
        per = per if isinstance(per, Payoff) else least
        if not (per.min() >= 0 and 0 < per.max() < np.inf):
            raise CLPError(
                f"The denominator of target {self.name!r} is negative, infinite, or zero for every "
                "type. Give per= coefficients that are zero or positive, at least one positive."
            )
        return np.asarray(least), per

    def _enclosing(
        self,
        structure: Structure,
        limits: Range,
        lower: Floats,
        upper: Floats,
        least: Floats,
        most: Floats,
    ) -> Range:
        """A ratio's `limits` at its denominator's `most`, widened to hold at the `least` too."""
        target, other = self.target, logical_range(lower, upper, least)
        low, high = min(limits[0], other[0]), max(limits[1], other[1])
        indicators = min(lower.min(), least.min()) >= 0 and max(upper.max(), most.max()) <= 1
        if indicators and high > 1 and self._of_values(target._upper):
            # Stand-ins cannot show that all who count in the numerator count in the denominator.
            part, whole = whole_type(target._upper), whole_type(target._per)
            if self._extent(lambda t: 1.0 * part(t) - 1.0 * whole(t), structure)[1].max() <= 0:
                high = 1.0
        return low, high

    def _of_values(self, spec: Any) -> bool:
        """Whether it is a function of outcomes that the types do not show exactly."""
        return callable(spec) and self.target._takes_values and self.stated.outcome.hides_values

    def _extent(self, spec: Any, structure: Structure) -> tuple[Floats, Floats]:
        """The least and the greatest value on each type."""
        if not self._of_values(spec):
            q = self.coefficients(spec, structure)
            return q, q
        outcome, allowed = self.stated.outcome, self.stated.types
        least, most, proven = outcome.coefficients(self.name, spec, structure.types, allowed)
        if np.isnan([least, most]).any():
            raise CLPError(
                f"The function of target {self.name!r} gives NaN for some values in the bins. "
                "Define it from the first edge to the last, or narrow bins=."
            )
        if not proven:
            self._notes = (UNPROVEN.format(name=self.name),)
        return least, most

    def _by_row(self, function: Any, structure: Structure) -> tuple[Floats, Floats]:
        """As `_extent`, for a function of the data."""
        if self.target._types not in (None, structure.types):
            raise CLPError(
                f"Target {self.name!r} was made for another design. Make it for this one."
            )
        if self.data is None:
            raise CLPError(
                f"Target {self.name!r} varies with the data, which is not at hand here. Give it to "
                "the fit of a model made by CLP.from_formula."
            )
        frame = self.data()
        q = self._numbers(function(frame), len(frame), len(structure.types))
        return q, q

    def _on_stated(self, spec: Any) -> Floats:
        stated = self.stated
        if callable(spec):
            q = self._called(spec, stated.types)
            if (q == q[0]).all():  # as when it compares the letters of the means' names
                self._require_types()
            return q
        if not isinstance(spec, Mapping):
            return self._numbers(spec, len(stated.types))
        keys = list(spec)
        column = stated.positions(keys)
        for labels in stated.types, stated.columns:
            if column.min(initial=0) < 0:
                column = np.where(column < 0, locate(keys, labels), column)
        if column.min(initial=0) < 0:
            raise CLPError(
                f"Target {self.name!r} names {keys[column.argmin()]!r}, which is not a type of the "
                f"design. The types are {listing(stated.types)}."
            )
        weights = self._numbers(list(spec.values()), len(keys))
        return np.bincount(column, weights, len(stated.types)).astype(float)

    def _called(self, function: Callable[..., Any], types: Sequence[Any]) -> Floats:
        of_type = whole_type(function)
        try:
            values = list(map(of_type, types))
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            self._require_types()
            raise CLPError(
                f"The function of target {self.name!r} fails on the design's types ({error!r}). It "
                f"must take a type such as {types[0]!r}, whole or one argument for each part."
            ) from error
        return self._numbers(values, len(types))

    def _require_types(self) -> None:
        """Refuse a function that was written for outcomes, if the design has only named means."""
        if self.stated.outcome.observational:
            raise CLPError(
                f"The {self.stated.title} design bounds means alone, so target {self.name!r} "
                "cannot be a function of the outcomes. Give a dict of weights on "
                f"{listing(self.stated.types)}."
            )

    def _numbers(self, values: Any, *shape: int) -> Floats:
        try:
            array = np.array(values, dtype=float)
        except (TypeError, ValueError) as error:
            raise CLPError(
                f"The coefficients of target {self.name!r} are not numbers ({error}). Give a dict, "
                "an array, or a function that returns a number."
            ) from error
        if array.shape != shape:
            raise CLPError(
                f"The coefficients of target {self.name!r} have shape {array.shape}, not {shape}. "
                "Give one for each type, in the order of design.types."
            )
        if np.isnan(array).any():
            raise CLPError(
                f"Target {self.name!r} has missing coefficients. Fill them, or drop their rows."
            )
        return array


def logical_range(lower: Floats, upper: Floats, r: Floats) -> Range:
    """The range of q'β / r'β over all β ≥ 0, or the sign of q'β where r is nil."""
    r = np.where(r > 0, r, 0.0)
    empty = np.inf if r.any() else 0.0
    with np.errstate(divide="ignore", invalid="ignore"):  # fmin and fmax pass over 0 / 0
        low = np.fmin.reduce(np.asarray(lower) / r, axis=None, initial=empty)
        high = np.fmax.reduce(np.asarray(upper) / r, axis=None, initial=0.0 - empty)
    return float(low), float(high)


def _agree(least: Floats, most: Floats) -> bool:
    return least is most or np.allclose(least, most, rtol=1e-12, atol=0)
