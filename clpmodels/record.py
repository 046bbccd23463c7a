"""The record of a fit: all that results know without the user's data, and all that is saved."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import pandas as pd

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.description import Description
from clpmodels.estimate.bounds import Estimates
from clpmodels.estimate.solver import Solver
from clpmodels.exceptions import CLPError, listing
from clpmodels.inference import intervals, specification
from clpmodels.inference.candidates import Limit
from clpmodels.inference.details import details
from clpmodels.inference.direction import following
from clpmodels.inference.doubts import doubts
from clpmodels.inference.selection import estimate
from clpmodels.parallel import one_thread
from clpmodels.problem.design import Design, problem_of
from clpmodels.problem.objective import Objective


@dataclass(frozen=True, eq=False)
class Record:
    """A fit, its targets and their estimates.

    Attributes
    ----------
    index
        The labels of all the kept rows, which `Observed.origin` points into.
    stated, joint
        The targets as stated, and whether `rescale` has dropped their denominators.
    """

    index: pd.Index
    design: Design
    fit: Fit
    description: Description
    stated: dict[str, Objective]
    joint: bool
    estimates: Estimates

    @classmethod
    @one_thread()
    def estimated(
        cls,
        fit: Fit,
        stated: dict[str, Objective],
        joint: bool = False,
        progress: bool | None = None,
        solver: Solver | None = None,
        **parts: Any,
    ) -> "Record":
        """The record with these parts, and the estimates that follow from them."""
        if fit.pooled and not fit.structure.pools:
            problem, stated = problem_of(parts["design"]).settled(stated, fit.shares)
            fit, parts["design"] = replace(fit, structure=problem.structure), Design(problem)
        solver = solver if solver and solver.fit is fit else Solver(fit)
        objectives = {name: o.joint() if joint else o for name, o in stated.items()}
        estimates = estimate(solver, objectives, progress)
        record = cls(fit=fit, stated=stated, joint=joint, estimates=estimates, **parts)
        vars(record)["solver"] = solver  # the cache of the property: it has solved these programs
        return record

    def changed(self, **changes: Any) -> "Record":
        """The record with some parts changed, and the bounds estimated anew."""
        parts = self.__getstate__() | changes
        del parts["estimates"]
        return self.estimated(solver=vars(self).get("solver"), **parts)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def solver(self) -> Solver:
        return Solver(self.fit)

    @property
    def nobs(self) -> int:
        return round(self.fit.data.people.sum())

    @property
    def n_groups(self) -> int:
        return self.fit.data.weights.n_clusters

    @cached_property
    def pooled(self) -> "Record":
        """The record with no covariates in the program, on the same rows."""
        if self.fit.pooled:
            return self
        description = replace(self.description, first_stage="none", chosen=())
        if self.fit.propensity_kind != "estimated":
            description = replace(description, folds=0, repeats=1, signal="aipw", fit_notes=())
        fit = self.fit.pool()
        problem, stated = following(problem_of(self.design), self.stated, fit.shares)
        if problem is not problem_of(self.design):
            fit = replace(fit, structure=problem.structure)
        parts = {"design": Design(problem), "stated": stated, "description": description}
        return self.changed(fit=fit, progress=False, **parts)

    @cached_property
    def violation(self) -> specification.SpecTest | None:
        with one_thread():
            return specification.violation(self.fit)

    @cached_property
    def doubts(self) -> list[str]:
        """Why the intervals may fall short."""
        assumed = self.fit.structure.outcome.nonresponse
        with one_thread():
            own = assumed.doubts(self.fit, self.description.arms) if assumed else ()
            return [*own, *doubts(self.solver, self.estimates)]

    @property
    def refuted(self) -> bool:
        return self.violation is not None and self.violation.pvalue < specification.REFUTED

    def conf_int(self, alpha: float, method: str, draws: int = 1000) -> Floats:
        """The (T, 2) intervals, within the targets' logical ranges."""
        return self.estimates.held(intervals.table(self._limits(alpha, method, draws)))

    def details(self, alpha: float, method: str = "auto") -> pd.DataFrame:
        """Each bound's bound, error, critical value and limit, and what moved the limit."""
        return details(self.estimates, self._limits(alpha, method, 1000), self.fit.pooled)

    @one_thread()
    def _limits(self, alpha: float, method: str, draws: int) -> list[Limit]:
        """They are kept, as a summary and a plot ask for them again."""
        intervals.check_alpha(alpha)
        asked = alpha, method, draws, self.description.seed
        if (key := repr(asked)) not in self._known_limits:
            self._known_limits[key] = intervals.limits(self.solver, self.estimates, *asked)
        return self._known_limits[key]

    @cached_property
    def _known_limits(self) -> dict[str, list[Limit]]:
        return {}

    def objective(self, target: str) -> Objective:
        """The target that a user names, on the scale of the estimates."""
        if not isinstance(target, str) or target not in self.stated:
            raise CLPError(
                f"These results have no target {target!r}. Choose from "
                f"{listing(self.stated, 40)}, or add it with evaluate()."
            )
        return self.estimates.objectives[target]
