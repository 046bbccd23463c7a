"""Bounds under a direction of selection that varies with the covariates.

A row's dual is feasible for one direction only, so it bounds the row only if that direction is the
true one. The true gap in selection rates is taken to be normal around the predicted one. Each
direction gets its probability as a weight, and its dual is chosen at the mean gap on its side. The
bound is convex in the gap at zero, so those means lie above the line that the duals draw through
the prediction. The difference is added. It is nil where the sign is clear.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.crossfit.fit import Fit, Split
from clpmodels.estimate.interface import Solver, Sums
from clpmodels.outcomes.payoff import Form, on_types
from clpmodels.problem.directed import directed
from clpmodels.problem.selection import Selection, always, gaps, moves, selected
from clpmodels.problem.structure import Structure

#: A shrunken model varies little between samples, yet may miss a gap that is this many standard
#: errors of the overall one.
LEAST_ERROR = 2.0
#: Predicted rates are held this far inside the unit interval.
_INSIDE = 1e-3


@dataclass(frozen=True, eq=False)
class _Side:
    """One direction of one arm, in one split.

    Attributes
    ----------
    keep : (d,)
        The types that it allows.
    weight : (n,)
        Its probability at each row.
    step : (n, k)
        From the predicted right side to the one at which its duals are chosen.
    """

    solver: Solver
    keep: Bools
    weight: Floats
    step: Floats

    def terms(self, q: Floats) -> Floats:
        """The (2, n) weighted values of the rows, and what the step adds to them."""
        q = on_types(q, self.keep)
        added = np.einsum("ij,ij->i", self.solver.duals(q, 0), self.step)
        return self.weight * np.array([self.solver.values(q), added])


class ConditionalSolver(Solver):
    """Mixes, row by row, the bounds that `plain` solvers give for the two directions."""

    def __init__(self, fit: Fit, plain: Callable[[Fit], Solver]) -> None:
        super().__init__(fit)
        self._plain, self._arm = plain, moves(fit.structure.types)[0]
        self._always = always(fit.structure.types)
        self._sides: dict[int, list[list[_Side]]] = {}
        self._terms: dict[tuple[Any, ...], Floats] = {}

    def bounded(self, q: Floats) -> bool:
        return bool(np.isfinite(q).all())

    def duals(self, q: Floats, index: int) -> Floats:
        total = np.zeros((len(self.fit.unit), len(self.fit.structure.rows)))
        for arm, part in self._by_arm(q):
            for side in self._both(arm)[index]:
                total += side.weight[:, None] * side.solver.duals(on_types(part, side.keep), 0)
        return total

    def values(self, q: Floats) -> Floats:
        total = np.zeros(len(self.fit.unit))
        for arm, part in self._by_arm(q):
            # Either direction identifies the share of the always-selected. So a ratio's
            # q − t r has the same duals, but for that share's, at every t.
            r = self._always * (self._arm == arm)
            t = float(part[np.argmax(r)]) if q.ndim == 1 else 0.0
            rest = part - t * r
            value, doubt = self._mixed(arm, rest) + t * self._mixed(arm, r)
            total += np.mean(value + np.maximum(doubt, 0.0), axis=0)
        return total

    def rivals(self, q: Floats) -> Sums:
        """None: no dual that ignores the rows is feasible for both directions and of any use."""
        return Sums(np.empty((0, len(self.fit.shares))), np.empty(0))

    def inequalities(self) -> tuple[Sums, list[str]] | None:
        return None if self.fit.structure.senses else (self.rivals(np.empty(0)), [])

    def subgroup(self, rows: Ints) -> Fit:
        selection = Selection("conditional", errors=tuple(self.errors.tolist()))
        return replace(self.fit, structure=replace(self.fit.structure, selection=selection)).take(
            rows
        )

    @cached_property
    def errors(self) -> Floats:
        """For each arm but the control, the standard error of a row's predicted gap."""
        fit, gap = self.fit, gaps(self.fit.structure)
        if fit.structure.selection and fit.structure.selection.errors:
            return np.array(fit.structure.selection.errors)
        overall = np.linalg.norm(gap.T @ fit.loadings.signals, axis=1)
        between_folds = np.sqrt(np.mean((fit.wobble @ gap) ** 2, axis=0))
        return np.maximum(between_folds, np.maximum(LEAST_ERROR * overall, 1e-9))

    def chance(self, arm: int) -> Floats:
        """Each row's probability that the arm adds to the selected, averaged over the splits."""
        return np.mean([increasing.weight for increasing, _ in self._both(arm)], axis=0)

    def trimmed(self, arm: int) -> float:
        """The share that is trimmed, of those who are selected in the arm or in the control."""
        rates = np.mean([split.guide for split in self.fit.splits], axis=0)[self.fit.unit]
        rates = np.clip(rates @ selected(self.fit.structure), _INSIDE, 1 - _INSIDE)[:, [0, arm]]
        mean = self.fit.data.weights.mean
        return float(1 - mean(rates.min(axis=1)) / mean(rates.max(axis=1)))

    def _by_arm(self, q: Floats) -> Iterator[tuple[int, Floats]]:
        for arm in range(1, self.fit.structure.n_arms):
            if (part := q if self._arm.max() == 1 else q * (self._arm == arm)).any():
                yield arm, part

    def _mixed(self, arm: int, q: Floats) -> Floats:
        """The (2, splits, n) sums of both directions' terms."""
        size = float(np.abs(q).max())
        if size == 0:
            return np.zeros((2, 1, 1))
        form = Form.of(q / size)
        key = arm, *replace(form, whole=form.whole.round(9), rest=form.rest.round(9)).key
        if key not in self._terms:
            if len(self._terms) > 4 * self.fit.structure.n_arms:
                del self._terms[next(iter(self._terms))]
            found = [sum(side.terms(q / size) for side in pair) for pair in self._both(arm)]
            self._terms[key] = np.stack(found, axis=1)
        return size * self._terms[key]

    def _both(self, arm: int) -> list[list[_Side]]:
        """For each split, the increasing side and the decreasing one."""
        if arm not in self._sides:
            others = self.fit.structure.n_arms - 1
            systems = {
                sign: directed(
                    self.fit.structure,
                    Selection("auto", tuple(sign * (z == arm - 1) for z in range(others))),
                )
                for sign in (1, -1)
            }
            self._sides[arm] = [
                [self._side(arm, sign, *systems[sign], split) for sign in systems]
                for split in self.fit.splits
            ]
        return self._sides[arm]

    def _side(self, arm: int, sign: int, structure: Structure, keep: Bools, split: Split) -> _Side:
        fit, error = self.fit, self.errors[arm - 1]
        rates = np.clip(split.guide @ selected(structure), _INSIDE, 1 - _INSIDE)
        gap = rates[:, arm] - rates[:, 0]
        t = sign * gap / error
        mean = error * (t + np.exp(-(t**2) / 2 - log_ndtr(t)) / np.sqrt(2 * np.pi))
        moved = rates.copy()
        moved[:, [0, arm]] = _apart(rates[:, [0, arm]].mean(axis=1), sign * mean)
        start, guide = (self._at_rates(split.guide, each) for each in (rates, moved))
        own = replace(fit, structure=structure, splits=(replace(split, guide=guide),))
        step = structure.to_rows(guide - start)[fit.unit]
        return _Side(self._plain(own), keep, ndtr(t)[fit.unit], step)

    def _at_rates(self, b: Floats, rates: Floats) -> Floats:
        """The (U, K) shares with the outcome's laws of `b`, and (U, arms) selection rates."""
        seen, arm = selected(self.fit.structure), self.fit.structure.cell_arm
        mass = np.maximum(b, 0.0) + 1e-6 * (np.maximum(self.fit.raw_shares, 0.0) + 1e-6)
        law = mass / (mass @ seen)[:, arm]
        return np.where(seen.any(axis=1), law * rates[:, arm], 1 - rates[:, arm])


def _apart(middle: Floats, gap: Floats) -> Floats:
    """The (U, 2) rates that differ by `gap`, as near to either side of `middle` as they can be."""
    half = np.clip(gap / 2, _INSIDE - 0.5, 0.5 - _INSIDE)
    middle = np.clip(middle, np.abs(half) + _INSIDE, 1 - np.abs(half) - _INSIDE)
    return np.column_stack([middle - half, middle + half])
