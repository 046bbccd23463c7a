"""A sample read through a design: each row's arm, its response and its weight."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.exceptions import CLPError, listing
from clpmodels.outcomes.kind import Column
from clpmodels.outcomes.seen import Seen
from clpmodels.problem.design import Design, Preset, problem_of
from clpmodels.problem.structure import Structure
from clpmodels.sample import states
from clpmodels.sample.columns import is_ordered
from clpmodels.sample.frames import in_order
from clpmodels.sample.read import Sample
from clpmodels.sample.weights import Weights


@dataclass(frozen=True, eq=False)
class Observed:
    """n rows in the design's terms.

    Attributes
    ----------
    arm : (n,)
    response : (n, K)
        In the cells of the row's own arm, the indicator of its state, or its numeric outcome.
        Zero elsewhere. For `from_signals`, the signals.
    origin : (n,)
        The kept row that each row comes from. A row that counts several people may have been
        cut into pieces for different folds.
    people : (n,)
        The number of observations that the row stands for.
    effort : (n,) or None
        The effort after which a respondent answered, and zero for the others.
    """

    arm: Ints
    response: sparse.csr_array
    weights: Weights
    origin: Ints
    people: Floats
    effort: Floats | None = None

    def __post_init__(self) -> None:
        # SciPy would otherwise do this in place later, after `Signals` has copied the indices.
        self.response.sum_duplicates()

    def take(self, rows: Ints) -> "Observed":
        arm, response, weights = self.arm[rows], self.response[rows], self.weights.take(rows)
        effort = None if self.effort is None else self.effort[rows]
        return Observed(arm, response, weights, self.origin[rows], self.people[rows], effort)

    def inverse(self, propensity: Floats) -> Floats:
        """One over each row's chance of its arm, times what it stands for in a follow-up."""
        inverse = 1 / propensity[np.arange(len(self.arm)), self.arm]
        return inverse if self.weights.followup is None else inverse * self.weights.followup.factor

    def seen(self, rows: Bools | slice = slice(None)) -> Bools:
        """The (K,) cells that some of the rows are in."""
        among = np.zeros(len(self.arm))
        among[rows] = 1.0
        return abs(self.response).T @ among > 0

    @property
    def assigned_by_cluster(self) -> bool:
        """Whether there are clusters, and each lies in one arm."""
        if (cluster := self.weights.cluster) is None:
            return False
        return len(np.unique(cluster + len(cluster) * self.arm)) <= cluster.max() + 1

    def clusters_by_arm(self, n_arms: int) -> Floats:
        """The number of independent clusters, or people, seen in each arm."""
        if self.weights.cluster is None:
            return np.bincount(self.arm, self.weights.count, n_arms).astype(float)
        seen = np.zeros((n_arms, self.weights.cluster.max(initial=-1) + 1), dtype=bool)
        seen[self.arm, self.weights.cluster] = True
        return seen.sum(axis=1).astype(float)

    def require_clusters(self, arms: list[Any], least: int, remedy: str) -> None:
        found = self.clusters_by_arm(len(arms))
        if found.min() < least:
            unit = "row(s)" if self.weights.cluster is None else "cluster(s)"
            what = f"has only {found.min():.0f} {unit}" if found.min() else "is empty"
            raise CLPError(
                f"Arm {arms[int(found.argmin())]!r} {what}, and at least {least} are needed. "
                f"{remedy}"
            )


def observe_signals(sample: Sample, structure: Structure) -> Observed:
    assert sample.signals is not None
    rows = structure.rows[: len(structure.cell_arm)]
    if sample.signals.shape[1] != len(rows):
        raise CLPError(
            f"signals has {sample.signals.shape[1]} columns, but the design has "
            f"{len(rows)} rows. Give a column for each of {listing(rows)}."
        )
    arm = np.zeros(len(sample.signals), dtype=np.intp)
    signals = in_order(sample.signals, sample.headings, rows)
    observed = _observed(sample, arm, sparse.csr_array(signals, dtype=float))
    observed.require_clusters(["all"], 2, "Give more data.")
    return observed


def observe(sample: Sample, design: Design, arms: Any) -> tuple[Observed, Design, list[Any]]:
    """The rows, the design with its supports filled in from them, and the arms' labels."""
    structure, waits = problem_of(design).structure, isinstance(design, Preset)
    reads = _reads(sample, structure)
    arm, labels, arm_name = _arms(sample, structure, arms)
    beside = sample.treatment if "treatment" in reads else None
    if "mediator" in reads:
        if len(sample.parts) != 2:
            raise CLPError(
                f"The {structure.title} design needs two columns on the left of the formula, as in "
                "'mediator + outcome ~ 1'. Combine several mediators into one column."
            )
        beside, sample = sample.parts[0], replace(sample, outcome=sample.parts[1])
    taken: Ints | None = None
    treatments = [0, 1]
    if beside is not None:
        named = list(dict.fromkeys(s[0] for s in structure.states if isinstance(s, tuple)))
        if waits and is_ordered(beside):
            named = []
        taken, treatments = states.encode_order(
            beside, None, named, "Make it numeric or an ordered categorical."
        )
        if waits:
            what = "values of a mediator" if "mediator" in reads else "arms of treatment"
            _refuse_continuous(beside, taken, sample.counts, what)
    assert sample.outcome is not None
    if structure.outcome.nonresponse:
        _require_respondents(sample, arm, labels)
    if waits:
        seen = Seen.in_sample(sample, labels, treatments, structure.states)
        problem = problem_of(design, lambda: seen)
        design, structure = Design(problem), problem.structure
    if len(labels) != structure.n_arms:
        raise CLPError(
            f"Column {arm_name!r} has the {len(labels)} arms {listing(labels, 8)}, but the "
            f"design has {structure.n_arms}. An arm is empty or one too many: use a design for "
            "these arms, or choose rows with subset=."
        )
    rows = Column(sample.outcome, arm, labels, taken, treatments)
    observed = _observed(sample, arm, structure.outcome.response(structure, rows))
    # Among many levels that people chose, such as years of schooling, some are always rare.
    least = 1 if len(labels) > 2 and not structure.outcome.randomized else 2
    observed.require_clusters(labels, least, f"Check {arm_name!r}, arms=, groups= and subset=.")
    return observed, design, labels


def _arms(sample: Sample, structure: Structure, arms: Any) -> tuple[Ints, list[Any], Any]:
    """Each row's arm, the arms' labels and their column's name. With no arms, all are in one."""
    column = sample.treatment if sample.instrument is None else sample.instrument
    if structure.n_arms == 1:
        if column is not None or arms is not None or sample.propensity is not None:
            raise CLPError(
                f"The {structure.title} design has no arms. Leave out treatment=, arms= and "
                "propensity=. To compare groups, use by() on the results."
            )
        return np.zeros(len(sample.index), dtype=np.intp), ["all"], "data"
    if sample.treatment is None or column is None:
        raise CLPError(f"The {structure.title} design needs treatment=. Name its column.")
    arm, labels = states.encode_order(
        column, arms, structure.arms, "List them in arms=, control first."
    )
    if len(labels) < 2:
        raise CLPError(
            f"Column {column.name!r} holds only {listing(labels)} in the kept rows, so the other "
            "arm is empty. Check the column, subset= and missing values."
        )
    _refuse_continuous(column, arm, sample.counts, "arms")
    return arm, labels, column.name


def _refuse_continuous(column: pd.Series, codes: Ints, counts: Floats | None, what: str) -> None:
    """Many values that one person alone has are the mark of a measurement, not of groups."""
    people = np.bincount(codes, counts)
    if np.sum(people == 1) > 10:
        raise CLPError(
            f"Column {column.name!r} has {len(people):,} different values, which is too many "
            f"{what} and makes the design too large. If it is continuous, cut it into a few "
            "groups with pandas.cut. Otherwise check that it is the right column."
        )


def _require_respondents(sample: Sample, arm: Ints, labels: list[Any]) -> None:
    """An arm's mean and its standard error need two of them."""
    assert sample.outcome is not None
    seen = sample.outcome.notna().to_numpy() * (1.0 if sample.counts is None else sample.counts)
    if (people := np.bincount(arm, seen, len(labels))).min() < 2:
        raise CLPError(
            f"Arm {labels[people.argmin()]!r} has {'only one' if people.min() else 'no'} "
            f"respondent with a value of {sample.outcome.name!r}, and at least 2 are needed. Check "
            "selection=, leave the arm out with subset=, or use horowitz_manski()."
        )


def _observed(sample: Sample, arm: Ints, response: sparse.csr_array) -> Observed:
    ones = np.ones(len(arm))
    count = ones if sample.counts is None else sample.counts
    weight = count if sample.weights is None else count * sample.weights
    weights = Weights(weight, count if sample.groups is None else ones, sample.groups)
    effort = None if sample.effort is None else np.nan_to_num(sample.effort)
    return Observed(arm, response, weights, np.arange(len(arm)), count, effort)


def _reads(sample: Sample, structure: Structure) -> tuple[str, ...]:
    """The variables that make up a state, checked against those that the user gave."""
    if not structure.outcome.has_arms:
        raise CLPError(
            "This design has no arms or states, so it cannot read a formula. Use "
            "CLP.from_signals, or label its rows with (arm, state) pairs."
        )
    needed = bool((assumed := structure.outcome.nonresponse) and assumed.reads_effort)
    if needed and sample.effort is None:
        raise CLPError(
            f"The {structure.title} design needs effort=. Name the column of the calls or visits "
            "after which each respondent answered. Without one, use lee()."
        )
    if sample.effort is not None and not needed:
        raise CLPError(
            f"The {structure.title} design has no use for effort=. Leave it out, or use behaghel()."
        )
    given = {"treatment": sample.instrument is not None, "selection": sample.selection is not None}
    if not structure.outcome.reads:
        paired = all(isinstance(state, tuple) and len(state) == 2 for state in structure.states)
        assert sample.outcome is not None
        whole = isinstance(next(iter(sample.outcome.dropna()), None), tuple)
        return ("treatment", "outcome") if given["treatment"] and paired and not whole else ()
    reads = (*(v for v in structure.outcome.may_read if given[v]), *structure.outcome.reads)
    for variable, argument in (("treatment", "instrument="), ("selection", "selection=")):
        if given[variable] and variable not in reads:
            raise CLPError(
                f"The {structure.title} design has no use for {argument}. Leave it out, or choose "
                "a design for it, such as balke_pearl, lee or survey_response."
            )
        if variable in structure.outcome.reads and not given[variable]:
            raise CLPError(f"The {structure.title} design needs {argument}. Name its column.")
    return reads
