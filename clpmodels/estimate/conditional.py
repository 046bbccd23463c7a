"""Bounds under a direction of selection that varies with the covariates.

A dual that is feasible for one direction bounds a row only if that direction is the true one. So
each row gets a dual for either direction, and each cell counts the larger of its two sums. That is
at least the true direction's estimate in every sample, if the cell has but one direction.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from clpmodels._typing import Bools, Floats
from clpmodels.crossfit.fit import Fit, Split
from clpmodels.estimate.gap import Gap
from clpmodels.estimate.interface import Solver, Sums
from clpmodels.outcomes.payoff import Form, on_types
from clpmodels.problem.directed import directed
from clpmodels.problem.selection import Selection, always, gaps, in_halves, moves

#: Without declared cells, the factor on a standard error for the error of the model of selection.
MODEL_ERROR = 2**0.5
_SIGNS = (1, -1)
#: The most objectives whose terms are kept for each arm and split.
_KEPT = 4


class _Directions:
    """The two directions of one arm, in one split. Arrays have them on their first axis."""

    def __init__(self, fit: Fit, split: Split, arm: int, plain: Callable[[Fit], Solver]) -> None:
        structure, self._fit, self.gap = fit.structure, fit, Gap(fit, split.guide, arm)
        self._solvers, guides = [], [self.gap.shares_given(sign) for sign in _SIGNS]
        for sign, guide in zip(_SIGNS, guides, strict=True):
            signs = tuple(sign * (z == arm) for z in range(1, structure.n_arms))
            own, keep = directed(structure, Selection("stated", signs))
            splits = (replace(split, guide=guide, others=()),)
            self._solvers.append((plain(replace(fit, structure=own, splits=splits)), keep))
        # The gap is written in the unselected, as half of a pair of states holds one arm's outcome.
        cells = (
            gaps(structure)[:, arm - 1] - (structure.cell_arm == arm) + (structure.cell_arm == 0)
        )
        #: The weights of the gap on the rows of this arm's system, and each row's signal of it.
        self._facet, self._signal = structure.to_rows(cells), split.signals @ cells
        if in_halves(structure.types):
            self._facet = self._facet * [row[0] == arm for row in structure.rows]
        step = guides[0] - guides[1]
        self._step = structure.to_rows(step / (step @ cells)[:, None])
        rising = self.gap.value[fit.unit] >= 0
        self._doubted = np.array([1.0 * ~rising, -1.0 * rising])
        self._always = always(structure.types) * (moves(structure.types)[0] == arm)
        self._known: dict[tuple[Any, ...], tuple[Floats, Floats, Floats]] = {}

    def values(self, q: Floats) -> Floats:
        terms, taken, _ = self._compared(q)
        return np.where(taken, terms[1], terms[0])

    def duals(self, q: Floats) -> Floats:
        _, taken, added = self._compared(q)
        both = added[:, :, None] * self._facet
        for factor, part in self._parts(q):
            both += factor * self._duals(self._solved(part)[0])
        return np.where(taken[:, None], both[1], both[0])

    def falling(self) -> Floats:
        """For each row, whether the signals of its cell show fewer selected than in the control."""
        return 1.0 * (self._sums(self._signal) < -1e-12)

    def _compared(self, q: Floats) -> tuple[Floats, Bools, Floats]:
        """The (2, n) terms, whether each row takes the second, and the gap's multiples in them.

        A dual stays feasible if its own direction's gap is added to it. Where the bound is concave
        in the gap, the direction that is not predicted would win by being wrong. It gets just
        enough of its gap to prevent that.
        """
        terms, concavity = np.zeros((2, len(self._signal))), np.zeros(len(self._signal))
        for factor, part in self._parts(q):
            _, own, bend = self._solved(part)
            terms, concavity = terms + factor * own, concavity + factor * bend
        added = np.maximum(concavity, 0.0) * self._doubted
        terms += added * self._signal
        return terms, self._sums(terms[1] - terms[0]) > 1e-12 * np.abs(q).max(), added

    def _sums(self, values: Floats) -> Floats:
        """For each row, the weighted sum over its cell."""
        sums = np.bincount(self.gap.cell, self._fit.data.weights.share * values).astype(float)
        return sums[self.gap.cell]

    def _parts(self, q: Floats) -> Iterator[tuple[float, Floats]]:
        """Factors and objectives that sum to q.

        Either direction identifies the share of the always-selected. So a ratio's q − t r has the
        same duals, but for that share's, at every t.
        """
        t = float(q[np.argmax(self._always)]) if q.ndim == 1 else 0.0
        rest = q - t * self._always
        if (size := float(np.abs(rest).max())) > 1e-12 * abs(t):
            yield size, rest / size
        if t:
            yield t, self._always

    def _solved(self, q: Floats) -> tuple[Floats, Floats, Floats]:
        """The q that was solved, its (2, n) terms, and how much their slopes in the gap differ."""
        form = Form.of(q)
        key = replace(form, whole=form.whole.round(9), rest=form.rest.round(9)).key
        if (found := self._known.pop(key, None)) is None:
            terms = np.array([solver.values(on_types(q, keep)) for solver, keep in self._solvers])
            rising, falling = self._duals(q)
            found = q, terms, np.einsum("nk,nk->n", falling - rising, self._step[self._fit.unit])
        self._known[key] = found
        if len(self._known) > _KEPT:
            del self._known[next(iter(self._known))]
        return found

    def _duals(self, q: Floats) -> Floats:
        return np.array([solver.duals(on_types(q, keep), 0) for solver, keep in self._solvers])


class ConditionalSolver(Solver):
    """Takes, cell by cell, the larger of the two directions' bounds from `plain` solvers."""

    def __init__(self, fit: Fit, plain: Callable[[Fit], Solver]) -> None:
        super().__init__(fit)
        self._plain, self._arm = plain, moves(fit.structure.types)[0]
        self._directions: dict[int, list[_Directions]] = {}

    def bounded(self, q: Floats) -> bool:
        return bool(np.isfinite(q).all())

    def duals(self, q: Floats, index: int) -> Floats:
        total = np.zeros((len(self.fit.unit), len(self.fit.structure.rows)))
        for arm, part in self._by_arm(q):
            total += self._of(arm)[index].duals(part)
        return total

    def values(self, q: Floats) -> Floats:
        return self._terms(q).mean(axis=0)

    def by_split(self, q: Floats) -> Floats:
        """Apart only in declared cells.

        A model's error in where the direction changes is common to the splits, so their spread
        misses it. Such a fit takes `inflation` in its place.
        """
        return super().by_split(q) if self.fit.cell is None else self._terms(q)

    def _terms(self, q: Floats) -> Floats:
        total = np.zeros((len(self.fit.splits), len(self.fit.unit)))
        for arm, part in self._by_arm(q):
            total += [directions.values(part) for directions in self._of(arm)]
        return total

    def inflation(self, q: Floats, se: float) -> float:
        return MODEL_ERROR if se and self.fit.cell is None else super().inflation(q, se)

    def rivals(self, q: Floats) -> Sums:
        """None: no dual that ignores the rows is feasible for both directions and of any use."""
        return Sums(np.empty((0, len(self.fit.shares))), np.empty(0))

    def inequalities(self) -> tuple[Sums, list[str]]:
        """None: any shares fit one direction or the other."""
        return self.rivals(np.empty(0)), []

    def falling(self, arm: int) -> float:
        """The share of people in cells where the arm has fewer selected than the control."""
        rows = np.mean([directions.falling() for directions in self._of(arm)], axis=0)
        return float(self.fit.data.weights.mean(rows))

    def _by_arm(self, q: Floats) -> Iterator[tuple[int, Floats]]:
        for arm in range(1, self.fit.structure.n_arms):
            if (part := q if self._arm.max() == 1 else q * (self._arm == arm)).any():
                yield arm, part

    def _of(self, arm: int) -> list[_Directions]:
        """One for each split."""
        if arm not in self._directions:
            fit = self.fit
            self._directions[arm] = [_Directions(fit, s, arm, self._plain) for s in fit.splits]
        return self._directions[arm]
