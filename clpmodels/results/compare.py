"""`compare`: its columns, checked and read into frames."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from clpmodels.exceptions import CLPError, listing
from clpmodels.inference.intervals import check_alpha
from clpmodels.problem.target import SIDES
from clpmodels.report.phrases import WITH_LIMITS
from clpmodels.results.results import CLPResults, record_of

if TYPE_CHECKING:
    from clpmodels.report.comparison import Comparison

MAX_DIGITS = 12


def compare(
    results: Mapping[str, "CLPResults | pd.DataFrame | pd.Series"],
    *,
    alpha: float = 0.05,
    method: str = "auto",
    targets: Sequence[str] | str | None = None,
    digits: int = 3,
) -> "Comparison":
    """Set bounds side by side, each with its confidence interval beneath.

    A point prints as one number. The last rows give each fit's number of observations and, under
    monotone selection, the share that is trimmed.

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
        Print it, or use ``as_text``, ``as_html``, ``as_csv`` or ``as_latex``. Its ``plot()`` draws
        the columns side by side.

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
    1n->1r        [0.382, 0.987]  [0..., 1.000]
                                  (0..., 1.000)
    -----...
    Observations                          12,500
    =====...
    """
    # Importing statsmodels is slow, and brings in optional packages.
    from clpmodels.report.comparison import Comparison

    if not isinstance(results, Mapping) or not results:
        raise CLPError('compare needs a dict of at least one fit, such as {"Lasso": results}.')
    whole = isinstance(digits, int | np.integer) and not isinstance(digits, bool)
    if not (whole and 0 <= digits <= MAX_DIGITS):
        raise CLPError(f"digits={digits!r} is not a whole number from 0 to {MAX_DIGITS}.")
    check_alpha(alpha)
    frames = {name: _frame(name, entry, alpha, method) for name, entry in results.items()}
    names = _targets(list(frames.values()), targets)
    fits = {name: record_of(r) for name, r in results.items() if isinstance(r, CLPResults)}
    return Comparison(frames, fits, names, alpha, method, digits)


def _frame(name: str, entry: Any, alpha: float, method: str) -> pd.DataFrame:
    """A row for each target: a point, or two bounds, or those and the interval's two limits."""
    if isinstance(entry, CLPResults):
        table = np.hstack([entry.bounds.to_numpy(), entry.conf_int(alpha, method).to_numpy()])
        return pd.DataFrame(table, entry.bounds.index, WITH_LIMITS)
    if isinstance(entry, pd.Series):
        frame = entry.to_frame("value")
    elif isinstance(entry, pd.DataFrame) and set(SIDES) <= set(entry.columns):
        frame = entry[list(WITH_LIMITS if set(WITH_LIMITS) <= set(entry.columns) else SIDES)]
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
