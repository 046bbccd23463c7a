"""The user's data as checked, aligned arrays."""

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.exceptions import CLPError, recorded
from clpmodels.sample import columns, suspects
from clpmodels.sample.covariates import covariate, given_levels, matrix
from clpmodels.sample.expressions import Expression, Value, Variables, spread
from clpmodels.sample.formula import (
    Formula,
    constants,
    declared,
    measured,
    names,
    parse,
    parse_expression,
    unshifted,
)
from clpmodels.sample.frames import (
    OTHER_SHEET,
    Rows,
    headings,
    is_name,
    refuse_other_table,
    to_series,
    to_table,
)
from clpmodels.sample.missing import Account, Ledger, check_policy, filling_notes
from clpmodels.sample.roles import Roles, among_covariates
from clpmodels.sample.states import joint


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
    headings
        The names of the columns of `propensity` or of `signals`, if they came as a table.
    notes
        Sentences for the summary, with every warning that reading the data gave.
    strata, strata_labels
        Stratum codes, from 0 in order of first appearance, and the label of each code. Several
        columns give tuples.
    parts
        The outcome's expressions, each as a column of its own.
    inputs
        The columns of the data that the covariates use unshifted, and whether as a factor.
    tracked
        Who was drawn for follow-up. It is False where the user's flag is missing, which it may be
        only where `selection` is True.
    effort
        The calls or visits after which each person answered, or the rank, from 1, of an ordered
        label. It may be NaN only where `selection` is False.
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
    tracked: Bools | None = None
    effort: Floats | None = None
    headings: tuple[Any, ...] = ()


# ---- From a formula


@dataclass(frozen=True, eq=False)
class Reading:
    """The roles and the expressions on the rows of a frame or a partition, and which are kept."""

    roles: Roles
    outcomes: dict[Expression, Value]
    covariates: dict[Expression, Value]
    keep: Bools
    account: Account

    def parts(self) -> tuple[pd.Series, ...]:
        """The parts of the outcome on the kept rows. They are missing where not selected."""
        at, selected = np.flatnonzero(self.keep), self.roles.selected
        return tuple(_outcome(v, part.code, at, selected) for part, v in self.outcomes.items())


def read_rows(
    outcomes: Iterable[str],
    covariates: Iterable[str],
    variables: Variables,
    given: dict[str, Any],
    missing: str,
) -> Reading:
    """Compute the expressions, read the `given` roles, and drop the rows that lack a value."""
    left = [Expression(code, variables) for code in outcomes]
    right = [Expression(code, variables) for code in covariates]
    roles = Roles(variables.rows, **given)
    _refuse_late_covariates(left, right, roles)
    selected, ledger = roles.selected, Ledger(roles)
    results = {part: part.evaluate(selected) for part in left}
    values = {part: part.as_covariate() for part in right}
    cause = "selected outcome" if "selection" in roles.values else "outcome"
    _drop(ledger, results, selected, cause)
    if missing != "indicate":
        _drop(ledger, values, np.ones_like(selected), "covariate")
    gaps = [mask for part in left for mask in part.gaps.values()]
    unseen = np.logical_or.reduce([np.zeros_like(selected), *gaps])
    return Reading(roles, results, values, ledger.keep, ledger.account(unseen))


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
    """Read a formula and the columns that go with it. The arguments are `CLP.from_formula`'s.

    `given` holds the roles, such as ``treatment=`` and ``effort=``, which `Roles` reads.
    """
    check_policy(missing)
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
    formula: Formula, variables: Variables, given: dict[str, Any], arms: Any, missing: str
) -> Sample:
    rows = variables.rows
    refuse_other_table(rows.frame, _wanted(formula, variables, given))
    read = read_rows(formula.outcomes, formula.covariates, variables, given, missing)
    notes = read.account.check(missing)
    roles, keep, at = read.roles, read.keep, np.flatnonzero(read.keep)
    ready = {part.code: covariate(value, part.code, at) for part, value in read.covariates.items()}
    exog, exog_names = matrix([(), *formula.terms], ready, at, skip=1)
    filled = {code: int(c.filled.sum()) for code, c in ready.items() if c.filled is not None}
    notes += filling_notes(Counter(filled))
    if not formula.intercept:
        notes.append("The formula removes the intercept, but the first stage always has one.")
    parts = read.parts()

    read.account.warn_of_drops()
    for part, column in zip(read.outcomes, parts, strict=True):
        _check_inputs(part, keep & roles.selected, "The outcome column")
        suspects.check_states(column.values, f"The outcome {part.code!r}")
    for part, value in read.covariates.items():
        # As a level of its own, a code does no harm.
        if not (value.declared or columns.is_categorical(value.data)):
            _check_inputs(part, keep & ~value.missing, "Covariate")
    roles.check(keep, arms)
    kept = replace(rows, positions=rows.positions[at])
    return Sample(
        index=kept.index,
        positions=kept.positions,
        frame=rows.frame,
        exog=exog,
        exog_names=exog_names,
        outcome=joint(parts).rename(formula.left),
        parts=parts,
        notes=tuple(notes),
        inputs=_inputs(list(read.covariates)),
        headings=headings(given.get("propensity")),
        **roles.fields(at),
    )


def _wanted(formula: Formula, variables: Variables, given: dict[str, Any]) -> list[Any]:
    """The columns that the outcome and the roles name, and that nothing else can supply."""
    named = [
        name
        for code in formula.outcomes
        for name in ([code] if variables.is_column(code) else names(parse_expression(code)))
    ]
    wanted = [name for name in named if variables.is_column(name) or not variables.is_defined(name)]
    found = [code for code in formula.covariates if variables.is_column(code)]
    return [*wanted, *(value for value in given.values() if isinstance(value, str)), *found]


def _refuse_late_covariates(left: list[Expression], right: list[Expression], roles: Roles) -> None:
    """Raise if a covariate has a role after assignment, or if the covariates give the outcome."""
    used = {p.variables.key(name): column for p in right for name, column in p.inputs.items()}
    roles.refuse_as_covariates(used)
    known = {name for part in right for name in part.sources(unshifted)}
    for part in left:
        # A change score may stand beside its baseline, but not beside both of its parts.
        if (sources := part.sources(measured)) and known.issuperset(sources):
            raise among_covariates("outcome", sources[0])
        if any(part.code == other.code for other in right):
            raise among_covariates("outcome", part.code)


def _drop(ledger: Ledger, values: dict[Expression, Value], scope: Bools, cause: str) -> None:
    """Drop the rows of `scope` in which a column is missing, or else the expression itself."""
    for part, value in values.items():
        for name, mask in part.gaps.items():
            ledger.drop(name, cause, mask & scope)
        ledger.drop(part.code, cause, value.missing & scope & ledger.keep)


def _outcome(value: Value, code: str, at: Ints, selected: Bools) -> pd.Series:
    """A part of the outcome on the kept rows `at`. It is missing where they are not selected."""
    what, seen = f"The outcome {code!r}", np.flatnonzero(selected[at])
    columns.refuse_infinite(value.infinite[at[seen]], what)
    data = value.data[at[seen]]
    if data.ndim == 2:
        if data.shape[1] != 1:
            raise CLPError(f"{what} has {data.shape[1]} columns. Join the parts of a state with +.")
        data = data[:, 0]
    elif value.levels is not None:
        data = columns.categorical(*given_levels(data, value.levels, what), ordered=True)
    return pd.Series(spread(columns.to_labels(data, what), seen, len(at)), name=code, copy=False)


def _check_inputs(part: Expression, used: Bools, title: str) -> None:
    """Warn of codes for missing in the columns of an expression, unless it names them itself."""
    for name, value in part.columns.items():
        data = value.data if used.all() else value.data[used]
        suspects.check_codes(data, f"{title} {name!r}", constants(part.tree))


def _inputs(right: list[Expression]) -> dict[Hashable, bool]:
    factors = {part.variables.key(declared(part.tree)) for part in right}
    return {
        name: name in factors
        for part in right
        for name in filter(part.variables.is_column, part.sources(measured))
    }


# ---- From the user's own signals


def read_signals(
    signals: Any, exog: Any = None, *, groups: Any = None, weights: Any = None
) -> Sample:
    """Read the user's own signals. The arguments are `CLP.from_signals`'s."""
    table = _labelled(signals=signals, exog=exog, groups=groups, weights=weights)
    rows = Rows.of(table[[]])
    if exog is not None:
        rows = Rows(rows.table(exog, "exog"), rows.positions)
    stored = {str(name): column for name, column in rows.frame.items()}
    if len(stored) < rows.frame.shape[1]:
        raise CLPError("exog has columns with the same name. Rename or drop all but one.")
    with recorded() as warned:
        roles = Roles(rows, groups=groups, weights=weights)
        ledger, numbers = Ledger(roles), np.empty(table.shape)
        for j, (name, column) in enumerate(table.items()):
            # Signals are computed, so a float32 one has no decimal to restore.
            column = column.astype(float) if column.dtype == np.float32 else column
            numbers[:, j] = columns.to_numbers(column, f"Column {j + 1} of signals")
            ledger.drop(f"signal {name}", "signal", np.isnan(numbers[:, j]))
        values = {name: Value.of(column, f"exog {name!r}") for name, column in stored.items()}
        for name, value in values.items():
            ledger.drop(name, "covariate", value.missing)
        account = ledger.account(np.zeros(len(rows), dtype=bool))
        notes = account.check("raise", "Fill them, or drop these rows from all the arguments.")

        at = np.flatnonzero(ledger.keep)
        ready = {name: covariate(value, name, at) for name, value in values.items()}
        for name in (name for name in ready if ready[name].levels is None):
            suspects.check_codes(ready[name].values[at], f"exog {name!r}")
        roles.check(ledger.keep)
    return Sample(
        rows.index[at],
        at,
        None if exog is None else rows.frame,
        *matrix([(), *((name,) for name in ready)], ready, at, skip=1),
        signals=numbers[at],
        headings=headings(signals),
        notes=(*notes, *warned),
        **roles.fields(at),
    )


def _labelled(**given: Any) -> pd.DataFrame:
    """The signals, with the index of the first pandas object, to which the others are matched."""
    table = to_table(given["signals"], "signals")
    if table.empty:
        raise CLPError("signals is empty. Pass a row for each observation.")
    for what, value in given.items():
        if isinstance(value, pd.Series | pd.DataFrame):
            if len(value) != len(table):
                raise CLPError(f"{what} has {len(value):,} rows, but signals has {len(table):,}.")
            return table.set_axis(value.index)
    return table


# ---- More columns for a sample


def read_column(sample: Sample, column: Any) -> pd.Series:
    """A column's normalised values on the kept rows. They may be missing.

    `column` is a name, a Series that is matched by index, or an array as long as the data or
    as the kept rows.
    """
    n, what = len(sample.positions), "column"
    rows = Rows(pd.DataFrame(index=sample.index), np.arange(n))
    if is_name(column, rows.frame if sample.frame is None else sample.frame):
        require_frame(sample)
    elif not isinstance(column, pd.Series | pd.DataFrame):
        values = to_series(column, what)
        if len(values) == n:
            return columns.normalise(values, what).copy()
    if sample.frame is not None:
        rows = Rows(sample.frame, sample.positions)
    return columns.normalise(rows.column(column, what), what).copy()


def kept_frame(sample: Sample) -> pd.DataFrame:
    """The kept rows of the user's frame, with numbers widened to 64 bits."""
    return columns.widen(require_frame(sample).take(sample.positions))


def require_frame(sample: Sample) -> pd.DataFrame:
    """The user's whole frame."""
    if sample.frame is None:
        raise CLPError("This model has no data frame to take columns from. Pass exog= to give one.")
    return sample.frame
