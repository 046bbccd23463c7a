"""The records of the levels of a baseline column."""

from dataclasses import replace
from typing import Any

import numpy as np

from clpmodels.crossfit.balance import group_doubt
from clpmodels.exceptions import CLPError, warn
from clpmodels.heterogeneity import terms
from clpmodels.record import Record
from clpmodels.sample.baseline import read_baseline
from clpmodels.sample.read import Sample
from clpmodels.sample.states import ordered_codes

#: `by` refuses a column with more levels than this.
MAX_LEVELS = 100


def subgroups(record: Record, sample: Sample, column: Any) -> dict[Any, Record]:
    values = read_baseline(sample, column)
    name = repr(column) if isinstance(column, str) else "The column"
    codes, levels = ordered_codes(values)
    if len(levels) > MAX_LEVELS:
        raise CLPError(f"{name} has {len(levels):,} levels. Cut it into bands with pandas.cut.")
    if codes.min() < 0:
        warn(f"{name} is missing in {np.sum(codes < 0):,} row(s), which are in no group.")
    fit = record.fit
    doubts = [terms.RESTRICTED] * bool(fit.structure.senses)
    codes = codes[fit.data.origin]
    randomized = fit.structure.outcome.randomized
    # Without a first stage to keep, a group of an observational study gets its own propensity.
    kept = not fit.in_cells and (fit.needs_adjusting or not fit.pooled)
    novel = not (isinstance(column, str) and column in sample.inputs)
    checked = terms.needs_balance(fit) and (randomized or (kept and novel))
    if checked and (doubt := group_doubt(codes, name, fit.data, fit.propensity)):
        doubts.append(doubt if randomized else terms.imbalance(fit, name, "bounds"))
        warn(doubts[-1])
    groups = {}
    for code, level in enumerate(levels):
        rows = np.flatnonzero(codes == code)
        if len(rows):
            remedy = f"This is where {name} is {level!r}: merge that level with another."
            fit.data.take(rows).require_clusters(list(record.description.arms), 2, remedy)
            notes = (f"Subgroup: {name} is {level!r}.", *doubts, *record.description.notes)
            description = replace(record.description, notes=notes)
            groups[level] = record.changed(
                fit=record.solver.subgroup(rows), description=description
            )
    return groups
