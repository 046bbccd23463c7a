"""Bounds when up to a share δ of people are of types that the design forbids.

With f marking those types in the unrestricted design, the upper bound is the least value of
σ(q − λ f) + λ δ over λ ≥ 0.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from clpmodels._typing import Floats
from clpmodels.estimate.ends import Estimates
from clpmodels.estimate.interface import AT_A_TIE, Solver, Sums
from clpmodels.estimate.numeric.penalised import Penalised, closed_forms
from clpmodels.estimate.solver import LinearSolver
from clpmodels.exceptions import CLPError, warn
from clpmodels.inference import intervals
from clpmodels.inference.selection import estimate
from clpmodels.lp import Program
from clpmodels.lp.arrays import chunks, distinct_rows
from clpmodels.problem.structure import Structure
from clpmodels.problem.target import SIDES

#: The multipliers λ that a cross-fitted bound tries, in units of the coefficients' range.
_GRID = (0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0)


class Curve:
    """One target of a fit, opened to the forbidden types.

    `own` holds the fit's estimates of that target alone.
    """

    def __init__(self, strict: Solver, own: Estimates, wider: Structure | None) -> None:
        ((name, objective),) = own.objectives.items()
        objective.require_fixed(name, "sensitivity")
        if selection := strict.fit.structure.selection:
            selection.require_direction("sensitivity")
        if wider is None:
            raise CLPError(
                "This design has no forbidden types to let in: it rules none out, or is not made "
                "of types, or has too many. Use a design with a restriction, such as a monotone "
                "preset, the sharp Kline-Tartari designs, or one from Design.from_types."
            )
        if objective.wider is None or not np.isfinite([objective.lower, objective.upper]).all():
            raise CLPError(
                f"Target {name!r} has no finite value for the forbidden types. State it as a "
                "function that is defined for every combination of states."
            )
        if objective.positional:
            warn(
                f"Target {name!r} was given as an array, so forbidden types count as zero in it. "
                "State it as a function of the type to give them a value."
            )
        self.strict, self._own, self._objective = strict, own, objective.wider
        self._own_interval = cache(lambda alpha: intervals.conf_int(strict, own, alpha, "auto")[0])
        splits = tuple(replace(split, others=()) for split in strict.fit.splits)
        self.open = LinearSolver(replace(strict.fit, structure=wider, splits=splits))
        position = {type_: j for j, type_ in enumerate(wider.types)}
        self.allowed = np.array([position[type_] for type_ in strict.fit.structure.types])
        self.forbidden = np.ones(len(wider.types))
        self.forbidden[self.allowed] = 0.0
        # One more row, f'β + slack = δ, caps the forbidden share in a pooled program.
        capped = sparse.vstack([wider.A, self.forbidden[None]])
        self._capped = replace(wider, A=capped, senses=(*wider.senses, "<=")).system
        parts = [objective.wider.oriented(side)[1] for side in SIDES]
        parts += [] if objective.wider.per is None else [objective.wider.per]
        self._closed = closed_forms(strict.fit, self.open.fit, parts)
        self._penalised = lru_cache(maxsize=2 * len(_GRID))(self._penalised_values)
        self._inherited = lru_cache(maxsize=2)(self._inherited_values)
        self._relaxed = lru_cache(maxsize=1)(self._relax)

    def program(self, q: Floats) -> Program:
        return self._capped.program(q)

    def least(self, q: Floats, share: float, start: float) -> Floats:
        """The rows' values at the best λ that a search from `start` finds. Any λ is valid."""
        key, mean = q.tobytes(), self.open.fit.data.weights.mean
        grid = np.ptp(q) * np.array(_GRID)
        if not np.isclose(start, grid, atol=1e-8 * np.ptp(q)).any():
            grid = np.sort(np.append(grid, start))

        def values(i: int) -> Floats:
            return self._penalised(key, grid[i]) + grid[i] * share

        # The bound is convex in λ but for noise, so the search only has to walk downhill.
        i = int(np.abs(grid - start).argmin())
        for step in (-1, 1):
            while 0 <= i + step < len(grid) and mean(values(i + step)) < mean(values(i)):
                i += step
        needed, own = self._inherited(key)
        return min(values(i), own + needed * share, key=mean)

    def _penalised_values(self, key: bytes, penalty: float) -> Floats:
        return self.open.values(np.frombuffer(key) - penalty * self.forbidden)

    def _inherited_values(self, key: bytes) -> tuple[float, Floats]:
        """The λ that makes the fit's own duals feasible, and their values: the curve's start."""
        q = np.frombuffer(key)
        own, barred = q[self.allowed], self.forbidden > 0
        A, needed = self.open.fit.structure.A[:, barred], 0.0
        for index in range(len(self.strict.fit.splits)):
            duals = self.strict.duals(own, index)
            duals = duals[distinct_rows(duals)[0]]
            for part in chunks(len(duals), A.shape[1], 2**22):
                needed = max(needed, float(np.max(q[barred] - duals[part] @ A)))
        return needed, self.strict.values(own)

    def _relax(self, share: float) -> tuple[Solver, Estimates]:
        solver: Solver = _Relaxed(self, share)
        if self._closed:
            solver = Penalised(self.open.fit, self._closed, self.forbidden, share)
        return solver, estimate(solver, {"": self._objective})

    def bounds(self, share: float) -> Floats:
        """The two ends at one share."""
        strict = self._own.bounds[0]
        if share == 0:
            return strict
        _, found = self._relaxed(share)
        return self._at_least(found.bounds[0], strict)

    def interval(self, share: float, alpha: float) -> Floats:
        """The default confidence interval at one share."""
        if share == 0:
            return self._own_interval(alpha)
        found = intervals.conf_int(*self._relaxed(share), alpha, "auto")
        return self._at_least(found[0], self._own_interval(alpha))

    def _at_least(self, found: Floats, strict: Floats) -> Floats:
        """Weaker assumptions cannot narrow a bound: a cross-fitted estimate that does is noise.

        A pooled program is exact, unless it is smoothed. It can be narrower only if the shares
        refute the design.
        """
        if self.strict.fit.pooled and self.strict.fit.smoothing is None:
            return found
        return np.array([min(found[0], strict[0]), max(found[1], strict[1])])


class _Relaxed(LinearSolver):
    """Upper bounds at one share δ."""

    def __init__(self, curve: Curve, share: float) -> None:
        super().__init__(curve.open.fit)
        self._curve, self._share = curve, share

    def _with_share(self, b: Floats) -> Floats:
        return np.column_stack([self.fit.structure.to_rows(b), np.full(len(b), self._share)])

    def _pooled_dual(self, q: Floats) -> Floats:
        return self._curve.program(q).duals(self._with_share(self.fit.shares[None]))[0]

    def cells(self, q: Floats) -> Floats:
        return self.fit.structure.to_cells(self._pooled_dual(q)[:-1])

    def values(self, q: Floats) -> Floats:
        fit, dual = self.fit, self._pooled_dual(q)
        if fit.pooled:
            return fit.signals @ fit.structure.to_cells(dual[:-1]) + dual[-1] * self._share
        return self._curve.least(q, self._share, max(float(dual[-1]), 0.0))

    def by_split(self, q: Floats) -> Floats:
        return self.values(q)[None]

    def rivals(self, q: Floats) -> Sums:
        (duals,) = self.plausible([self._curve.program(q)], self._with_share)
        return Sums(self.fit.structure.to_cells(duals[:, :-1]), duals[:, -1] * self._share)

    def inflation(self, q: Floats, se: float) -> float:
        """λ is picked in sample, so a tie is always allowed for."""
        return AT_A_TIE


def breakdown_share(interval_at: Callable[[float], Floats], value: float) -> float:
    """The least share at which `value` lies in the interval; infinite if it never does."""
    interval_at = cache(interval_at)
    known = np.abs([value, *interval_at(0.0)])
    unit = known[np.isfinite(known)].max(initial=0.0) or 1.0

    def distance(share: float) -> float:
        low, high = interval_at(share)
        return min(max((low - value) / unit, (value - high) / unit, -1.0) - 1e-12, 1e12)

    if distance(0.0) <= 0:
        return 0.0
    if distance(1.0) > 0:
        return np.inf
    return float(brentq(distance, 0.0, 1.0, xtol=1e-9))
