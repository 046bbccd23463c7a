"""The user's own signals, and the arrays that go with them, as a sample."""

from typing import Any

import numpy as np
import pandas as pd

from clpmodels.exceptions import CLPError, recorded
from clpmodels.sample import columns, covariates, matrix, suspects
from clpmodels.sample.align import Rows, to_table
from clpmodels.sample.expressions import Value
from clpmodels.sample.read import Sample
from clpmodels.sample.roles import Roles


def read_signals(
    signals: Any, exog: Any = None, *, groups: Any = None, weights: Any = None
) -> Sample:
    """Read the user's own signals. The arguments are `CLP.from_signals`'s."""
    table = _labelled(signals=signals, exog=exog, groups=groups, weights=weights)
    rows = Rows.of(table[[]])
    if exog is not None:
        rows = Rows(rows.table(exog, "exog").set_axis(table.index), rows.positions)
    stored = {str(name): column for name, column in rows.frame.items()}
    if len(stored) < rows.frame.shape[1]:
        raise CLPError("exog has columns with the same name. Rename or drop all but one.")
    with recorded() as warned:
        roles = Roles(rows).read(groups=groups, weights=weights)
        ledger, values = roles.ledger("raise"), np.empty(table.shape)
        for j, (name, column) in enumerate(table.items()):
            # Signals are computed, so a float32 one has no decimal to restore.
            column = column.astype(float) if column.dtype == np.float32 else column
            values[:, j] = columns.to_numbers(column, f"Column {j + 1} of signals")
            ledger.drop(f"signal {name}", "signal", np.isnan(values[:, j]))
        read = {
            name: c if columns.is_plain(c) else columns.normalise(c, f"exog {name!r}")
            for name, c in stored.items()
        }
        for name, column in read.items():
            plain = columns.plain_values(column) if columns.is_plain(column) else column
            ledger.drop(name, "covariate", np.asarray(pd.isna(plain)))
        ledger.check("Fill them, or drop these rows from all the arguments.")

        keep, at = ledger.keep, np.flatnonzero(ledger.keep)
        ready, none = {}, np.zeros(len(at), dtype=bool)
        for name, column in read.items():
            is_factor = columns.is_categorical(stored[name])
            if columns.is_plain(column) and not is_factor:
                ready[name] = covariates.from_plain(plain := columns.plain_values(column), at, name)
                suspects.check_codes(pd.Series(plain[at]), f"exog {name!r}")
            else:
                value = Value(column.take(at), none, none)
                ready[name] = covariates.from_value(value, name, is_factor)
        roles.check_weights(keep)
    return Sample(
        rows.index[keep],
        at,
        None if exog is None else rows.frame,
        *matrix.build([(name,) for name in ready], ready, len(at)),
        groups=roles.kept("groups", keep),
        weights=roles.kept("weights", keep),
        signals=values[keep],
        notes=(*ledger.notes({}), *warned),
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
