"""The summary of one fit."""

from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np

from clpmodels.problem.target import SIDES
from clpmodels.report.grid import Grid
from clpmodels.report.notes import MARK, coverage, marked, notes
from clpmodels.report.tables import Report, Table
from clpmodels.report.words import level, numbers, one_line, some

if TYPE_CHECKING:
    from clpmodels.results.inference import InferenceResults

TITLE = "Conditional Linear Program Bounds"
DIGITS = 4


def summary(results: "InferenceResults", alpha: float, method: str) -> Report:
    """The settings, a row for each target, and the notes."""
    bounds = _bounds(results, alpha, method)
    reading = (
        f"{'If the design held, the' if results._refuted else 'The'} {coverage(alpha, method)}"
    )
    if not results._fit.pooled:
        reading += " Pooled bounds use no covariates"
        varies = np.ptp(results._fit.propensity, axis=0).any()
        reading += ", except to adjust for the propensity." if varies else "."
    return Report([_header(results, method), bounds], [reading, *notes(results)])


def _header(results: "InferenceResults", method: str) -> Table:
    fit, description = results._fit, results._description
    formula = fit.structure.outcome.has_arms
    unused = fit.pooled and fit.propensity_kind != "estimated"
    left: dict[str, str | int] = {
        "Design": fit.structure.title,
        "Outcome": description.outcome,
        "Arms": some([str(arm) for arm in description.arms]) if formula else "none",
        "No. Observations": results.nobs,
        "No. Clusters": "none" if fit.data.weights.cluster is None else results.n_groups,
        "No. Covariates": 0 if unused else description.n_covariates,
    }
    if description.weighted:
        left["Weights"] = "sampling"
    right: dict[str, str | int] = {
        "First stage": description.first_stage,
        "Folds x repeats": f"{description.folds} x {description.repeats}"
        if description.folds
        else "none",
        "Signal": description.signal if formula else "given",
        "Propensity": description.propensity if formula else "none",
        "Smoothing": "none" if fit.smoothing is None else str(fit.smoothing),
        "Interval": method,
    }
    divided = [o.divided for o in results._stated.values()]
    if results._joint and any(divided):
        right["Scale"] = "joint (beta)"
    elif all(divided):
        right["Scale"] = "conditional (pi)"

    def cells(entries: dict[str, str | int]) -> list[tuple[str, str]]:
        return [
            (f"{name}:", f"{value:,}" if isinstance(value, int) else one_line(value))
            for name, value in entries.items()
        ]

    rows = tuple((*a, *b) for a, b in zip_longest(cells(left), cells(right), fillvalue=("", "")))
    return Table(Grid(rows, title=TITLE), list((left | right).items()))


def _bounds(results: "InferenceResults", alpha: float, method: str) -> Table:
    estimates = results._estimates
    blocks = {
        "Bounds": results.bounds.to_numpy(),
        "Std. err.": np.where(np.isinf(estimates.values), np.nan, estimates.se),
        f"{level(alpha)} interval": results.conf_int(alpha, method).to_numpy(),
    }
    if not results._fit.pooled:
        blocks["Pooled bounds"] = results.pooled.bounds.to_numpy()
    named = list(zip(estimates.objectives, np.hstack(list(blocks.values())), strict=True))
    columns = [(group, side) for group in blocks for side in SIDES]
    refuted = results._refuted
    grid = Grid(
        rows=tuple((marked(one_line(name), refuted), *numbers(row, DIGITS)) for name, row in named),
        headers=("", *(side for _, side in columns)),
        groups=("", *(group for group, _ in columns)),
    )
    headers = ["target", *(" ".join(column) for column in columns), *["design"] * refuted]
    return Table(grid, [headers, *([str(name), *row, *[MARK] * refuted] for name, row in named)])
