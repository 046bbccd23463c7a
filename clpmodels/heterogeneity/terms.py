"""Each row's part in a bound: as its signal shows it, and as the first stage predicts it."""

import numpy as np

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.estimate.solver import Solver
from clpmodels.exceptions import CLPError
from clpmodels.problem.objective import Objective
from clpmodels.problem.target import SIDES, Side
from clpmodels.record import Record
from clpmodels.report.assumptions import assumptions
from clpmodels.report.notes import alarms
from clpmodels.report.targets import target_notes

#: The values at which a ratio is tried, where its denominator is not identified.
_GRID = 33
#: If some types count in its numerator alone, so many more spans of that grid are tried too.
_BEYOND = np.geomspace(1, 1024, 61)[1:] - 1
#: A row's denominator is nil below this share of the overall one.
_NIL = 1e-9
RESTRICTED = "The restrictions are taken to hold within every group, and not only overall."


def obstacle(record: Record, name: str, sides: tuple[Side, ...] = SIDES) -> str | None:
    """Why a target is not a mean over the rows, or a ratio of two, if it is not."""
    objective, values = record.objective(name), record.estimates.only(name).values[0]
    if record.fit.structure.outcome.nonresponse:
        return (
            f"The {record.fit.structure.title} design estimates {name!r} for whole arms, and its "
            "terms bound nothing at given covariates. Use by() for groups."
        )
    if objective.quantile is not None:
        return f"{name!r} is a quantile effect, and no mean over people. Use by() for groups."
    if not _is_identified(record.solver, objective):
        return (
            f"The denominator of {name!r} is not identified, so its bounds are not means over "
            "people. Use by() for groups, or rescale('beta') for the numerator."
        )
    if record.fit.data.weights.mean(denominator(record.solver, objective)) <= 0:
        return f"Nobody is in the denominator of {name!r}. Use rescale('beta') for the numerator."
    for side in sides:
        if np.isinf(values[SIDES.index(side)]):
            return (
                f"The {side} bound of {name!r} is infinite. Give the outcome or the target limits."
            )
    return None


def check_side(side: Side) -> None:
    if side not in SIDES:
        raise CLPError(f"side={side!r} is unknown. Use 'lower' or 'upper'.")


def require(record: Record, name: str, sides: tuple[Side, ...] = SIDES) -> Objective:
    if reason := obstacle(record, name, sides):
        raise CLPError(reason)
    return record.objective(name)


def numerator(solver: Solver, objective: Objective, side: Side) -> Floats:
    """(n,) terms whose mean, given any baseline covariates, is a valid bound on the numerator."""
    sign, q, _ = objective.oriented(side)
    return sign * solver.serving(objective).values(q)


def denominator(solver: Solver, objective: Objective) -> Floats:
    """(n,) terms whose mean is the target's denominator, which must be identified."""
    fit = solver.fit
    if objective.per is not None:
        return solver.serving(objective).values(objective.per)
    per = objective.denominator
    return fit.signals.ones.copy() if per is None else fit.signals @ per


def _is_identified(solver: Solver, objective: Objective) -> bool:
    """A denominator that holds the propensity is no sum of the shares, yet its two bounds meet."""
    if (r := objective.per) is None:
        return True
    solver = solver.serving(objective)
    if not (solver.fit.structure.pools and solver.bounded(r) and solver.bounded(-r)):
        return False
    upper = solver.values(r)
    return bool(np.abs(upper + solver.values(-r)).max() <= _NIL * np.abs(upper).max())


def needs_balance(fit: Fit) -> bool:
    """Whether the rows' terms bound the target in a group only if the propensity holds there."""
    return fit.structure.n_arms > 1 and fit.structure.outcome.uses_propensity


def imbalance(fit: Fit, name: str, what: str) -> str:
    """The warning for a column whose groups lack the fit's propensity."""
    place = "strata= or propensity=" if fit.structure.outcome.randomized else "formula"
    return (
        f"{name} predicts the arm beyond the propensity, so the {what} may be biased. Put it in "
        f"the model's {place}. If it was measured after assignment, leave it out."
    )


def off_centre(record: Record, name: str) -> list[str]:
    """The warning for a variance, whose terms do not average to a group's own."""
    note = (
        f"Within a group, {name!r} is here the mean square about everyone's mean effect, which "
        "exceeds the group's own variance. Use by() for that."
    )
    return [note] * (record.stated[name].centre is not None)


def cautions(record: Record) -> list[str]:
    """The notes of the fit that hold for all that is made from it."""
    description = record.description
    named = " ".join(target_notes(record))
    found = [*alarms(record), assumptions(record), named, *description.notes]
    found += [*description.fit_notes, RESTRICTED * bool(record.fit.structure.senses)]
    return [note for note in found if note]


def fitted(record: Record) -> Floats:
    """The (n, 2 T) bounds at each row's own predictions, within the logical ranges."""
    fit, estimates, solver = record.fit, record.estimates, record.solver
    table = np.tile(estimates.bounds.ravel(), (fit.n, 1))
    for i, (name, objective) in enumerate(estimates.objectives.items()):
        for j, side in enumerate(SIDES):
            if np.isfinite(estimates.values[i, j]) and (objective.varying or not fit.pooled):
                bound = _bound(solver, objective, side)
                if (centre := record.stated[name].centre) is not None:  # about the row's own mean
                    bound -= (solver.family(centre).fitted() - solver.sigma(centre)) ** 2
                table[:, 2 * i + j] = np.clip(bound, *objective.limits)
    return table + 0.0


def _bound(solver: Solver, objective: Objective, side: Side) -> Floats:
    if objective.quantile is not None:
        return np.full(solver.fit.n, np.nan)
    sign, q, limits = objective.oriented(side)
    identified = _is_identified(solver, objective)
    fit, solver = solver.fit, solver.serving(objective)
    if not np.isfinite(q).all():
        return np.full(fit.n, sign * limits[1])
    if objective.per is not None and not identified:
        return sign * _roots(solver, q, objective.per, *limits)
    if objective.per is not None:
        mass = solver.family(objective.per).fitted()
    elif objective.denominator is not None:
        mass = np.mean([(s.predicted @ objective.denominator)[s.unit] for s in fit.splits], axis=0)
    else:
        mass = np.ones(fit.n)
    some = mass > _NIL * np.abs(mass).max()
    return np.divide(
        sign * solver.family(q).fitted(), mass, out=np.full(len(mass), np.nan), where=some
    )


def _roots(solver: Solver, q: Floats, r: Floats, low: float, high: float) -> Floats:
    """For each row the least t at which its bound on q − t r is zero, between points of a grid."""
    ratios = np.asarray(q)[..., r > 0] / r[r > 0]
    first = low if np.isfinite(low) else ratios.min()
    last = high if np.isfinite(high) else ratios.max()
    grid, far = np.linspace(first, last, _GRID), _BEYOND * ((last - first) or np.abs(q).max())
    below, above = first - far[::-1], last + far
    grid = np.concatenate([below[below > low], grid, above[above < high]])
    roots, before = np.full(solver.fit.n, high), None
    open_, tolerance = np.ones(len(roots), dtype=bool), _NIL * float(np.abs(q).max())
    for k, t in enumerate(grid.tolist()):
        now = (
            solver.family(q - t * r).fitted()
            if solver.bounded(q - t * r)
            else np.full(len(roots), np.inf)
        )
        found = open_ & (now <= tolerance)
        roots[found] = t if k else low
        if before is not None:
            fall = np.maximum(before[found] - now[found], tolerance)
            roots[found] += (t - grid[k - 1]) * now[found] / fall
        open_, before = open_ & ~found, now
        if not open_.any():
            break
    return roots
