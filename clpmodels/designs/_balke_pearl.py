"""An instrument that moves the treatment, and the outcome only through it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np

from clpmodels.designs import _parts as parts
from clpmodels.designs._arguments import (
    Limits,
    range_of,
    read_direction,
    read_limits,
    seen_numbers,
    stated_way,
)
from clpmodels.exceptions import CLPError, listing
from clpmodels.labels import is_numeric
from clpmodels.outcomes.knots import Axis
from clpmodels.outcomes.numeric import Numeric
from clpmodels.outcomes.seen import AGAINST, Seen
from clpmodels.problem.about import describe
from clpmodels.problem.design import Design, Preset
from clpmodels.problem.problem import Problem
from clpmodels.problem.structure import LIES_BETWEEN, Structure, count_tuples
from clpmodels.problem.support import Cuts, Request, Support
from clpmodels.problem.target import ByArm, Target

_TITLE = describe(
    "Balke-Pearl",
    "the bounds of {balke1997} for a treatment that an instrument only encourages",
    parts.MEANINGS
    | {
        "risk ratio": "the ratio of two mean potential outcomes",
        "late": "the average effect among the compliers",
        "compliers": "the share of compliers",
    },
    numbered="position",
    variant=lambda structure: (
        ", with the monotone treatment response of {manski1997}"
        * ("(MTR)" in " ".join(structure.assumptions))
    ),
)


@parts.documented
def balke_pearl(
    monotone: str | bool | None = False,
    *,
    support: Sequence[Any] | None = None,
    bins: Cuts = None,
    binned: str = "edges",
    n_arms: int = 2,
    mtr: str | None = None,
    limits: tuple[float, float] | None = None,
) -> Design:
    r"""Bounds on the effect of a treatment that an instrument only encourages.

    Give the model ``instrument=``. A state is (treatment, outcome), and a type is ((D(z) for each
    arm), (Y(d) for each treatment)). The instrument and the treatment may have several levels, and
    the outcome may be any number.

    The results' ``sensitivity`` lets in a share of people who break `monotone` or `mtr`. With
    ``assumption="exclusion"`` it lets the instrument move the outcome directly for a share instead.

    Parameters
    ----------
    monotone : bool or {"increasing", "decreasing"}
        Rule out defiers: nobody's treatment falls (True or ``"increasing"``), or rises, from one
        arm to the next. This adds ``"late"``: among those whose treatment differs between the
        first arm and the last, the outcome under the higher of the two less that under the lower.
    {support}
    {bins}
    n_arms : int
        The number of arms in a table given to `Design.bounds`. A model takes it from the data.
    mtr : {"increasing", "decreasing"}, optional
        Monotone treatment response (Manski 1997): more treatment lowers, or raises, nobody's
        outcome. It follows the order of an ordered categorical, or of `support`.
    limits : (float, float), optional
        The least and the greatest possible outcome. The default is the sample's range. A limit that
        nobody reaches becomes one more state. Limits take the place of the outer edges of any
        `bins`, and cannot be joined with ``binned="midpoint"`` or ``"index"``. With an infinite
        limit, only the design's own targets are served, and a bound that needs it is infinite. A
        treatment that no row of an arm takes is then assumed to be absent from that arm in the
        population too.

    Returns
    -------
    Design
        Its targets are ``"ate"``; ``"mean[0]"``, ``"mean[1]"`` and so on, by the position of the
        treatment; and ``"risk ratio"``, if the outcome is never negative, has no infinite limit and
        is not read through the edges of bins. With more than two treatments each is compared with
        the first, as in ``"ate[2]"``. By name there are also ``"att"``, the effect on those who
        take the treatment, and under `monotone` the share of ``"compliers"``.

    Notes
    -----
    The bounds are over all distributions of the types that satisfy, at each :math:`X`,

    .. math:: P(D = d, Y = y \mid Z = z, X) = P(D(z) = d, Y(d) = y \mid X).

    With more than two treatments, ``"late"`` is not an effect per unit of treatment, and need not
    be a point.

    With `mtr`, defiers and a numeric outcome, the sharp program has many inequalities, and noise
    often breaks one. It is used where the overall shares meet them all. Otherwise, and for each
    row's prediction, the bound is the best of the closed forms: that without `mtr`, and those for
    no defiers or no compliers, where `mtr` keeps them valid.

    Under ``assumption="exclusion"``, a person with a direct effect looks in each arm like some
    ordinary type that takes the same treatments as she does. The program gains a column for each
    such pattern of treatments, arm and value, and rows that give a pattern the same mass in every
    arm. A pooled fit with one propensity solves it exactly, and its standard errors allow for the
    estimated sizes of the arms. Otherwise it is solved at a few propensities that enclose every
    row's, and for 24 predictions of each fold, which is valid but may not be sharp. If the sample's
    shares themselves need more direct effects than are allowed, it is solved at the least share
    that they need, and each bound is the tighter of that and the one from the fit's own duals. It
    is not available with infinite limits, `Design.restrict` or `Target.varying`.

    References
    ----------
    Balke and Pearl (1997). Bounds on Treatment Effects from Studies with Imperfect Compliance.
    *Journal of the American Statistical Association* 92, 1171–1176.

    Levis, Bonvini, Zeng, Keele and Kennedy (2025). Covariate-Assisted Bounds on Causal Effects with
    Instrumental Variables. *Journal of the Royal Statistical Society, Series B*.

    Manski (1997). Monotone Treatment Response. *Econometrica* 65, 1311–1334.

    Examples
    --------
    The vitamin A trial, with rows (treatment, outcome) = 00, 01, 10 and 11:

    >>> from clpmodels import designs
    >>> counts = [[74, 34], [11514, 2385], [0, 12], [0, 9663]]
    >>> designs.balke_pearl().bounds(counts, "ate").round(4)
          lower   upper
    ate -0.1946  0.0054
    """
    assumed = parts.direction(monotone), read_direction("mtr", mtr), read_limits(limits)
    recipe = partial(_build, Request(support, bins, binned), *assumed)
    return Preset(recipe, parts.at_least_two("n_arms", n_arms))


def _build(outcome: Request, sign: int, mtr: int, stated: Limits | None, seen: Seen) -> Problem:
    treatments, n_arms, n = seen.treatments, seen.n_arms, len(seen.treatments)
    if n < 2:
        raise CLPError(
            f"balke_pearl compares treatments, but the data show only {listing(treatments)}. "
            "Check that treatment= is the treatment taken."
        )
    count, spare = count_tuples(n, n_arms, monotone=bool(sign)), 0
    if stated and outcome.bins is None:
        spare = int(np.isfinite(stated).sum())
    y = outcome.support(
        seen, lambda m: (count * count_tuples(m + spare, n), n_arms * n * (m + spare))
    )
    y.require_numbers("balke_pearl")
    if stated:
        y = _within(y, stated, outcome, seen)
    if mtr and outcome.bins is not None:  # bins rise with the numbers, whatever their order
        way, said = stated_way(seen, seen_numbers(seen, "balke_pearl"))
        mtr, y = way * mtr, replace(y, notes=y.notes + said)
    means = _Means(y, treatments, mtr, stated or (0.0, 0.0))
    responses, notes = _shown(seen) if means.unlimited else (lambda response: True, ())
    y = replace(y, notes=y.notes + notes)

    targets = {"ate" + parts.suffix(i, n): means.effect(i) for i in range(1, n)}
    targets |= {f"mean[{i}]": means.mean(i) for i in range(n)}
    if y.exact and min(y.low.values()) >= 0 < max(y.low.values()) and not means.unlimited:
        targets |= {"risk ratio" + parts.suffix(i, n): _risk_ratio(y, i) for i in range(1, n)}
    more = {"att" + parts.suffix(i, n): _att(means, i, n_arms) for i in range(1, n)}
    if sign:
        targets["late"] = _late(means, sign)
        more["compliers"] = Target(_complies(treatments, sign))

    def system(direction: int, **labels: Any) -> Structure:
        listed = list(filter(responses, parts.tuples(treatments, n_arms, direction)))
        return parts.instrumented(listed, treatments, y, **labels)

    assumed = parts.instrument_assumptions(sign) + means.assumptions(stated)
    structure = system(sign, title=_TITLE, assumptions=assumed)
    if mtr:
        structure = structure.keeping(means.obeys)
    wider = (lambda: _with_hidden(system(0), means)) if sign or mtr else None
    return Problem(structure, targets, wider, on_request=more)


@dataclass(frozen=True)
class _Means:
    """Mean outcomes and their differences, under an `mtr` in the order of the outcome's states.

    Only the infinite ones of the `limits` matter here, as the finite ones are among the states.
    """

    y: Support
    treatments: Sequence[Any]
    mtr: int
    limits: Limits

    @property
    def unlimited(self) -> bool:
        return bool(np.isinf(self.limits).any())

    @cached_property
    def _rank(self) -> dict[Any, int]:
        return {state: self.mtr * i for i, state in enumerate(self.y.states)}

    @cached_property
    def _way(self) -> int:
        """1 if more treatment can only raise the outcome's number, -1 if lower it, and else 0."""
        steps = np.diff([self.y.low[state] for state in self.y.states])
        return self.mtr * (1 if np.all(steps >= 0) else -1 if np.all(steps <= 0) else 0)

    def obeys(self, type_: Any) -> bool:
        """Whether a type's outcomes are in the order that `mtr` asks for."""
        ranks = [self._rank[state] for state in type_[1]]
        return type_[-1] != AGAINST and ranks == sorted(ranks)

    def assumptions(self, limits: Limits | None) -> tuple[str, ...]:
        said = []
        if self.mtr:
            verb = "lowers" if self.mtr > 0 else "raises"
            order = "" if self._way == self.mtr else " in the stated order"
            said.append(f"more treatment {verb} nobody's outcome{order} (MTR)")
        if limits:
            said.append(f"{LIES_BETWEEN} {limits[0]:.6g} and {limits[1]:.6g}")
        return tuple(said)

    def mean(self, position: int) -> Target:
        return self.of(lambda t: (position, None))

    def effect(self, position: int, among: parts.OfType | None = None) -> Target:
        """The mean effect of one treatment, against the first."""
        return self.of(lambda t: (position, 0), among)

    def of(self, compared: parts.OfType, among: parts.OfType | None = None) -> Target:
        """The mean outcome under a treatment, less that under a lower one or under None.

        `compared` gives a type's two positions.
        """

        def coefficient(side: int, t: Any) -> float:
            if among and not among(t):
                return 0.0
            more, less = compared(t)
            if less is None:
                return self._extreme(t, more, side)
            effect = self._extreme(t, more, side) - self._extreme(t, less, -side)
            # Within one bin, the edges alone would let the outcome move the wrong way.
            return 0.0 if effect * self._way < 0 and self.obeys(t) else effect

        return parts.between(coefficient, among, exact=self.y.exact and not self.unlimited)

    def _extreme(self, type_: Any, position: int, side: int) -> float:
        """The least (-1) or the greatest (1) that a type's outcome under a treatment can be."""
        if math.isinf(limit := self.limits[side > 0]):
            way = side * self._way * self.obeys(type_)
            shown = [self.treatments.index(d) for d in type_[0]]
            if not any(i == position or way * (i - position) > 0 for i in shown):
                return limit
        return self.y.extreme(type_[1][position], side)


def _shown(seen: Seen) -> tuple[parts.OfType, tuple[str, ...]]:
    """A test of whether the data show a response's treatment in every arm, and a note.

    With an infinite limit, a type that nobody is would make a bound infinite.
    """
    lacking = seen.untaken()
    cases = [f"{seen.treatments[d]!r} in arm {seen.arms[z]!r}" for z, d in lacking]
    note = f"The treatment is taken never to be {' or '.join(cases)}, as in the sample."
    return (
        lambda response: all(response[z] != seen.treatments[d] for z, d in lacking),
        (note,) * bool(lacking),
    )


def _with_hidden(whole: Structure, means: _Means) -> Structure:
    """With the types that break `mtr` within one bin or knot, where their states do not show it."""
    if not means.mtr or (means.y.exact and not means.y.outcome.continuous):
        return whole
    types = whole.types
    tied = [j for j, t in enumerate(types) if len(set(t[1])) < len(t[1]) and means.obeys(t)]
    return replace(
        whole.with_columns(np.array([*range(len(types)), *tied])),
        types=(*types, *((*types[j], AGAINST) for j in tied)),
        columns=(*whole.columns, *(f"{whole.columns[j]} {AGAINST}" for j in tied)),
    )


def _risk_ratio(y: Support, position: int) -> Target:
    return Target(lambda t: y.low[t[1][position]], lambda t: y.low[t[1][0]])


def _att(means: _Means, position: int, n_arms: int) -> Target:
    def takes(arm: int) -> parts.OfType:
        return lambda t: t[0][arm] == means.treatments[position]

    return ByArm([means.effect(position, takes(arm)) for arm in range(n_arms)])


def _complies(treatments: Sequence[Any], sign: int) -> parts.OfType:
    rank = {d: sign * i for i, d in enumerate(treatments)}
    return lambda t: rank[t[0][-1]] > rank[t[0][0]]


def _late(means: _Means, sign: int) -> Target:
    """Defiers count in neither part of the ratio, so it stays the compliers' effect beside them."""
    rank = {d: i for i, d in enumerate(means.treatments)}
    low, high = (0, -1) if sign > 0 else (-1, 0)
    return means.of(
        lambda t: (rank[t[0][high]], rank[t[0][low]]), _complies(means.treatments, sign)
    )


def _within(y: Support, stated: Limits, asked: Request, seen: Seen) -> Support:
    """The support with the finite `stated` limits as its ends, though nobody need be seen there."""
    if not is_numeric(y.states):
        if stated == (0, 1):
            return y
        raise CLPError(
            f"limits= needs a numeric outcome, but {seen.name!r} holds {listing(y.states)}. Recode "
            "it as numbers, or leave limits= out."
        )
    limits = range_of(stated, seen, "limits=")[0]
    if asked.bins is not None:
        return _rebinned(y, limits, asked, seen)
    kept = [state for state in y.states if limits[0] <= state <= limits[1]]
    if asked.values is not None and len(kept) < len(y.states):
        raise CLPError(
            f"support= has values beyond limits=({stated[0]:g}, {stated[1]:g}). Widen the limits, "
            "or leave those values out."
        )
    # A limit that was typed in decimals may lie beyond a single-precision value by rounding.
    size = 1e-7 * max(map(abs, kept), default=0.0)
    below, above = (
        [limit] * bool(np.isfinite(limit) and all(abs(limit - state) > size for state in kept))
        for limit in limits
    )
    falls = len(kept) > 1 and kept[0] > kept[-1]
    states = (*above, *kept, *below) if falls else (*below, *kept, *above)
    outcome = y.outcome
    if isinstance(outcome, Numeric):
        # The knots at the limits have no weight, and values may lie anywhere short of them.
        atoms = np.pad(outcome.axis.atoms, (len(below), len(above)))
        filled = np.pad(outcome.axis.filled, (len(below), len(above)), constant_values=y.rounded)
        outcome = replace(outcome, axis=Axis(np.array(states, dtype=float), atoms, filled))
    notes = [note.partition(", and is taken to lie")[0].rstrip(".") + "." for note in y.notes]
    if below or above:
        notes = [note.replace(" seen.", " seen and its limits.") for note in notes]
    return Support.of_values(states, tuple(notes), outcome, y.rounded)


def _rebinned(y: Support, limits: Limits, asked: Request, seen: Seen) -> Support:
    """The same bins, with the finite limits as their outer edges."""
    if asked.binned in ("midpoint", "index"):
        raise CLPError(
            f"binned={asked.binned!r} replaces the outcome by its bin's {asked.binned}, which "
            "limits= says nothing of. Leave limits= out, or use binned='linear'."
        )
    if isinstance(asked.bins, Integral) and seen.outcome is None:
        return y
    first, *inner, last = y.outcome.edges
    low, high = np.where(np.isfinite(limits), limits, (first, last)).tolist()
    edges = (low, *inner, high)
    if not inner:  # a mass point made all the quantiles one
        edges = (low, first, high)
    if edges[1] < low or edges[-2] >= high:
        raise CLPError(
            f"bins= has inner edges that are not within limits=({limits[0]:g}, {limits[1]:g}). "
            "Widen the limits, or leave those edges out."
        )
    return replace(asked, bins=edges).support(seen, lambda m: (m, m))
