"""Closed forms for a design that lets in up to a share δ of its forbidden types.

With f marking those types, the bound is the least value of σ(q − λ f) + λ δ over λ ≥ 0. For a mean
among the selected, q − λ f is again a trimming problem, so no program is solved.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.estimate.interface import Solver, Sums
from clpmodels.estimate.numeric.solver import NumericSolver
from clpmodels.outcomes.numeric import Continuous, Values
from clpmodels.outcomes.payoff import Form
from clpmodels.outcomes.states import States

#: With fewer states in an arm the programs are quick, and their lists of vertices complete.
_FEWEST_STATES = 8
#: Multipliers are in units of the coefficients' range. No vertex has one beyond the first number,
#: and a slope is read over the second.
_FAR, _STEP = 4.0, 1e-7
#: The search for the pooled multiplier stops once it is this close to the least bound.
_GAP = 1e-8
#: The multipliers of the rival duals, and the steps of a cross-fitted search, from the pooled one.
_RIVALS, _STEPS = (0.0, -1 / 16, 1 / 16, -1 / 4, 1 / 4), (1 / 32, 1 / 8, 1 / 4, 1 / 2, 1.0, 2.0)


def closed_forms(strict: Fit, opened: Fit, objectives: list[Floats]) -> NumericSolver | None:
    """A solver for the unrestricted design, if it has a closed form for each of some q."""
    outcome, wider = strict.structure.outcome, opened.structure
    if not (isinstance(outcome, States) and outcome.ordered) or strict.smoothing is not None:
        return None
    if set(outcome.reads) != {"selection", "outcome"} or wider.M is not None:
        return None
    if len(wider.states) < _FEWEST_STATES:
        return None
    if not isinstance(outcome, Values | Continuous):
        # The forms read only a table of coefficients, for which bins are as good as values.
        outcome = Values(outcome.reads, values=tuple(map(float, range(len(wider.states) - 1))))
    solver = NumericSolver(replace(opened, structure=replace(wider, outcome=outcome)))
    return solver if all(solver.family(q) for q in objectives) else None


class Penalised(Solver):
    """Upper bounds at one share δ, from the solver of the unrestricted design."""

    def __init__(self, fit: Fit, opened: Solver, forbidden: Floats, share: float) -> None:
        super().__init__(fit)
        self._opened, self._forbidden, self._share = opened, forbidden, share
        self._penalties: dict[Any, tuple[Floats, float]] = {}

    def bounded(self, q: Floats) -> bool:
        return self._opened.bounded(q)

    def sigma(self, q: Floats) -> float:
        return self._opened.sigma(q)

    def duals(self, q: Floats, index: int) -> Floats:
        return self._opened.duals(q - self._penalty(q) * self._forbidden, index)

    def values(self, q: Floats) -> Floats:
        start, mean = self._penalty(q), self.fit.data.weights.mean

        def at(penalty: float) -> Floats:
            return self._opened.values(q - penalty * self._forbidden) + penalty * self._share

        best = first = at(start)
        # Any λ is valid, and the bound is convex in it but for noise, so a search walks downhill.
        for way in () if self.fit.pooled else (-1, 1):
            for penalty in dict.fromkeys(max(start + way * s * _range(q), 0.0) for s in _STEPS):
                if penalty == start or mean(values := at(penalty)) >= mean(best):
                    break
                best = values
            if best is not first:
                break
        return best

    def rivals(self, q: Floats) -> Sums:
        best, *others = dict.fromkeys(max(self._penalty(q) + s * _range(q), 0.0) for s in _RIVALS)
        first = self._opened.rivals(q - best * self._forbidden)
        if first.rest is None:
            found = [first, *(self._opened.rivals(q - p * self._forbidden) for p in others)]
            parts = zip(found, [best, *others], strict=True)
            constants = [sums.constants + p * self._share for sums, p in parts]
            return Sums(np.vstack([sums.cells for sums in found]), np.concatenate(constants))
        # Each dual that is exact between the knots costs a column of rows: other λ add their best.
        columns = [self._opened.values(q - p * self._forbidden) for p in others]
        return Sums(
            np.pad(first.cells, [(0, len(others)), (0, 0)]),
            np.append(first.constants + best * self._share, np.multiply(others, self._share)),
            np.column_stack([first.rest, *columns]),
        )

    def _penalty(self, q: Floats) -> float:
        """The best λ at the overall shares."""
        if (key := Form.of(q).key) not in self._penalties:
            size = _range(q)

            def bound(x: float) -> float:
                return self._opened.sigma(q - x * size * self._forbidden) / size + x * self._share

            # A root's search asks for ever closer q, and λ moves about as far as q does.
            table, bracket = np.asarray(q), (0.0, _FAR)
            if known := [(np.abs(table - o).max(), p) for o, p in self._penalties.values()]:
                moved, near = np.array(min(known)) / size
                if not self.fit.pooled and moved < _STEPS[0]:  # it only starts a search
                    return size * near
                reach = 1.5 * moved + 100 * _STEP
                bracket = (max(near - reach, 0.0), min(near + reach, _FAR))
            gap = _GAP if self.fit.pooled else 1e4 * _GAP
            self._penalties[key] = table, size * _least(bound, bracket, gap)
        return self._penalties[key][1]


def _range(q: Floats) -> float:
    return float(np.ptp(np.asarray(q))) or 1.0


def _least(f: Callable[[float], float], bracket: tuple[float, float], gap: float) -> float:
    """Where a convex, piecewise linear f is least on [0, `_FAR`], by cutting planes.

    The search begins in `bracket`. If f falls without end, as when the shares refute the design,
    the answer is its last kink.
    """

    def tangent(x: float) -> tuple[float, float, float]:
        value = f(x)
        return x, value, (f(x + _STEP) - value) / _STEP

    left, right = map(tangent, bracket)
    if right[2] < 0 and right[0] < _FAR:
        right = tangent(_FAR)
    level = min(right[2] - _STEP, 0.0)
    if left[2] >= level and left[0] > 0:
        left = tangent(0.0)
    if left[2] >= level:
        return 0.0
    for _ in range(50):
        (a, fa, sa), (b, fb, sb) = left, right
        x = min(max((fb - fa + sa * a - sb * b) / (sa - sb), a), b)
        value = f(x)
        if value - (fa + sa * (x - a)) <= gap or b - a <= _STEP:
            break
        middle = x, value, (f(x + _STEP) - value) / _STEP
        left, right = (middle, right) if middle[2] < level else (left, middle)
    return x
