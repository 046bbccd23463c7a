"""Labels on the estimates of a fit, and the other results that follow from the same fit."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.description import Description
from clpmodels.estimate.ends import Estimates, estimate
from clpmodels.estimate.solver import Solver
from clpmodels.exceptions import CLPError, listing, warn
from clpmodels.parallel import one_thread
from clpmodels.problem.design import Design, problem_of
from clpmodels.problem.objective import Objective, Resolved
from clpmodels.problem.target import SIDES, Side, Target, Targets
from clpmodels.sample.read import Sample, kept_frame, read_column
from clpmodels.sample.states import ordered_codes

#: `by` refuses a column with more levels than this.
MAX_LEVELS = 100


class BaseResults:
    """The state of `CLPResults`, and its estimates."""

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
        progress: bool | None,
    ) -> Self:
        results = object.__new__(cls)._derived(
            progress,
            _model=model,
            _sample=sample,
            _index=sample.index,
            _design=design,
            _fit=fit,
            _description=description,
            _stated=objectives,
            _joint=False,
        )
        for alarm in results._alarms():
            warn(alarm)
        return results._warned()

    @one_thread()
    def _derived(self, progress: bool | None = None, **changes: Any) -> Self:
        """Results with some parts changed, and the bounds estimated anew."""
        results = object.__new__(type(self))
        vars(results).update({name: getattr(self, name, None) for name in _PARTS}, **changes)
        objectives = {n: o.joint() if results._joint else o for n, o in results._stated.items()}
        results._estimates = estimate(results._solver, objectives, progress)
        return results

    def _alarms(self) -> list[str]:
        """What a new fit warns of."""
        return []

    def _warned(self) -> Self:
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
        return pd.DataFrame(self._estimates.bounds, list(self._stated), SIDES)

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
        value = self.params[target, side]
        if np.isinf(value):
            raise CLPError(f"The {side} end of {target!r} is infinite, so it has no duals.")
        sign, q = objective.linearised(side, value)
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
    def pooled(self) -> Self:
        """The results with no covariates in the program, on the same rows.

        A propensity that varies is still adjusted for.
        """
        if self._fit.pooled:
            return self
        description = replace(self._description, first_stage="none", chosen=())
        if self._fit.propensity_kind != "estimated":
            description = replace(description, folds=0, repeats=1, signal="aipw", fit_notes=())
        return self._derived(_fit=self._fit.pool(), _description=description)

    def rescale(self, scale: str) -> Self:
        """Results for joint shares (``"beta"``), or for shares of the source (``"pi"``).

        ``"beta"`` drops every target's denominator, and ``"pi"`` restores it.
        """
        if scale not in ("beta", "pi"):
            raise CLPError(f"scale={scale!r} is unknown. Use 'beta' or 'pi'.")
        if scale == "pi" and not any(o.divided for o in self._stated.values()):
            raise CLPError(
                "No target has a source to divide by. State one with Target(q, per=...)."
            )
        return self if self._joint == (scale == "beta") else self._derived(_joint=scale == "beta")

    def evaluate(self, targets: Targets) -> Self:
        """Results for other targets, given as in `CLP.fit`, with no new first stage.

        Targets that are asked for by name stay on the scale of these results.
        """
        data = None if self._sample is None else partial(kept_frame, self._sample)
        fitted = {n: Resolved(o, self._fit.structure.types) for n, o in self._stated.items()}
        problem = problem_of(self._design)
        asked = targets.values() if isinstance(targets, Mapping) else targets
        items = asked if isinstance(asked, Iterable) else [asked]
        by_name = not any(isinstance(item, Target) for item in items)
        objectives = problem.objectives(problem.named(targets, fitted), data)
        return self._derived(_stated=objectives, _joint=self._joint and by_name)._warned()

    def by(self, column: Any) -> dict[Any, Self]:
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

    # ---- Shared pieces

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self._fit)

    @cached_property
    def _ends(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_product([list(self._stated), SIDES], names=["target", "side"])

    def _objective(self, target: str) -> Objective:
        if not isinstance(target, str) or target not in self._stated:
            raise CLPError(
                f"These results have no target {target!r}. Choose from "
                f"{listing(self._stated, 40)}, or add it with evaluate()."
            )
        return self._estimates.objectives[target]

    def _by_row(self, values: Floats, columns: pd.Index) -> pd.DataFrame:
        """A frame on the kept rows. The pieces of a row of counts are averaged."""
        data = self._fit.data
        rows, starts = np.unique(data.origin, return_index=True)
        if len(rows) < len(values):
            sums = np.add.reduceat(values * data.people[:, None], starts)
            values = sums / np.add.reduceat(data.people, starts)[:, None]
        return pd.DataFrame(values, self._index[rows], columns, copy=True)


_PARTS = tuple(BaseResults.__annotations__)
