"""The summary of one fit."""

from itertools import zip_longest

import numpy as np

from clpmodels.problem.target import SIDES
from clpmodels.record import Record
from clpmodels.report.assumptions import assumptions
from clpmodels.report.grid import Grid
from clpmodels.report.limits import reading
from clpmodels.report.notes import MARK, marked, notes
from clpmodels.report.phrases import numerators_only
from clpmodels.report.tables import Report, Table
from clpmodels.report.targets import labels
from clpmodels.words import level, numbers, one_line, some

TITLE = "Conditional Linear Program Bounds"
DIGITS = 4


def summary(record: Record, alpha: float, method: str) -> Report:
    """The settings, a row for each target, and the notes."""
    bounds = _bounds(record, alpha, method)
    said = [assumptions(record), " ".join(reading(record, alpha, method)), *notes(record)]
    return Report([_header(record, method), bounds], said)


def _header(record: Record, method: str) -> Table:
    fit, description = record.fit, record.description
    from_data = fit.structure.outcome.has_arms
    armed = fit.structure.n_arms > 1
    unused = fit.pooled and fit.propensity_kind != "estimated"
    left: dict[str, str | int] = {
        "Design": fit.structure.title,
        "Outcome": description.outcome,
        "Arms": some([str(arm) for arm in description.arms]) if armed else "none",
        "No. Observations": record.nobs,
        "No. Clusters": record.n_groups if fit.data.weights.clustered else "none",
        "No. Covariates": 0 if unused else description.n_covariates,
        "Version": description.version,
    }
    if description.weighted:
        left["Weights"] = "sampling"
    right: dict[str, str | int] = {
        "First stage": description.first_stage,
        "Folds x repeats": f"{description.folds} x {description.repeats}"
        if description.folds
        else "none",
        "Signal": description.signal if armed else "observed" if from_data else "given",
        "Propensity": description.propensity if armed else "none",
        "Smoothing": "none" if fit.smoothing is None else str(fit.smoothing),
        "Interval": method,
        "Seed": str(description.seed),
    }
    if numerators_only(record):
        right["Scale"] = "joint (beta)"
    elif all(objective.divided for objective in record.stated.values()):
        right["Scale"] = "conditional (pi)"

    def cells(entries: dict[str, str | int]) -> list[tuple[str, str]]:
        return [
            (f"{name}:", f"{value:,}" if isinstance(value, int) else one_line(value))
            for name, value in entries.items()
        ]

    rows = tuple((*a, *b) for a, b in zip_longest(cells(left), cells(right), fillvalue=("", "")))
    return Table(Grid(rows, title=TITLE), list((left | right).items()))


def _bounds(record: Record, alpha: float, method: str) -> Table:
    estimates = record.estimates
    blocks = {
        "Bounds": record.estimates.bounds,
        "Std. err.": np.where(np.isinf(estimates.values), np.nan, estimates.se),
        f"{level(alpha)} interval": record.conf_int(alpha, method),
    }
    if not record.fit.pooled:
        blocks["Pooled bounds"] = record.pooled.estimates.bounds
    named = list(zip(estimates.objectives, np.hstack(list(blocks.values())), strict=True))
    columns = [(group, side) for group in blocks for side in SIDES]
    refuted, shown = record.refuted, labels(record)
    grid = Grid(
        rows=tuple(
            (marked(one_line(shown[name]), refuted), *numbers(row, DIGITS)) for name, row in named
        ),
        headers=("", *(side for _, side in columns)),
        groups=("", *(group for group, _ in columns)),
    )
    headers = ["target", *(" ".join(column) for column in columns), *["design"] * refuted]
    return Table(grid, [headers, *([str(name), *row, *[MARK] * refuted] for name, row in named)])
