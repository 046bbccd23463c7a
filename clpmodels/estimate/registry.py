"""The solver for each kind of outcome."""

from collections.abc import Callable

from clpmodels.crossfit.fit import Fit
from clpmodels.estimate.conditional import ConditionalSolver
from clpmodels.estimate.formulas import FormulaSolver
from clpmodels.estimate.interface import Solver
from clpmodels.estimate.numeric.restricted import restricted_solver
from clpmodels.estimate.numeric.solver import numeric_solver
from clpmodels.estimate.solver import LinearSolver
from clpmodels.outcomes.chosen.kind import Chosen
from clpmodels.outcomes.kind import Outcome
from clpmodels.outcomes.numeric import Continuous, Values

#: A kind that is not listed has the solver of its nearest listed base class.
SOLVERS: dict[type, Callable[[Fit], Solver]] = {
    Outcome: LinearSolver,
    Values: numeric_solver,
    Continuous: numeric_solver,
    Chosen: FormulaSolver,
}


def solver_for(fit: Fit) -> Solver:
    if not fit.structure.pools:
        return ConditionalSolver(fit, solver_for)
    if fit.structure.senses:
        return restricted_solver(fit)
    kinds = type(fit.structure.outcome).__mro__
    return next(SOLVERS[kind] for kind in kinds if kind in SOLVERS)(fit)
