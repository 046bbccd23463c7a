"""The user's data as checked, aligned arrays."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.exceptions import CLPError, listing
from clpmodels.sample import columns, covariates, matrix, outcome
from clpmodels.sample.align import Rows, is_name, to_table
from clpmodels.sample.covariates import Covariate
from clpmodels.sample.expressions import Expression, Value, Variables
from clpmodels.sample.formula import parse
from clpmodels.sample.frames import to_series
from clpmodels.sample.missing import POLICIES, Ledger
from clpmodels.sample.roles import Roles, among_covariates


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
        Sentences for the summary.
    strata, strata_labels
        Stratum codes, from 0 in order of first appearance, and the label of each code. Several
        columns give tuples.
    factors
        The level codes of each factor among the covariates, by its name in the formula.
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
    factors: dict[str, Ints] = field(default_factory=dict)


def read_formula(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    treatment: Any = None,
    instrument: Any = None,
    selection: Any = None,
    groups: Any = None,
    strata: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    propensity: Any = None,
    missing: str = "drop",
    eval_env: patsy.EvalEnvironment,
) -> Sample:
    """Read a formula and the columns that go with it. The arguments are `CLP.from_formula`'s."""
    if not isinstance(missing, str) or missing not in POLICIES:
        raise CLPError(f"missing must be one of {listing(POLICIES)}; got {missing!r}.")
    parsed = parse(formula)
    rows = Rows.of(data).subset(subset)
    if not len(rows):
        cause = "subset picks none" if len(rows.frame) else "the data are empty"
        raise CLPError(f"No rows are left: {cause}.")
    variables = Variables(rows, eval_env)
    left = [Expression(code, variables) for code in parsed.outcomes]
    right = [Expression(code, variables) for code in parsed.covariates]
    assigned = {"treatment": treatment, "instrument": instrument, "selection": selection}
    roles = Roles(rows).read(
        **assigned,
        groups=groups,
        strata=strata,
        weights=weights,
        freq_weights=freq_weights,
        propensity=propensity,
    )
    used = {name: variables.stored(name) for part in right for name in part.inputs}
    roles.refuse_as_covariates(assigned, used)
    for name in (name for part in left for name in part.inputs):
        if isinstance(used.get(name), pd.Series):
            raise among_covariates("outcome", name)

    ledger = Ledger(roles.weightless(), missing)
    for name, mask in roles.missing.items():
        ledger.drop(name, mask)
    selected = roles.values.get("selection", np.ones(len(rows))) == 1
    computed = [part for part in right if not covariates.is_plain(part.column)]
    for part in left:
        for name, mask in part.missing_inputs().items():
            ledger.drop(name, mask & selected)
    for part in right if missing != "indicate" else []:
        for name, mask in part.missing_inputs().items():
            ledger.drop(name, mask)
    left_values, right_values = _settle(left, computed, selected, ledger)

    keep = ledger.keep
    at = np.flatnonzero(keep)
    ready = {part.code: _covariate(part, right_values.get(part.code), at) for part in right}
    exog, names = matrix.build(parsed.terms, ready, len(at))
    notes = ledger.notes({code: c.filled for code, c in ready.items() if c.filled is not None})
    if not parsed.intercept:
        notes.append("The formula removes the intercept, but the first stage always has one.")
    blocks, block_labels = roles.strata(keep)
    return Sample(
        index=rows.index[keep],
        positions=rows.positions[keep],
        frame=rows.frame,
        exog=exog,
        exog_names=names,
        outcome=outcome.assemble(left_values, selected[keep], parsed.left),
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
        factors={code: c.values for code, c in ready.items() if c.levels is not None},
    )


def _settle(
    left: list[Expression], right: list[Expression], selected: Bools, ledger: Ledger
) -> tuple[dict[str, Value], dict[str, Value]]:
    """Evaluate both sides, dropping the rows that the formula makes missing.

    A transform must learn from the kept rows alone, so after any drop all is evaluated again.
    """
    while True:
        ledger.check()
        before = ledger.keep
        outcomes = _evaluate(left, np.flatnonzero(before & selected), ledger)
        fills = ledger.policy == "indicate"
        values = _evaluate(right, np.flatnonzero(before), None if fills else ledger)
        if np.array_equal(before, ledger.keep):
            return outcomes, values


def _evaluate(parts: list[Expression], at: Ints, ledger: Ledger | None) -> dict[str, Value]:
    values = {part.code: part.evaluate(at) for part in parts}
    if ledger is not None:
        for code, value in values.items():
            missing = np.zeros_like(ledger.keep)
            missing[at] = value.missing
            ledger.drop(code, missing)
    return values


def _covariate(part: Expression, value: Value | None, at: Ints) -> Covariate:
    column = part.column
    if value is None:
        return covariates.from_plain(covariates.plain_values(column), at, part.code)
    if column is None and not value.declared and value.data.dtype.kind == "O":
        # Arithmetic on text gives more text, and no error.
        part.refuse_text_numbers()
    as_factor = column is not None and columns.is_categorical(column)
    return covariates.from_value(value, part.code, as_factor)


def read_signals(
    signals: Any, exog: Any = None, *, groups: Any = None, weights: Any = None
) -> Sample:
    """Read the user's own signals. The arguments are `CLP.from_signals`'s.

    Arrays are matched by position. The first pandas object among the arguments labels the rows,
    and the others are matched to it by index.
    """
    table = to_table(signals, "signals")
    if table.empty:
        raise CLPError("signals is empty. Pass a row for each observation.")
    given = {"signals": signals, "exog": exog, "groups": groups, "weights": weights}
    for what, value in given.items():
        if isinstance(value, pd.Series | pd.DataFrame):
            if len(value) != len(table):
                raise CLPError(f"{what} has {len(value):,} rows, but signals has {len(table):,}.")
            table = table.set_axis(value.index)
            break
    rows = Rows.of(table[[]])
    if exog is not None:
        rows = Rows(rows.table(exog, "exog").set_axis(table.index), rows.positions)
    roles = Roles(rows).read(groups=groups, weights=weights)
    ledger = Ledger(roles.weightless(), "raise")
    for name, mask in roles.missing.items():
        ledger.drop(name, mask)
    values = np.empty(table.shape)
    for j, (name, column) in enumerate(table.items()):
        # Signals are computed, so a float32 one has no decimal to restore.
        column = column.astype(float) if column.dtype == np.float32 else column
        values[:, j] = columns.to_numbers(column, f"Column {j + 1} of signals")
        ledger.drop(f"signal {name}", np.isnan(values[:, j]))
    stored = {str(name): column for name, column in rows.frame.items()}
    if len(stored) < rows.frame.shape[1]:
        raise CLPError("exog has columns with the same name. Rename or drop all but one.")
    read = {
        name: column if covariates.is_plain(column) else columns.normalise(column, f"exog {name!r}")
        for name, column in stored.items()
    }
    for name, column in read.items():
        plain = covariates.is_plain(column)
        ledger.drop(name, np.asarray(pd.isna(covariates.plain_values(column) if plain else column)))
    ledger.check("Fill them, or drop these rows from all the arguments.")

    keep = ledger.keep
    at = np.flatnonzero(keep)
    ready, none = {}, np.zeros(len(at), dtype=bool)
    for name, column in read.items():
        if covariates.is_plain(column) and not columns.is_categorical(stored[name]):
            ready[name] = covariates.from_plain(covariates.plain_values(column), at, name)
        else:
            ready[name] = covariates.from_value(Value(column.take(at), none, none), name, True)
    built, names = matrix.build([(name,) for name in ready], ready, len(at))
    return Sample(
        index=rows.index[keep],
        positions=at,
        frame=None if exog is None else rows.frame,
        exog=built,
        exog_names=names,
        groups=roles.kept("groups", keep),
        weights=roles.kept("weights", keep),
        signals=values[keep],
        notes=tuple(ledger.notes({})),
    )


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
