"""The user's data as checked, aligned arrays."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.exceptions import CLPError, listing, recorded
from clpmodels.sample import columns, covariates, matrix, outcome, suspects, syntax
from clpmodels.sample.align import Rows, is_name
from clpmodels.sample.attrition import check_drops, check_selection
from clpmodels.sample.covariates import Covariate
from clpmodels.sample.expressions import Expression, Value
from clpmodels.sample.formula import Formula, parse
from clpmodels.sample.frames import to_series
from clpmodels.sample.missing import POLICIES, Ledger
from clpmodels.sample.names import OTHER_SHEET, refuse_other_table
from clpmodels.sample.roles import Roles, among_covariates
from clpmodels.sample.variables import Variables


@dataclass(frozen=True)
class Sample:
    """The n kept rows, in the order of the user's frame.

    Attributes
    ----------
    index, positions
        The kept rows' labels, and their positions in the user's frame.
    frame
        The user's whole frame, as pandas.
    exog, exog_names
        The (n, p) covariates, without an intercept.
    outcome, treatment, instrument
        Float64 or categorical, with a fresh index. The outcome is NaN exactly where
        `selection` is False.
    groups
        Cluster codes, from 0 in order of first appearance.
    weights, counts
        Positive sampling weights, and positive whole numbers of identical people.
    propensity
        Known probabilities: (n,) or (n, arms).
    signals
        The user's own (n, k) signals.
    notes
        Sentences for the summary, with every warning that reading the data gave.
    strata, strata_labels
        Stratum codes, from 0 in order of first appearance, and the label of each code. Several
        columns give tuples.
    parts
        The outcome's expressions, each as a column of its own.
    inputs
        The columns of the data that the covariates use unshifted, and whether as a factor.
    """

    index: pd.Index
    positions: Ints
    frame: pd.DataFrame | None
    exog: Floats
    exog_names: list[str]
    outcome: pd.Series | None = None
    treatment: pd.Series | None = None
    instrument: pd.Series | None = None
    selection: Bools | None = None
    groups: Ints | None = None
    weights: Floats | None = None
    counts: Floats | None = None
    propensity: Floats | None = None
    signals: Floats | None = None
    notes: tuple[str, ...] = ()
    strata: Ints | None = None
    strata_labels: list[Any] = field(default_factory=list)
    parts: tuple[pd.Series, ...] = ()
    inputs: dict[Hashable, bool] = field(default_factory=dict)


def read_formula(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    arms: Any = None,
    missing: str = "drop",
    eval_env: patsy.EvalEnvironment,
    **given: Any,
) -> Sample:
    """Read a formula and the columns that go with it. The arguments are `CLP.from_formula`'s."""
    if not isinstance(missing, str) or missing not in POLICIES:
        raise CLPError(f"missing must be one of {listing(POLICIES)}; got {missing!r}.")
    parsed = parse(formula)
    rows = Rows.of(data).subset(subset)
    if not len(rows):
        if len(rows.frame):
            raise CLPError("No rows are left: subset picks none.")
        raise CLPError(f"No rows are left: the data are empty. {OTHER_SHEET}")
    with recorded() as warned:
        sample = _read(parsed, Variables(rows, eval_env), given, arms, missing)
    return replace(sample, notes=(*sample.notes, *warned))


def _read(
    parsed: Formula, variables: Variables, given: dict[str, Any], arms: Any, missing: str
) -> Sample:
    rows = variables.rows
    refuse_other_table(rows.frame, _wanted(parsed, variables, given))
    left = [Expression(code, variables) for code in parsed.outcomes]
    right = [Expression(code, variables) for code in parsed.covariates]
    roles = Roles(rows).read(**given)
    _refuse_late_covariates(left, right, roles, given)

    ledger = roles.ledger(missing)
    everyone = np.ones(len(rows), dtype=bool)
    gaps = [mask for part in left for mask in part.missing_inputs().values()]
    unseen = np.logical_or.reduce([~everyone, *gaps])
    notes = check_selection(roles, unseen)
    selected = roles.values.get("selection", everyone) == 1
    cause = "selected outcome" if "selection" in roles.values else "outcome"
    outcomes = {part.code: part.evaluate(selected) for part in left}
    values = {p.code: p.evaluate(everyone) for p in right if not columns.is_plain(p.column)}
    for part in left:
        _drop(ledger, part, outcomes[part.code], selected, cause)
    for part in right if missing != "indicate" else []:
        _drop(ledger, part, values.get(part.code), everyone, "covariate")
    ledger.check()

    keep = ledger.keep
    at = np.flatnonzero(keep)
    kept = {code: value.on(keep) for code, value in values.items()}
    ready = {part.code: as_covariate(part, kept.get(part.code), at) for part in right}
    exog, names = matrix.build(parsed.terms, ready, len(at))
    notes += ledger.notes({code: c.filled for code, c in ready.items() if c.filled is not None})
    if not parsed.intercept:
        notes.append("The formula removes the intercept, but the first stage always has one.")
    seen = {code: value.on(keep & selected) for code, value in outcomes.items()}
    parts = outcome.assemble(seen, selected[keep])
    blocks, block_labels = roles.strata(keep)
    sample = Sample(
        index=rows.index[keep],
        positions=rows.positions[keep],
        frame=rows.frame,
        exog=exog,
        exog_names=names,
        outcome=outcome.joint(parts).rename(parsed.left),
        parts=parts,
        treatment=roles.kept("treatment", keep),
        instrument=roles.kept("instrument", keep),
        selection=roles.kept("selection", keep),
        groups=roles.kept("groups", keep),
        weights=roles.kept("weights", keep),
        counts=roles.kept("freq_weights", keep),
        propensity=roles.kept("propensity", keep),
        notes=tuple(notes),
        strata=blocks,
        strata_labels=block_labels,
        inputs=_inputs(right),
    )

    check_drops(ledger, roles, unseen)
    for part in left:
        _check_inputs(part, keep & selected, "The outcome column")
        if (data := seen[part.code].data).ndim == 1:
            suspects.check_states(data, f"The outcome {part.code!r}")
    for part in right:
        value = values.get(part.code)
        # As a level of its own, a code does no harm.
        if value is None or not (value.declared or value.data.dtype.kind == "O"):
            _check_inputs(part, keep if value is None else keep & ~value.missing, "Covariate")
    _check_arms(sample, roles, arms)
    roles.check_weights(keep)
    return sample


def _inputs(right: list[Expression]) -> dict[Hashable, bool]:
    found: dict[Hashable, bool] = {}
    for part in right:
        used, factor = part.sources(keys=False), syntax.declared(part.tree)
        for name in filter(part.variables.is_column, part.inputs):
            if (key := part.variables.key(name)) in used:
                found[key] = found.get(key, False) or name == factor
    return found


def _wanted(parsed: Formula, variables: Variables, given: dict[str, Any]) -> list[Any]:
    """The columns that the outcome and the roles name, and that nothing else can supply."""
    named = [
        name
        for code in parsed.outcomes
        for name in (
            [code] if variables.is_column(code) else syntax.names(syntax.parse_expression(code))
        )
    ]
    wanted = [name for name in named if variables.is_column(name) or not variables.is_defined(name)]
    found = [code for code in parsed.covariates if variables.is_column(code)]
    return [*wanted, *(value for value in given.values() if isinstance(value, str)), *found]


def _refuse_late_covariates(
    left: list[Expression], right: list[Expression], roles: Roles, given: dict[str, Any]
) -> None:
    """Raise if a covariate is an arm or the selection, or if the covariates give the outcome."""
    used = {p.variables.key(name): p.variables.stored(name) for p in right for name in p.inputs}
    assigned = {role: given.get(role) for role in ("treatment", "instrument", "selection")}
    roles.refuse_as_covariates(assigned, used)
    known = {name for part in right for name in part.sources()}
    for part in left:
        # A change score may stand beside its baseline, but not beside both of its parts.
        sources = part.sources(keys=False)
        if sources and sources <= known:
            first = (key for key in map(part.variables.key, part.inputs) if key in sources)
            raise among_covariates("outcome", next(first))
        if any(part.code == other.code for other in right):
            raise among_covariates("outcome", part.code)


def _drop(ledger: Ledger, part: Expression, value: Value | None, scope: Bools, cause: str) -> None:
    """Drop the rows of `scope` in which a column is missing, or else the expression itself."""
    for name, mask in part.missing_inputs().items():
        ledger.drop(name, cause, mask & scope)
    if value is not None:
        ledger.drop(part.code, cause, value.missing & scope & ledger.keep)


def _check_inputs(part: Expression, used: Bools, title: str) -> None:
    for name in part.inputs:
        column = part.variables.stored(name)
        if not isinstance(column, pd.Series):
            continue
        if columns.is_plain(column):
            column = pd.Series(columns.plain_values(column), copy=False)
        else:
            column = part.variables.normalised(name)
        column = column if used.all() else column[used]
        suspects.check_codes(column, f"{title} {name!r}", syntax.constants(part.tree))


def _check_arms(sample: Sample, roles: Roles, arms: Any) -> None:
    arm = "treatment" if sample.instrument is None else "instrument"
    for role in ("treatment", "instrument"):
        if (column := getattr(sample, role)) is None:
            continue
        what = roles.titles[role]
        suspects.check_codes(column, what)
        suspects.check_states(column, what)
        if role == arm:
            suspects.check_control(column, what, arms, "List the control first in arms=.")
        else:
            suspects.check_control(column, what, None, "Reorder its categories.")


def as_covariate(part: Expression, value: Value | None, at: Ints) -> Covariate:
    """An expression on the rows `at`. A plain column needs no `value`."""
    column = part.column
    if value is None:
        return covariates.from_plain(columns.plain_values(column), at, part.code)
    if column is None and not value.declared and value.data.dtype.kind == "O":
        # Arithmetic on text gives more text, and no error.
        part.refuse_text_numbers()
    as_factor = column is not None and columns.is_categorical(column)
    return covariates.from_value(value, part.code, as_factor)


def read_column(sample: Sample, column: Any) -> pd.Series:
    """A column's normalised values on the kept rows. They may be missing.

    `column` is a name, a Series that is matched by index, or an array as long as the data or
    as the kept rows.
    """
    n, what = len(sample.positions), "column"
    rows = Rows(pd.DataFrame(index=sample.index), np.arange(n))
    if is_name(column, rows.frame if sample.frame is None else sample.frame):
        _require_frame(sample)
    elif not isinstance(column, pd.Series | pd.DataFrame):
        values = to_series(column, what)
        if len(values) == n:
            return columns.normalise(values, what).copy()
    if sample.frame is not None:
        rows = Rows(sample.frame, sample.positions)
    return columns.normalise(rows.column(column, what), what).copy()


def kept_frame(sample: Sample) -> pd.DataFrame:
    """The kept rows of the user's frame, with numbers widened to 64 bits."""
    return columns.widen(_require_frame(sample).take(sample.positions))


def _require_frame(sample: Sample) -> pd.DataFrame:
    if sample.frame is None:
        raise CLPError("This model has no data frame to take columns from. Pass exog= to give one.")
    return sample.frame
