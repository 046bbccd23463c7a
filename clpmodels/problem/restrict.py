"""Linear restrictions on the shares of the types, each one more row of the system.

A bound c on q'β / r'β is multiplied out: (q − c r)'β ≤ 0. With no denominator r'β is the whole
population, so that the new right side is still linear in the cells, and every dual stays a weighted
sum of them.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, milp

from clpmodels._typing import Floats
from clpmodels.exceptions import CLPError, warn
from clpmodels.outcomes.functions import ranks
from clpmodels.outcomes.payoff import Form
from clpmodels.outcomes.terms import Step, Term
from clpmodels.problem.structure import Structure, check_size
from clpmodels.problem.target import Range, Target

if TYPE_CHECKING:
    from clpmodels.problem.objective import Objective
    from clpmodels.problem.problem import Problem

_WORDS = {"<=": "at most", ">=": "at least", "=": "exactly"}


@dataclass(frozen=True)
class Restriction:
    """A target, or the name of one, that lies between two numbers at every x."""

    target: Target | str
    at_least: float | None
    at_most: float | None
    name: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.target, Target | str):
            raise CLPError(
                f"restrict takes a Target or the name of one; got {type(self.target).__name__}. "
                "Wrap coefficients or a function in Target()."
            )
        given = [bound for bound in (self.at_least, self.at_most) if bound is not None]
        if not given or not all(
            isinstance(bound, Real) and math.isfinite(bound) for bound in given
        ):
            raise CLPError("Give at_least=, at_most= or both, each a finite number.")
        if given[0] > given[-1]:
            raise CLPError(f"at_least={given[0]} is above at_most={given[-1]}. Swap them.")

    def parts(self, exact: bool) -> list[tuple[str, float]]:
        """Each relation and its number. Only `exact` coefficients make an equality one row."""
        bounds = {">=": self.at_least, "<=": self.at_most}
        if exact and self.at_least == self.at_most:
            bounds = {"=": self.at_most}
        return [(sense, float(bound)) for sense, bound in bounds.items() if bound is not None]


def restricted(problem: "Problem", restriction: Restriction, final: bool = True) -> "Problem":
    """The problem in which the restriction holds, for the forbidden types too.

    Unless it is `final`, the data may yet change its types.
    """
    structure, wider, asked = problem.structure, problem.wider, restriction.target
    if structure.selection:
        structure.selection.require_direction("restrict")
    name = asked if isinstance(asked, str) else restriction.name or asked._name
    name = name or f"restricted target {len(structure.senses) + 1}"
    (target,) = problem.named({name: asked}).values()
    objective = None if target._varying else problem.objectives({name: target})[name]
    if objective is None or objective.side or objective.quantile or objective.centre is not None:
        raise CLPError(
            f"Target {name!r} is not one sum or ratio of the types' shares, so a bound on it is no "
            "linear restriction. Use a Target with fixed coefficients."
        )
    objective.require_fixed(name, "restrict")
    extended = objective.wider.identified(wider) if wider and objective.wider else None
    exact = all(map(_is_exact, filter(None, (objective, extended))))
    for sense, bound in restriction.parts(exact):
        clause, label = f"{name} is {_WORDS[sense]} {bound:g}", f"{name} {sense} {bound:g}"
        form, right = _row(structure, objective, name, sense, bound)
        if not np.isfinite(row := form.whole[0]).all():
            raise CLPError(f"Target {name!r} has infinite coefficients. Give bins= finite edges.")
        # If the target equals the bound for every type, the row holds only rounding error.
        own = np.abs(Form.of(objective.lower).whole[0])
        if not right.any() and np.abs(row).max() <= 1e-12 * own[np.isfinite(own)].max(initial=0):
            form, row = form.times(0.0), 0.0 * row
        if not right.any():
            _check_effect(form, sense == "=", clause, final)
        # In its own units, a row could swamp the shares or vanish beside them.
        size = max(np.abs(row).max(), np.abs(right).max()) or 1.0
        structure = _with_row(structure, form.times(1 / size), right / size, label, sense)
        structure = replace(structure, assumptions=(*structure.assumptions, f"{clause} at every x"))
        if wider and extended:
            form, right = _row(wider, extended, name, sense, bound)
            wider = _with_row(wider, form.times(1 / size), right / size, label, sense)
        wider = wider if extended and np.isfinite(form.whole[0]).all() else None
    structure = replace(structure, notes=(*structure.notes, *objective.notes))
    return replace(problem, structure=structure, unrestricted=wider)


def provisionally(problem: "Problem", restriction: Restriction) -> "Problem":
    """As `restricted`, for the stand-in of a preset. An error that data may cure is put off."""
    asked = restriction.target
    if selection := problem.structure.selection:
        selection.require_direction("restrict")
    if isinstance(asked, str):
        stems = {name.partition("[")[0] for name in (*problem.targets, *problem.on_request)}
        if asked.partition("[")[0] not in stems:
            problem.named(asked)
    try:
        return restricted(problem, restriction, final=False)
    except CLPError as error:
        if isinstance(asked, Target) and asked._varying:
            raise
        return replace(problem, fault=problem.fault or str(error))


def with_equalities(structure: Structure, rows: Mapping[str, Sequence[float]]) -> Structure:
    """The structure in which each of these named sums of the types' shares is zero."""
    for label, row in rows.items():
        structure = _with_row(structure, Form.of(row), 0.0 * structure.cell_arm, label, "=")
    return structure


def _is_exact(objective: "Objective") -> bool:
    """Whether the coefficients are the target's own, and do not just enclose it."""
    per = Form.of(0.0 if objective.per is None else objective.per)
    return np.array_equal(objective.lower, objective.upper) and np.array_equal(*per.whole)


def _row(
    structure: Structure, objective: "Objective", name: str, sense: str, bound: float
) -> tuple[Form, Floats]:
    """The restriction's left side on the types, and the weights of its right side on the cells.

    Where coefficients are only known to lie in intervals, the least are the weakest reading, and
    so the valid one: a dual that is feasible for them is feasible at every value of the outcome.
    """
    per: Floats = np.zeros(len(structure.types))
    denominator: Floats = np.zeros(len(structure.cell_arm))
    if objective.per is not None:
        per = objective.per
    elif objective.denominator is not None and structure.direct:
        per = objective.denominator @ structure.A[: len(denominator)]
    elif objective.denominator is not None:
        denominator = objective.denominator
    elif structure.complete:
        per = per + 1
    elif structure.outcome.categorical:
        denominator = denominator + (structure.cell_arm == 0)
    elif bound:
        raise CLPError(
            f"The shares of this design's types have no known total, so {name!r} can be compared "
            "only with zero. Give A a row that holds the total, and the target per= that row."
        )
    sign = -1.0 if sense == ">=" else 1.0
    # An interval's coefficients may be plain arrays, which know only their own bound.
    forms = [
        Form.of(q).plus(Form.of(per).times(-bound)) for q in (objective.lower, objective.upper)
    ]
    weak, strong = (form.times(sign) for form in forms[:: int(sign)])
    whole = np.array([weak.whole[0], strong.whole[1]])
    whole[np.abs(whole) <= 1e-12 * np.abs(bound * np.asarray(per))] = 0.0
    return replace(weak, whole=whole), sign * bound * denominator + 0.0


def _check_effect(form: Form, equal: bool, clause: str, final: bool) -> None:
    """Refuse a row that no type can meet, and warn if every type meets it."""
    least, most = form.whole
    if (least > 0).all() or (equal and (most < 0).all()):
        raise CLPError(f"No mixture of the design's types is such that {clause}. Check the number.")
    if final and not (most != 0 if equal else most > 0).any():
        warn(
            f"The design already implies that {clause}, so that changes nothing. A share runs "
            "from 0 to 1. To allow some defiers, restrict the design that is not monotone."
        )
    elif final and not (equal or form.terms or (least > 0).any()):
        warn(
            f"The outcome's states are too coarse to show whether {clause}, so that changes "
            "nothing. State its values in support=, or leave out bins=."
        )


def _with_row(old: Structure, form: Form, right: Floats, label: str, sense: str) -> Structure:
    check_size(len(old.types), len(old.rows) + 1, cause="Use fewer restrictions or states.")
    return replace(
        old,
        A=sparse.vstack([old.A, form.whole[:1]]),
        M=np.vstack([old.to_cells(np.eye(len(old.rows))), right]),
        rows=(*old.rows, label),
        senses=(*old.senses, "=" if sense == "=" else "<="),
        stepped=(*old.stepped, *[(len(old.rows), form)] * (bool(form.terms) and sense != "=")),
    )


class Sides:
    """A restricted design, with its types split by the side of each step on which their values lie.

    People whose outcomes are rounded to one knot may be helped, harmed or unaffected. Were they one
    type, they could count as harmed in the target and as unharmed in the restriction. `structure`
    has a column for each type and side, until the columns are three times the types.
    """

    def __init__(self, whole: Structure) -> None:
        assert whole.outcome.axis is not None
        self._axis, self._ranks = whole.outcome.axis, ranks(whole.types, whole.outcome.cuts)
        #: The type of each column, and the value there of each step that it is split by.
        self._type = np.arange(len(whole.types))
        self._steps: dict[Term, Floats] = {}
        for _, form in whole.stepped:
            for term in form.terms:
                small = len(self._type) < 3 * len(whole.types)
                if isinstance(term, Step) and term not in self._steps and small:
                    self._split(term)
        split = whole.with_columns(self._type)
        first = whole.stepped[0][0]
        last = split.A[first:].toarray()
        for row, form in whole.stepped:
            last[row - first] = -self.most(form.times(-1.0).most())
        self.structure = replace(split, A=sparse.vstack([split.A[:first], last]), stepped=())

    def most(self, q: Floats) -> Floats:
        """The coefficients of an upper bound on the split types."""
        plain = np.asarray(q)[..., self._type]
        if q.ndim == 2 or not (form := Form.of(q)).terms.keys() & self._steps.keys():
            return plain
        total = form.rest[1, self._type]
        for term, weights in form.terms.items():
            table = self._steps[term][None] if term in self._steps else self._table(term)
            total = total + np.max(weights[self._type] * table, axis=0)
        return np.minimum(total, form.whole[1, self._type])

    def _table(self, term: Term) -> Floats:
        knots = self._ranks[self._type]
        return np.array(term.table(self._axis, knots[:, term.first], knots[:, term.second]))

    def _split(self, step: Step) -> None:
        """A column for each of below (0), on (1) and above (2) the step's line that may be."""
        above, reached = (replace(step, closed=closed) for closed in (False, True))
        least, most = self._table(above) + self._table(reached)
        seen = self._ranks[self._type][:, [step.first, step.second]].min(axis=1) >= 0
        sides = np.arange(3)
        possible = (least[:, None] <= sides) & (sides <= np.where(seen, most, least)[:, None])
        column, side = np.nonzero(possible)
        self._type = self._type[column]
        self._steps = {term: values[column] for term, values in self._steps.items()}
        self._steps |= {above: 1.0 * (side == 2), reached: 1.0 * (side >= 1)}


@lru_cache(maxsize=2)
def sides_of(structure: Structure) -> Sides | None:
    """The split types, if a restriction holds a step."""
    return Sides(structure) if structure.stepped and structure.outcome.continuous else None


def restricted_range(
    structure: Structure, lower: Floats, upper: Floats, r: Floats | None, limits: Range
) -> Range:
    """The part of a target's range that the restrictions leave, whatever the data."""
    if sides := sides_of(structure):
        structure, lower, upper = sides.structure, -sides.most(-lower), sides.most(upper)
        r = None if r is None else sides.most(r)
    assert structure.M is not None
    first = len(structure.rows) - len(structure.senses)
    free = np.flatnonzero(~structure.M[first:].any(axis=1))
    rows = np.vstack([structure.A[first + free].toarray(), np.ones(len(lower)) if r is None else r])
    floor = np.where(np.equal(structure.senses, "=")[free], 0.0, -np.inf)
    bounds = []
    for sign, q, bound in ((1, np.asarray(lower), limits[0]), (-1, np.asarray(upper), limits[1])):
        size = np.abs(q).max()
        if len(free) and 0 < size < np.inf:
            # Of the types with one column in these few rows, only the cheapest can matter.
            order = np.lexsort([sign * q, *rows])
            best = order[np.diff(rows[:, order], prepend=np.nan).any(axis=0)]
            sums = LinearConstraint(rows[:, best], [*floor, 1.0], [0.0] * len(free) + [1.0])
            least = milp(sign * q[best] / size, constraints=sums).fun
            if least is not None and least > sign * bound / size + 1e-9:
                bound = sign * float(f"{round(least, 12) * size:.12g}") + 0.0
        bounds.append(bound)
    return bounds[0], bounds[1]
