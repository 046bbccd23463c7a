"""Intervals, tests and sensitivity analyses of results."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from clpmodels import options
from clpmodels.exceptions import CLPError
from clpmodels.inference import intervals, specification
from clpmodels.inference.sensitivity import Curve, breakdown_share
from clpmodels.inference.support_function import support_function
from clpmodels.parallel import one_thread
from clpmodels.parallel.progress import track
from clpmodels.problem.design import problem_of
from clpmodels.problem.shares import as_numbers
from clpmodels.problem.target import SIDES
from clpmodels.report.notes import alarms
from clpmodels.results.base import BaseResults
from clpmodels.results.interop import Intervals


class InferenceResults(BaseResults):
    """The methods of `CLPResults` that measure uncertainty."""

    @one_thread()
    def conf_int(
        self, alpha: float = 0.05, method: str = "auto", *, draws: int = 1000
    ) -> pd.DataFrame:
        """Confidence intervals, shaped like `bounds` and kept within the logical ranges.

        Parameters
        ----------
        alpha : float
        method : str
            ``"auto"``
                Stoye's interval for the parameter, guarded against ties between vertices, a noisy
                denominator and a small effective sample. Report this one.
            ``"stoye"``, ``"imbens-manski"``
                The textbook intervals for the parameter. They fall short near a tie, and with few
                clusters, heavy weights or rare events.
            ``"moment-inequality"``
                For the parameter: the best limit from the fit's duals and the pooled vertices.
            ``"set"``, ``"bootstrap"``
                For the whole identified interval.
            ``"uniform"``
                For all the targets at once.
        draws : int
            Bootstrap draws, for ``"bootstrap"`` and ``"uniform"``.
        """
        draws, seed = options.whole_number("draws", draws, 100), self._description.seed
        table = intervals.conf_int(self._solver, self._estimates, alpha, method, draws, seed)
        return Intervals(table, list(self._stated), SIDES)

    @one_thread()
    def spec_test(self) -> specification.SpecTest:
        """Test the design's assumptions. The result has a ``statistic`` and a ``pvalue``."""
        return specification.spec_test(self._solver)

    @one_thread()
    def support_function(
        self, directions: Any, *, targets: Sequence[str] | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The largest value of each of several linear combinations, with a uniform band.

        Parameters
        ----------
        directions : array or DataFrame
            A row for each direction, and a column for each of the design's types. To combine
            targets instead, name them in `targets` or as the columns of a frame.
        targets : sequence of str, optional
        alpha : float

        Returns
        -------
        DataFrame
            ``value``, its ``bse``, and the band's ``lower`` and ``upper`` limits.
        """
        intervals.check_alpha(alpha)
        targets = [targets] if isinstance(targets, str) else targets
        if isinstance(directions, pd.Series):
            directions = directions.to_frame().T
        table, index = np.atleast_2d(as_numbers(directions, "directions")), None
        if isinstance(directions, pd.DataFrame):
            index, names = directions.index, list(directions.columns)
            if set(names) <= set(self._stated) and (targets is None or set(targets) == set(names)):
                targets = names
            elif targets is None and set(names) == set(self._design.columns):
                table = table[:, [names.index(name) for name in self._design.columns]]
        basis = None if targets is None else {name: self._objective(name) for name in targets}
        size = len(self._design.types if basis is None else basis)
        if table.ndim != 2 or table.shape[1] != size or not size:
            raise CLPError(
                f"directions has shape {table.shape}, but needs {size} columns: one for each type "
                "of the design, or for each of the distinct names in targets=."
            )
        found = support_function(self._solver, table, basis, alpha, self._description.seed)
        return pd.DataFrame(found, index, ["value", "bse", "lower", "upper"])

    @one_thread()
    def sensitivity(self, target: str, shares: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The bounds when up to a share of people are of types that the design forbids.

        Parameters
        ----------
        target : str
        shares : array, optional
            Between 0 and 1. The default runs from 0 to 0.1.
        alpha : float

        Returns
        -------
        DataFrame
            A row for each share, with ``lower``, ``upper``, ``ci_lower`` and ``ci_upper``.
            ``attrs["refuted"]`` says whether the data refute the design at a share of zero.
        """
        intervals.check_alpha(alpha)
        grid = np.arange(11) / 100 if shares is None else as_numbers(shares, "shares").ravel()
        if not len(grid) or grid.min() < 0 or grid.max() > 1:
            raise CLPError("shares must lie between 0 and 1. For five per cent give 0.05.")
        curve = self._curve(target)
        steps = ([*curve.bounds(share), *curve.interval(share, alpha)] for share in grid.tolist())
        rows = list(track(steps, len(grid), "Sensitivity", None))
        columns = ["lower", "upper", "ci_lower", "ci_upper"]
        table = pd.DataFrame(rows, pd.Index(grid, name="share"), columns)
        table.attrs["refuted"] = self._refuted
        return table

    @one_thread()
    def breakdown(self, target: str, value: float = 0.0, *, alpha: float | None = None) -> float:
        """The least share of forbidden types at which `value` enters the bounds.

        It is zero if `value` is within them already, and infinite if no share will do.

        Parameters
        ----------
        target : str
        value : float
        alpha : float, optional
            Use the 1 − alpha confidence interval in place of the bounds. The result is then a
            lower confidence limit for the breakdown point: [limit, 1] covers it.
        """
        if as_numbers(value, "value").ndim:
            raise CLPError("value must be one number. Call breakdown() once for each.")
        curve, value = self._curve(target), float(value)
        if alpha is None:
            return breakdown_share(curve.bounds, value)
        intervals.check_alpha(alpha)
        return breakdown_share(partial(curve.interval, alpha=alpha), value)

    @cached_property
    def _violation(self) -> specification.SpecTest | None:
        with one_thread():
            return specification.violation(self._solver)

    @property
    def _refuted(self) -> bool:
        return self._violation is not None and self._violation.pvalue < specification.REFUTED

    def _alarms(self) -> list[str]:
        return alarms(self)

    def _curve(self, target: str) -> Curve:
        self._objective(target)
        return Curve(self._solver, self._estimates.only(target), problem_of(self._design).wider)
