"""The notes under a summary: what a reader must know before quoting its numbers."""

from collections.abc import Container, Iterator

import numpy as np

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.crossfit.propensity import POOR_OVERLAP
from clpmodels.estimate.bounds import Estimates
from clpmodels.inference.sampling import Sampling
from clpmodels.inference.specification import ROW_BY_ROW, SpecTest
from clpmodels.problem.design import problem_of
from clpmodels.problem.formulas import legend
from clpmodels.problem.target import SIDES
from clpmodels.record import Record
from clpmodels.report.phrases import TOLERANCE, p_value
from clpmodels.report.selection import against, remedy, reversed_arms, selection_notes
from clpmodels.report.targets import target_notes
from clpmodels.words import some

#: The word that marks the numbers of a design which the data reject.
MARK = "refuted"
#: An arm with fewer effective clusters than this gets a warning.
HANDFUL = 5
#: An arm with fewer than this gets a note.
FEW_CLUSTERS = 30
#: So does a denominator that is seen in fewer than this.
FEW_IN_DENOMINATOR = 20
#: So does any other identified denominator within this many standard errors of zero.
WEAK_DENOMINATOR = 3.0
#: A bound that passes its logical range by this many standard errors is noted in the summary.
FAR_OUTSIDE = 2.0
#: A first stage is warned of if it makes the typical target so many times wider, or any one.
WIDER, FAR_WIDER = 1.15, 1.5
#: Notes on bounds that the data do not determine, beyond which the rest are only counted.
_MOST_UNBOUNDED = 6


def marked(label: str, refuted: bool) -> str:
    """A label, with the mark if the design is refuted."""
    return f"{label} ({MARK})" if refuted else label


def alarms(record: Record) -> list[str]:
    """The notes that a new fit also warns of."""
    found = []
    if (test := record.violation) and record.refuted:
        weakens = problem_of(record.design).wider is not None
        found.append(
            f"The data refute the design. {_broken(test)} These bounds and intervals rest on it, "
            f"and are not findings. Use a weaker design{', or see sensitivity()' * weakens}."
            + remedy(record)
            + _legend(test, record)
        )
    elif reversal := against(record):
        found.append(reversal + remedy(record))
    return [*found, *sample_alarms(record), *_wider_than_pooled(record)]


def sample_alarms(record: Record) -> Iterator[str]:
    """The warnings that too few rows carry the estimates."""
    if few := _arms_below(HANDFUL, record):
        yield (
            f"The effective sample is a handful of {_unit(record.fit)}: {few}. No interval or "
            "test is reliable. Check for extreme weights, propensities or cluster sizes."
        )
    yield from record.doubts


def _wider_than_pooled(record: Record) -> Iterator[str]:
    """A fit in which the pooled duals compete needs no such warning."""
    fit = record.fit
    if fit.pooled or fit.selects or fit.fallback or not fit.structure.pools:
        return
    if fit.structure.outcome.nonresponse:
        return  # nothing competes with the fit's own duals
    if fit.structure.selection and reversed_arms(fit.pool()):
        return  # the pooled bounds trim the wrong arm, or nobody, and are no yardstick
    own, pooled = (_reach(each.estimates) for each in (record, record.pooled))
    known = np.isfinite(pooled) & (pooled > TOLERANCE * own) & (own > 0)
    ratios = np.divide(own, pooled, out=np.ones(len(own)), where=known)
    if np.log(ratios).mean() > np.log(WIDER) or ratios.max() > FAR_WIDER:
        named = sorted(zip(-ratios, record.stated, strict=True), key=lambda pair: pair[0])
        wider = [f"{name!r} ({-ratio:.1f} times)" for ratio, name in named if -ratio > WIDER]
        cause = "They are valid, but the first stage adds more noise than it explains. Use "
        if fit.in_cells:
            cause = "The cells add more noise than they explain. Use fewer cells, or "
        yield (
            f"With their errors, the bounds are wider than with no covariates for {some(wider)}. "
            f"{cause}first_stage='auto', in which the pooled duals compete."
        )


def _reach(estimates: Estimates) -> Floats:
    """The (T,) widths of the bounds, with a one-sided 95% margin at each bound."""
    lower, upper = estimates.held(estimates.values + np.array([-1.645, 1.645]) * estimates.se).T
    width = np.subtract(upper, lower, out=np.zeros(len(lower)), where=upper != lower)
    return width + estimates.crossing  # crossed bounds are no shorter than a point


def notes(record: Record) -> list[str]:
    """The notes that bear on what a user should do, from the sample to the single bounds."""
    fit, estimates, description = record.fit, record.estimates, record.description
    unbounded = list(estimates.notes[:_MOST_UNBOUNDED])
    if rest := len(estimates.notes) - len(unbounded):
        unbounded.append(f"The data do not determine {rest:,} more bound(s).")
    found = [
        *alarms(record),
        " ".join(target_notes(record)),
        *description.notes,
        *description.fit_notes,
        " ".join(selection_notes(record)),
        *fit.structure.notes,
        *(note for objective in record.stated.values() for note in objective.notes),
        *overlap_notes(fit),
        *_few_clusters(record),
        *_within_noise(record),
        *_weak_denominators(fit, estimates),
        *unbounded,
        *held_notes(estimates, FAR_OUTSIDE),
        *crossing_notes(record),
        *_pooled_crossing(record),
        *_points(fit, estimates),
    ]
    return list(dict.fromkeys(filter(None, found)))


def _unit(fit: Fit) -> str:
    return "clusters" if fit.data.weights.clustered else "observations"


def overlap_notes(fit: Fit) -> Iterator[str]:
    """The note on poor overlap, if it applies."""
    # A small arm of an experiment is as likely for one person as for another.
    poor = fit.data.people[fit.propensity.min(axis=1) < POOR_OVERLAP].sum()
    if poor and fit.propensity_kind != "shares":
        yield (
            f"Overlap is poor: {poor:,.0f} observation(s) have a propensity below {POOR_OVERLAP} "
            "for some arm. A few rows may drive the estimates."
        )


def _arms_below(least: int, record: Record) -> str:
    """The arms with fewer effective clusters than `least`, in words."""
    fit, sizes = record.fit, Sampling(record.fit).arms.clusters
    counts = fit.data.clusters_by_arm(fit.structure.n_arms)
    few = [
        (f"{count:,.0f}" if round(size) == count else f"{size:.1f} effective (of {count:,.0f})")
        + (f" in arm {arm}" if len(counts) > 1 else "")
        for arm, size, count in zip(record.description.arms, sizes, counts, strict=True)
        if size < least * (1 - TOLERANCE)
    ]
    return some(few)


def _few_clusters(record: Record) -> Iterator[str]:
    few = _arms_below(FEW_CLUSTERS, record)
    if few and few != _arms_below(HANDFUL, record):
        yield (
            f"There are few {_unit(record.fit)}: {few}. Standard errors may be too small. "
            "Intervals allow for this, except by the methods 'stoye' and 'imbens-manski'."
        )


def _broken(test: SpecTest) -> str:
    what = f"The shares break an inequality, {test.inequality},"
    if test.inequality == ROW_BY_ROW:
        what = "Given the covariates, the shares break its inequalities"
    if np.isinf(test.statistic):
        return f"{what} with no sampling error."
    return f"{what} by {test.statistic:.2f} standard errors (spec_test: {p_value(test.pvalue)})."


def _legend(test: SpecTest, record: Record) -> str:
    return legend(test.inequality, record.fit.structure, record.description.arms)


def _within_noise(record: Record) -> Iterator[str]:
    if record.violation and not record.refuted and not against(record):
        more = remedy(record) + _legend(record.violation, record)
        yield f"{_broken(record.violation)} Sampling noise can explain that.{more}"


def _weak_denominators(fit: Fit, estimates: Estimates) -> Iterator[str]:
    rare, weak = [], []
    for name, objective in estimates.objectives.items():
        if objective.denominator is None:
            continue
        seen = _clusters_in(fit, objective.denominator)
        error = WEAK_DENOMINATOR * np.linalg.norm(objective.denominator @ fit.loadings.signals)
        if seen is not None and seen < FEW_IN_DENOMINATOR:
            rare.append(f"{name!r} ({seen:.0f})")
        elif objective.denominator @ fit.shares < error:
            weak.append(repr(name))
    if rare:
        yield (
            f"The denominator is seen in very few {_unit(fit)} for {some(rare)}. Those bounds and "
            "standard errors are unreliable."
        )
    if weak:
        yield (
            f"The denominator is within {WEAK_DENOMINATOR:g} standard errors of zero for "
            f"{some(weak)}. Those bounds and standard errors are unreliable."
        )


def _clusters_in(fit: Fit, denominator: Floats) -> float | None:
    """The clusters seen in a denominator. None if it is no set of states, as compliers are not."""
    structure, weights = fit.structure, fit.data.weights
    if not structure.outcome.categorical or weights.summed:
        return None
    # Each arm's shares sum to one, so its weights are known only up to a constant.
    arms = range(structure.n_arms)
    least = np.array(
        [denominator[(structure.cell_arm == z) & structure.possible].min() for z in arms]
    )
    tolerance = TOLERANCE * np.abs(denominator).max()
    if abs(least.sum()) > tolerance:
        return None
    rows = fit.data.response @ (1.0 * (denominator - least[structure.cell_arm] > tolerance)) > 0
    if weights.cluster is None:
        return float(weights.count[rows].sum())
    return int(np.count_nonzero(np.bincount(weights.cluster[rows])))


def _differ(a: Floats, b: Floats, estimates: Estimates) -> np.ndarray:
    """Where two (T, 2) tables differ by more than rounding, in each target's own unit."""
    known = np.abs([o.limits for o in estimates.objectives.values()])
    known = np.hstack([known, np.abs(estimates.values), estimates.se])
    unit = np.where(np.isfinite(known), known, 0.0).max(axis=1, keepdims=True)
    return ~np.isclose(a, b, rtol=TOLERANCE, atol=1e-12 * unit)


def held_notes(estimates: Estimates, errors: float) -> Iterator[str]:
    """The bounds that passed their logical range by that many standard errors or more."""
    raw, margin = estimates.values, errors * estimates.se
    near = (raw >= estimates.bounds - margin) & (raw <= estimates.bounds + margin)
    moved = _differ(raw, estimates.bounds, estimates) & ~near
    parts = []
    for j, side in enumerate(SIDES):
        named = [
            f"{name!r} ({_beyond(raw[i, j], objective.limits)})"
            for i, (name, objective) in enumerate(estimates.objectives.items())
            if moved[i, j]
        ]
        if named:
            parts.append(f"the {side} bound of {some(named)}")
    if parts:
        yield (
            f"Held to the logical range, from the raw values shown: {'; '.join(parts)}. Standard "
            "errors are those of the raw bounds, which are in params."
        )


def _beyond(value: float, limits: tuple[float, float]) -> str:
    """A value with enough digits to tell it from the limit that it passed."""
    texts = (f"{value:.{digits}g}" for digits in range(4, 18))
    return next(text for text in texts if not limits[0] <= float(text) <= limits[1])


def crossed(estimates: Estimates, shown: Container[str] | None = None) -> str:
    """The targets whose lower bound is above the upper one, in words."""
    lower, upper = estimates.bounds.T
    apart = (lower > upper) & _differ(lower[:, None], upper[:, None], estimates)[:, 0]
    return some(
        [
            f"{name!r} (by {float(f'{lower[i] - upper[i]:.2g}'):g})"
            for i, name in enumerate(estimates.objectives)
            if apart[i] and (shown is None or name in shown)
        ]
    )


def crossing_notes(record: Record, shown: Container[str] | None = None) -> Iterator[str]:
    """The note on bounds that cross, among the targets that are shown."""
    if names := crossed(record.estimates, shown):
        noise = (
            "Noise does this to narrow bounds, and so does a wrong design. Report the interval, "
            "and see spec_test()."
        )
        cause = "A wrong design does this." if record.refuted else noise
        yield f"The bounds cross for {names}. {cause}"


def _pooled_crossing(record: Record) -> Iterator[str]:
    if not record.fit.pooled and (names := crossed(record.pooled.estimates)):
        yield f"The pooled bounds cross for {names}."


def _points(fit: Fit, estimates: Estimates) -> Iterator[str]:
    ways = {"upper": "upward", "lower": "downward"}
    biased = [f"{name!r} {ways[o.side]}" for name, o in estimates.objectives.items() if o.side]
    if biased and not fit.pooled:
        yield (
            "A point that is defined as a bound moves outward with that bound: a poor first stage "
            f"biases {some(biased)}. The interval does not allow for this."
        )
