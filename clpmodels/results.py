"""Results: labels on the arrays of a fit, with the work handed to `estimate` and `report`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from clpmodels import options, storage
from clpmodels._typing import Floats
from clpmodels.description import Description
from clpmodels.design import formulas
from clpmodels.design.design import Design, Targets
from clpmodels.design.objective import Objective, Resolved
from clpmodels.design.shares import as_numbers
from clpmodels.design.target import SIDES, Side, Target
from clpmodels.estimate import limits, specification, support
from clpmodels.estimate.ends import Estimates, estimate
from clpmodels.estimate.fit import Fit
from clpmodels.estimate.sensitivity import Curve, breakdown_share
from clpmodels.estimate.solver import Solver
from clpmodels.exceptions import CLPError, listing, warn
from clpmodels.interop import Intervals
from clpmodels.parallel import one_thread
from clpmodels.report.diagnostics import Diagnostics, diagnose
from clpmodels.report.plot_bounds import plot_bounds
from clpmodels.report.plot_diagnostics import plot_diagnostics
from clpmodels.report.plot_sensitivity import plot_sensitivity
from clpmodels.report.plot_set import plot_set
from clpmodels.sample.read import Sample, kept_frame, read_column
from clpmodels.sample.states import ordered_codes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from clpmodels.report.tables import Report

#: `by` refuses a column with more levels than this.
MAX_LEVELS = 100


class CLPResults:
    """Estimated bounds, from `CLP.fit` or `CLPResults.load`.

    Examples
    --------
    >>> from clpmodels import CLP, datasets
    >>> data = datasets.simulate_jobs_first(random_state=0)
    >>> res = CLP.from_formula(
    ...     "state ~ 1", data, treatment="D", design="kline_tartari", groups="id"
    ... ).fit(targets=["0n->1r", "1n->1r"])
    >>> res.bounds.shape, res.nobs, res.n_groups
    ((2, 2), 12500, 2500)
    """

    #: The model and its sample. Both are None for results that were loaded from a file.
    _model: Any
    _sample: Sample | None
    #: The labels of all the kept rows, which `Observed.origin` points into.
    _index: pd.Index
    _design: Design
    _fit: Fit
    _description: Description
    #: The targets as stated, and whether `rescale` has dropped their denominators.
    _stated: dict[str, Objective]
    _joint: bool
    _estimates: Estimates

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise CLPError("Results come from CLP.fit or CLPResults.load.")

    @classmethod
    def _fitted(
        cls,
        model: Any,
        sample: Sample,
        design: Design,
        fit: Fit,
        objectives: dict[str, Objective],
        description: Description,
    ) -> "CLPResults":
        blank = object.__new__(cls)
        blank._model, blank._sample, blank._index, blank._design = (
            model,
            sample,
            sample.index,
            design,
        )
        blank._fit, blank._description, blank._stated, blank._joint = (
            fit,
            description,
            objectives,
            False,
        )
        results = blank._derived()
        if results._refutation:
            warn(results._refutation)
        return results._warned()

    @one_thread()
    def _derived(self, **changes: Any) -> "CLPResults":
        """Results with some parts changed, and the bounds estimated anew."""
        results = object.__new__(CLPResults)
        vars(results).update({name: getattr(self, name, None) for name in _PARTS}, **changes)
        objectives = {n: o.joint() if results._joint else o for n, o in results._stated.items()}
        results._estimates = estimate(results._solver, objectives)
        return results

    def _warned(self) -> "CLPResults":
        for note in self._estimates.notes:
            warn(note)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _PARTS}

    def __repr__(self) -> str:
        return f"<CLPResults: {len(self._stated)} target(s), {self.nobs:,} observations>"

    # ---- Estimates

    @property
    def bounds(self) -> pd.DataFrame:
        """The ``lower`` and ``upper`` end of each target, kept within its logical range."""
        return pd.DataFrame(self._estimates.held(self._estimates.values), list(self._stated), SIDES)

    @property
    def params(self) -> pd.Series:
        """The raw ends, indexed by (target, side)."""
        return pd.Series(self._estimates.values.flatten(), self._ends)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return pd.Series(self._estimates.se.flatten(), self._ends)

    @property
    def tvalues(self) -> pd.Series:
        """Each end over its standard error. Missing where that is zero."""
        return self.params / self.bse.where(self.bse > 0)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for an *end* being zero. For the parameter, use `conf_int`."""
        return 2 * ndtr(-self.tvalues.abs())

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`."""
        return pd.DataFrame(self._estimates.covariance.copy(), self._ends, self._ends)

    @property
    def influence(self) -> pd.DataFrame:
        """The centred influence values: the kept rows × (target, side)."""
        return self._by_row(self._estimates.influence, self._ends)

    @one_thread()
    def duals(self, target: str, side: Side) -> pd.DataFrame:
        """Each kept row's dual ν, with a column for each of the design's rows.

        A'ν ≥ q for ``"upper"`` and A'ν ≤ q for ``"lower"``, so that ν'B averages to that end of
        q'β. For a ratio, q is the numerator; if the denominator r is not identified, it is q − t r
        at the estimated end t. Repeated splits are averaged.
        """
        if side not in SIDES:
            raise CLPError(f"side={side!r} is unknown. Use 'lower' or 'upper'.")
        objective = self._objective(target)
        sign, q, _ = objective.oriented(side)
        value = self.params[target, side]
        if np.isinf(value):
            raise CLPError(f"The {side} end of {target!r} is infinite, so it has no duals.")
        if objective.per is not None:
            q = q - sign * value * objective.per
        duals = [self._solver.duals(q, index) for index in range(len(self._fit.splits))]
        return self._by_row(sign * np.mean(duals, axis=0) + 0.0, pd.Index(self._design.rows))

    @property
    def nobs(self) -> int:
        """The number of kept rows, or of people if the rows are counts."""
        return round(self._fit.data.people.sum())

    @property
    def n_groups(self) -> int:
        """The number of clusters. Without `groups`, each observation is one."""
        return round(self._fit.data.weights.people.sum())

    @property
    def model(self) -> Any:
        """The `CLP` that was fitted. Loaded results have only its ``endog_names``."""
        model = self._model or SimpleNamespace(endog_names=self._description.outcome)
        # statsmodels' summary_col reads the names of the estimates from the model.
        model.data = SimpleNamespace(param_names=[" ".join(end) for end in self._ends])
        return model

    # ---- Other results from the same fit

    @cached_property
    def pooled(self) -> "CLPResults":
        """The results with no covariates in the program, on the same rows.

        A propensity that varies is still adjusted for.
        """
        if self._fit.pooled:
            return self
        description = replace(self._description, first_stage="none", chosen=())
        if self._fit.propensity_kind != "estimated":
            description = replace(description, folds=0, repeats=1, signal="aipw", fit_notes=())
        return self._derived(_fit=self._fit.pool(), _description=description)

    def rescale(self, scale: str) -> "CLPResults":
        """Results for joint shares (``"beta"``), or for shares of the source (``"pi"``).

        ``"beta"`` drops every target's denominator, and ``"pi"`` restores it.
        """
        if scale not in ("beta", "pi"):
            raise CLPError(f"scale={scale!r} is unknown. Use 'beta' or 'pi'.")
        if scale == "pi" and all(o.per is None and o.source is None for o in self._stated.values()):
            raise CLPError(
                "No target has a source to divide by. State one with Target(q, per=...)."
            )
        return self if self._joint == (scale == "beta") else self._derived(_joint=scale == "beta")

    def evaluate(self, targets: Targets) -> "CLPResults":
        """Results for other targets, given as in `CLP.fit`, with no new first stage.

        Targets that are asked for by name stay on the scale of these results.
        """
        data = None if self._sample is None else partial(kept_frame, self._sample)
        fitted = {n: Resolved(o, self._fit.structure.types) for n, o in self._stated.items()}
        design = self._design if targets is None else self._design._offering(fitted)
        asked = targets.values() if isinstance(targets, Mapping) else targets
        items = asked if isinstance(asked, Iterable) else [asked]
        by_name = not any(isinstance(item, Target) for item in items)
        objectives = design._objectives(targets, data)
        return self._derived(_stated=objectives, _joint=self._joint and by_name)._warned()

    def by(self, column: Any) -> dict[Any, "CLPResults"]:
        """Results within each level of a baseline column, from the same duals.

        Parameters
        ----------
        column : str, Series or array
            It must be fixed before treatment. It need not be among the covariates.
        """
        sample, fit = self._sample, self._fit
        if sample is None:
            raise CLPError(
                "by() needs the data, which a saved file does not hold. Call it before saving, and "
                "save the results of each group."
            )
        values = read_column(sample, column)
        name = repr(column) if isinstance(column, str) else "The column"
        selection = None if sample.selection is None else pd.Series(sample.selection, dtype=float)
        roles = (sample.outcome, sample.treatment, sample.instrument, selection)
        if any(role is not None and role.equals(values.where(role.notna())) for role in roles):
            raise CLPError(
                f"{name} is the outcome, treatment, instrument or selection. Use a baseline column."
            )
        codes, levels = ordered_codes(values)
        if len(levels) > MAX_LEVELS:
            raise CLPError(f"{name} has {len(levels):,} levels. Cut it into bands with pandas.cut.")
        if codes.min() < 0:
            warn(f"{name} is missing in {np.sum(codes < 0):,} row(s), which are in no group.")
        groups = {}
        for code, level in enumerate(levels):
            rows = np.flatnonzero(codes[fit.data.origin] == code)
            if len(rows):
                remedy = f"This is where {name} is {level!r}: merge that level with another."
                fit.data.take(rows).require_clusters(list(self._description.arms), 2, remedy)
                notes = (f"Subgroup: {name} is {level!r}.", *self._description.notes)
                description = replace(self._description, notes=notes)
                groups[level] = self._derived(
                    _fit=self._solver.subgroup(rows), _description=description
                )._warned()
        return groups

    # ---- Inference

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
                Stoye's interval for the parameter, guarded against ties between vertices and
                against a noisy denominator. Report this one.
            ``"stoye"``, ``"imbens-manski"``
                The textbook intervals for the parameter. They fall short near a tie.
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
        table = limits.conf_int(self._solver, self._estimates, alpha, method, draws, seed)
        return Intervals(table, list(self._stated), SIDES)

    @one_thread()
    def spec_test(self) -> specification.SpecTest:
        """Test the design's assumptions. The result has a ``statistic`` and a ``pvalue``."""
        return specification.spec_test(self._fit)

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
        limits.check_alpha(alpha)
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
        found = support.support_function(self._solver, table, basis, alpha, self._description.seed)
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
        """
        limits.check_alpha(alpha)
        grid = np.arange(11) / 100 if shares is None else as_numbers(shares, "shares").ravel()
        if not len(grid) or grid.min() < 0 or grid.max() > 1:
            raise CLPError("shares must lie between 0 and 1. For five per cent give 0.05.")
        curve = self._curve(target)
        rows = [[*curve.bounds(share), *curve.interval(share, alpha)] for share in grid.tolist()]
        columns = ["lower", "upper", "ci_lower", "ci_upper"]
        return pd.DataFrame(rows, pd.Index(grid, name="share"), columns)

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
        limits.check_alpha(alpha)
        return breakdown_share(partial(curve.interval, alpha=alpha), value)

    # ---- Files

    def save(self, path: storage.FilePath) -> None:
        """Write the results to a versioned file that holds no pickle. Read it with `load`.

        An existing file is replaced only once the new one is complete.

        Warnings
        --------
        The file holds each row's index label, arm, state or outcome, weight, cluster and
        predictions, though not its covariates. If the data are restricted, so is the file.
        """
        saved = storage.Saved(
            self._index,
            self._design,
            self._fit,
            self._description,
            self._stated,
            self._joint,
            self._estimates,
        )
        storage.save(path, saved)

    @classmethod
    def load(cls, path: storage.FilePath) -> "CLPResults":
        """Results from a file that `save` wrote. Nothing in the file is run as code.

        All estimates, intervals, tests, tables and plots work as before. What needs the data
        frame does not: `by`, and a `Target.varying` that was not among the saved targets.
        """
        results = object.__new__(cls)
        parts = {f"_{name}": part for name, part in vars(storage.load(path)).items()}
        vars(results).update(parts, _model=None, _sample=None)
        return results

    # ---- Tables and plots

    def summary(self, alpha: float = 0.05, method: str = "auto") -> "Report":
        """The bounds, their standard errors and interval, the pooled bounds, and notes.

        Parameters
        ----------
        alpha, method
            As in `conf_int`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_text``, ``as_html``, ``as_csv`` or ``as_latex``. The LaTeX
            needs the booktabs package.

        Examples
        --------
        >>> from clpmodels import CLP, datasets
        >>> data = datasets.simulate_jobs_first(random_state=0)
        >>> res = CLP.from_formula(
        ...     "state ~ earn1", data, treatment="D", design="kline_tartari", groups="id"
        ... ).fit("logit", targets=["1n->1r"])
        >>> "Pooled bounds" in res.summary(alpha=0.1).as_text()
        True
        """
        # Importing statsmodels is slow, and brings in optional packages.
        from clpmodels.report.summary import summary

        return summary(self, alpha, method)

    @one_thread()
    def diagnostics(self) -> Diagnostics:
        """The first stage's fit, overlap, rows outside the cone, and the vertices' margins and use.

        Print the result. Its ``messages`` say when covariates do not help, when ties are common
        and when the design looks refuted, and its tables are DataFrames.

        Examples
        --------
        >>> from clpmodels import CLP, datasets
        >>> data = datasets.simulate_jobs_first(random_state=0)
        >>> res = CLP.from_formula(
        ...     "state ~ earn1", data, treatment="D", design="kline_tartari", groups="id"
        ... ).fit("logit", targets=["0n->1r", "1n->1r"])
        >>> list(res.diagnostics().vertices.columns)
        ['target', 'side', 'formula', 'share']
        """
        return diagnose(self)

    def plot(
        self, alpha: float = 0.05, method: str = "auto", *, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw each target's bounds and interval, beside the pooled bounds.

        An infinite end is an arrow. To draw only some of the targets, call `evaluate` first.

        Parameters
        ----------
        alpha, method
            As in `conf_int`.
        ax : matplotlib Axes, optional

        Examples
        --------
        >>> from clpmodels import CLP, datasets
        >>> data = datasets.simulate_jobs_first(random_state=0)
        >>> res = CLP.from_formula(
        ...     "state ~ earn1", data, treatment="D", design="kline_tartari", groups="id"
        ... ).fit("logit", targets=["0n->1r", "1n->1r"])
        >>> [label.get_text() for label in res.plot().axes[0].get_yticklabels()]
        ['0n->1r', '1n->1r']
        """
        return plot_bounds(self, alpha, method, ax)

    def plot_set(
        self, a: str, b: str, *, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw the joint identified set of two targets, its confidence region and the pooled set.

        Each is an intersection of half-planes from `support_function`, within the targets'
        logical ranges. Every direction has its own noise, so the estimated set may fall short of
        `bounds`, or be empty. The confidence region covers the whole set.

        Parameters
        ----------
        a, b : str
            The targets on the horizontal and the vertical axis.
        alpha : float
        ax : matplotlib Axes, optional

        Examples
        --------
        >>> from clpmodels import CLP, datasets
        >>> data = datasets.simulate_jobs_first(random_state=0)
        >>> res = CLP.from_formula(
        ...     "state ~ earn1", data, treatment="D", design="kline_tartari", groups="id"
        ... ).fit("logit", targets=["0n->1r", "1n->1r"])
        >>> res.plot_set("0n->1r", "1n->1r").axes[0].get_xlabel()
        '0n->1r'
        """
        return plot_set(self, a, b, alpha, ax)

    def plot_sensitivity(
        self, target: str, shares: Any = None, *, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw a target's bounds and interval against the share of forbidden types.

        Parameters
        ----------
        target, shares, alpha
            As in `sensitivity`.
        ax : matplotlib Axes, optional

        Examples
        --------
        >>> from clpmodels import CLP, datasets
        >>> data = datasets.simulate_jobs_first(random_state=0)
        >>> res = CLP.from_formula(
        ...     "state ~ earn1", data, treatment="D", design="kline_tartari", groups="id"
        ... ).fit("logit", targets=["0n->1r", "1n->1r"])
        >>> res.plot_sensitivity("1n->1r", [0, 0.01, 0.02]).axes[0].get_ylabel()
        '1n->1r'
        """
        return plot_sensitivity(self.sensitivity(target, shares, alpha=alpha), target, alpha, ax)

    def plot_diagnostics(self) -> "Figure":
        """Draw four panels from `diagnostics`: calibration, fit, overlap and near ties.

        Examples
        --------
        >>> from clpmodels import CLP, datasets
        >>> data = datasets.simulate_jobs_first(random_state=0)
        >>> res = CLP.from_formula(
        ...     "state ~ earn1", data, treatment="D", design="kline_tartari", groups="id"
        ... ).fit("logit", targets=["0n->1r", "1n->1r"])
        >>> len(res.plot_diagnostics().axes)
        4
        """
        return plot_diagnostics(self.diagnostics())

    # ---- Shared pieces

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self._fit)

    @cached_property
    def _ends(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_product([list(self._stated), SIDES], names=["target", "side"])

    @cached_property
    def _refutation(self) -> str | None:
        """A sentence that names an inequality which the overall shares break, if they do."""
        fit = self._fit
        shares = fit.shares if fit.propensity_kind == "estimated" else fit.raw_shares
        if fit.structure.kind == "signals":
            # Noise alone takes signals off the span of A. spec_test() judges that distance.
            shares = fit.structure.A @ np.linalg.lstsq(fit.structure.A, shares)[0]
        return formulas.refutation(fit.structure, shares)

    def _objective(self, target: str) -> Objective:
        if not isinstance(target, str) or target not in self._stated:
            raise CLPError(
                f"These results have no target {target!r}. Choose from "
                f"{listing(self._stated, 40)}, or add it with evaluate()."
            )
        return self._estimates.objectives[target]

    def _curve(self, target: str) -> Curve:
        self._objective(target)
        return Curve(self._solver, self._estimates.only(target), self._design._wider)

    def _by_row(self, values: Floats, columns: pd.Index) -> pd.DataFrame:
        """A frame on the kept rows. The pieces of a row of counts are averaged."""
        data = self._fit.data
        rows, starts = np.unique(data.origin, return_index=True)
        if len(rows) < len(values):
            sums = np.add.reduceat(values * data.people[:, None], starts)
            values = sums / np.add.reduceat(data.people, starts)[:, None]
        return pd.DataFrame(values, self._index[rows], columns, copy=True)


_PARTS = tuple(CLPResults.__annotations__)
