"""Several sets of bounds, side by side."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from clpmodels.exceptions import CLPError, listing
from clpmodels.inference.intervals import check_alpha
from clpmodels.problem.target import SIDES
from clpmodels.record import Record
from clpmodels.report.grid import Grid
from clpmodels.report.limits import coverage
from clpmodels.report.notes import MARK, alarms, crossing_notes, marked
from clpmodels.report.targets import labels
from clpmodels.results.results import CLPResults, record_of
from clpmodels.words import level, numbers, one_line, some

if TYPE_CHECKING:
    from clpmodels.report.tables import Report

MAX_DIGITS = 12
_LIMITS = ("ci_lower", "ci_upper")


def compare(
    results: Mapping[str, "CLPResults | pd.DataFrame | pd.Series"],
    *,
    alpha: float = 0.05,
    method: str = "auto",
    targets: Sequence[str] | str | None = None,
    digits: int = 3,
) -> "Report":
    """Set bounds side by side, each with its confidence interval beneath.

    Parameters
    ----------
    results : dict
        From a column's name to `CLPResults`; to a DataFrame with a row for each target and the
        columns ``lower`` and ``upper``, such as published bounds; or to a Series of points, such
        as true values. A DataFrame may give its own intervals in ``ci_lower`` and ``ci_upper``.
    alpha, method
        As in `CLPResults.conf_int`.
    targets : list of str, optional
        The rows, in order. The default is every target of any column. A column is blank where it
        lacks the target.
    digits : int
        The decimals to show. CSV is not rounded.

    Returns
    -------
    Summary
        Print it, or use ``as_text``, ``as_html``, ``as_csv`` or ``as_latex``.

    Examples
    --------
    >>> from clpmodels import CLP, compare, datasets, designs
    >>> published = designs.kline_tartari().bounds(datasets.kline_tartari_shares())
    >>> data = datasets.simulate_jobs_first(random_state=0)
    >>> res = CLP.from_formula(
    ...     "state ~ 1", data, treatment="D", design="kline_tartari", groups="id"
    ... ).fit()
    >>> print(compare({"Published": published, "Simulated": res}, targets=["1n->1r"]))
    =====...
                 Published       Simulated
    -----...
    1n->1r  [0.382, 0.987]  [0..., 1.000]
                            (0..., 1.000)
    =====...
    """
    # Importing statsmodels is slow, and brings in optional packages.
    from clpmodels.report.tables import Report, Table

    if not isinstance(results, Mapping) or not results:
        raise CLPError('compare needs a dict of at least one fit, such as {"Lasso": results}.')
    whole = isinstance(digits, int | np.integer) and not isinstance(digits, bool)
    if not (whole and 0 <= digits <= MAX_DIGITS):
        raise CLPError(f"digits={digits!r} is not a whole number from 0 to {MAX_DIGITS}.")
    check_alpha(alpha)
    frames = {name: _frame(name, entry, alpha, method) for name, entry in results.items()}
    names = _targets(list(frames.values()), targets)
    columns = [frame.reindex(names).to_numpy() for frame in frames.values()]
    intervals = any(column.shape[1] == 4 for column in columns)

    fits = {name: record_of(r) for name, r in results.items() if isinstance(r, CLPResults)}
    shown, differing = _labels(fits, names)
    rows = []
    for i, target in enumerate(names):
        above, below = zip(*(_cells(column[i], digits) for column in columns), strict=True)
        rows += [(one_line(shown[target]), *above), ("", *below)][: 1 + intervals]
    refuted = [name for name, record in fits.items() if record.refuted]
    titles = (marked(one_line(name), name in refuted) for name in frames)
    grid = Grid(tuple(rows), ("", *titles), together=1 + intervals)
    headers = [f"{name} {column}" for name, frame in frames.items() for column in frame]
    body = (
        [str(target), *row, *(MARK * (target in frames[name].index) for name in refuted)]
        for target, row in zip(names, np.hstack(columns), strict=True)
    )
    table = Table(grid, [["target", *headers, *(f"{name} design" for name in refuted)], *body])
    return Report([table], [*_notes(fits, frames, names, alpha, method), *differing])


def _labels(fits: dict[str, Record], names: list[str]) -> tuple[dict[str, str], list[str]]:
    """The label of each row, and notes for the rows whose arm differs between the columns."""
    own = {column: labels(record) for column, record in fits.items()}
    shown, notes = {}, []
    for name in names:
        said = {column: each[name] for column, each in own.items() if name in each}
        agreed = set(said.values())
        shown[name] = min(agreed) if len(agreed) == 1 else str(name)
        if len(agreed) > 1:
            listed = "; ".join(f"{label!r} in {column}" for column, label in said.items())
            notes.append(f"The columns label the arm of {name!r} differently: {listed}.")
    return shown, notes


def _frame(name: str, entry: Any, alpha: float, method: str) -> pd.DataFrame:
    """A row for each target: a point, or two bounds, or those and the interval's two limits."""
    if isinstance(entry, CLPResults):
        table = np.hstack([entry.bounds.to_numpy(), entry.conf_int(alpha, method).to_numpy()])
        return pd.DataFrame(table, entry.bounds.index, [*SIDES, *_LIMITS])
    if isinstance(entry, pd.Series):
        frame = entry.to_frame("value")
    elif isinstance(entry, pd.DataFrame) and set(SIDES) <= set(entry.columns):
        frame = entry[[*SIDES, *(_LIMITS if set(_LIMITS) <= set(entry.columns) else ())]]
    else:
        raise CLPError(
            f"{name!r} is neither the results of a fit, nor a DataFrame with the columns 'lower' "
            "and 'upper', nor a Series. For a model, call fit() first."
        )
    if frame.index.has_duplicates or frame.columns.has_duplicates or frame.empty:
        raise CLPError(f"{name!r} is empty, or repeats a label. Give one row for each target.")
    try:
        values = frame.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise CLPError(f"{name!r} holds values that are not numbers. Convert them.") from error
    return pd.DataFrame(values, frame.index.to_flat_index(), frame.columns)


def _targets(frames: list[pd.DataFrame], targets: Sequence[str] | str | None) -> list[str]:
    known = list(dict.fromkeys(name for frame in frames for name in frame.index))
    if targets is None:
        return known
    wanted = [targets] if isinstance(targets, str) else list(dict.fromkeys(targets))
    unknown = [name for name in wanted if name not in known]
    if unknown or not wanted:
        what = f"No column has the target {unknown[0]!r}" if unknown else "targets is empty"
        raise CLPError(f"{what}. Choose from {listing(known, 40)}.")
    return wanted


def _cells(values: np.ndarray, digits: int) -> tuple[str, str]:
    """The bounds or the point, and the interval."""
    texts = numbers(values, digits)
    if len(texts) == 1:
        return texts[0], ""
    bounds, limits = texts[:2], texts[2:]
    return f"[{', '.join(bounds)}]" * any(bounds), f"({', '.join(limits)})" * any(limits)


def _notes(
    fits: dict[str, Record],
    frames: dict[str, pd.DataFrame],
    shown: list[str],
    alpha: float,
    method: str,
) -> list[str]:
    given = [repr(name) for name in frames if name not in fits and frames[name].shape[1] == 4]
    notes = []
    if fits:
        notes.append(f"Bounds are in brackets. In parentheses, {coverage(alpha, method)}")
    if given:
        notes.append(f"Intervals are as given for {some(given)}, and need not be {level(alpha)}.")
    joint = [
        repr(name)
        for name, fit in fits.items()
        if fit.joint and any(o.divided for o in fit.stated.values())
    ]
    if joint:
        notes.append(f"On the joint scale (beta), with no denominators: {some(joint)}.")
    for name, fit in fits.items():
        own = (*alarms(fit), *fit.description.fit_notes, *crossing_notes(fit, shown))
        notes += [f"{name}: {note}" for note in own]
    return notes
