"""Bounds under a direction of selection that varies with the covariates.

A row's dual is feasible for one direction only, so it bounds the row only if that direction is the
true one. Each direction's dual is chosen at the mean gap on its side of zero, and the row gets a
mixture of the two. The bound is convex in the gap at zero, so the mixture falls short on both
sides. The expected shortfall is added. It is nil where the sign is clear.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.crossfit.fit import Fit, Split
from clpmodels.estimate.gap import Gap, errors_of
from clpmodels.estimate.interface import Solver, Sums
from clpmodels.outcomes.payoff import Form, on_types
from clpmodels.problem.directed import directed
from clpmodels.problem.selection import Selection, always, moves

#: The duals are mixed over this many sampling errors of the gap. Mixing cancels the noise in the
#: selection rates, but costs validity where a model understates a gap whose sign it has right.
#: So it shrinks with the share of the model's squared error that is misfit.
MIXED_OVER = 0.5
_SIGNS = (1, -1)


class _Mixture:
    """The two directions of one arm, in one split. Each array has them on its first axis."""

    def __init__(
        self, solvers: list[Solver], keeps: list[Bools], weight: Floats, chance: Floats
    ) -> None:
        self._solvers, self._keeps = solvers, keeps
        self._weight, self._chance = np.array([weight, 1 - weight]), np.array([chance, 1 - chance])

    def duals(self, q: Floats) -> Floats:
        return np.einsum("dn,dnk->nk", self._weight, self._each(q))

    def terms(self, q: Floats) -> Floats:
        """The (2, n) values of the rows, and their expected shortfalls."""
        pairs = zip(self._solvers, self._keeps, strict=True)
        values = [solver.values(on_types(q, keep)) for solver, keep in pairs]
        duals, fit = self._each(q), self._solvers[0].fit
        duals -= np.einsum("dn,dnk->nk", self._weight, duals)
        sides = [fit.structure.to_rows(s.fit.splits[0].guide)[fit.unit] for s in self._solvers]
        shortfall = np.einsum("dn,dnk,dnk->n", self._chance, duals, np.array(sides))
        return np.array([np.sum(self._weight * values, axis=0), shortfall])

    def _each(self, q: Floats) -> Floats:
        pairs = zip(self._solvers, self._keeps, strict=True)
        return np.array([solver.duals(on_types(q, keep), 0) for solver, keep in pairs])


class ConditionalSolver(Solver):
    """Mixes, row by row, the bounds that `plain` solvers give for the two directions."""

    def __init__(self, fit: Fit, plain: Callable[[Fit], Solver]) -> None:
        super().__init__(fit)
        self._plain, self._arm = plain, moves(fit.structure.types)[0]
        self._always = always(fit.structure.types)
        self._mixtures: dict[int, list[_Mixture]] = {}
        self._terms: dict[tuple[Any, ...], Floats] = {}

    def bounded(self, q: Floats) -> bool:
        return bool(np.isfinite(q).all())

    def duals(self, q: Floats, index: int) -> Floats:
        total = np.zeros((len(self.fit.unit), len(self.fit.structure.rows)))
        for arm, part in self._by_arm(q):
            total += self._mixtures_of(arm)[index].duals(part)
        return total

    def values(self, q: Floats) -> Floats:
        total = np.zeros(len(self.fit.unit))
        for arm, part in self._by_arm(q):
            # Either direction identifies the share of the always-selected. So a ratio's
            # q − t r has the same duals, but for that share's, at every t.
            r = self._always * (self._arm == arm)
            t = float(part[np.argmax(r)]) if q.ndim == 1 else 0.0
            rest = part - t * r
            value, shortfall = self._mixed(arm, rest) + t * self._mixed(arm, r)
            total += np.mean(value + np.maximum(shortfall, 0.0), axis=0)
        return total

    def rivals(self, q: Floats) -> Sums:
        """None: no dual that ignores the rows is feasible for both directions and of any use."""
        return Sums(np.empty((0, len(self.fit.shares))), np.empty(0))

    def inequalities(self) -> tuple[Sums, list[str]]:
        """None: any shares fit one direction or the other."""
        return self.rivals(np.empty(0)), []

    def subgroup(self, rows: Ints) -> Fit:
        selection = Selection("conditional", errors=self._errors)
        structure = replace(self.fit.structure, selection=selection)
        return replace(self.fit, structure=structure).take(rows)

    def gaps(self, arm: int) -> list[Gap]:
        """An arm's predicted gap in each split."""
        error = self._errors[arm - 1][1]
        return [Gap(self.fit, split.guide, arm, error) for split in self.fit.splits]

    @cached_property
    def _errors(self) -> tuple[tuple[float, float], ...]:
        structure = self.fit.structure
        if structure.selection and structure.selection.errors:
            return structure.selection.errors
        return tuple(errors_of(self.fit, arm) for arm in range(1, structure.n_arms))

    def _by_arm(self, q: Floats) -> Iterator[tuple[int, Floats]]:
        for arm in range(1, self.fit.structure.n_arms):
            if (part := q if self._arm.max() == 1 else q * (self._arm == arm)).any():
                yield arm, part

    def _mixed(self, arm: int, q: Floats) -> Floats:
        """The (2, splits, n) values and shortfalls."""
        size = float(np.abs(q).max())
        if size == 0:
            return np.zeros((2, 1, 1))
        form = Form.of(q / size)
        key = arm, *replace(form, whole=form.whole.round(9), rest=form.rest.round(9)).key
        if key not in self._terms:
            if len(self._terms) > 4 * self.fit.structure.n_arms:
                del self._terms[next(iter(self._terms))]
            found = [mixture.terms(q / size) for mixture in self._mixtures_of(arm)]
            self._terms[key] = np.stack(found, axis=1)
        return size * self._terms[key]

    def _mixtures_of(self, arm: int) -> list[_Mixture]:
        """One for each split."""
        if arm in self._mixtures:
            return self._mixtures[arm]
        fit, arms = self.fit, range(1, self.fit.structure.n_arms)
        rules = (Selection("stated", tuple(sign * (z == arm) for z in arms)) for sign in _SIGNS)
        structures, keeps = zip(*(directed(fit.structure, rule) for rule in rules), strict=True)

        def mixture(split: Split, gap: Gap) -> _Mixture:
            splits = (replace(split, guide=gap.shares_given(sign)) for sign in _SIGNS)
            solvers = [
                self._plain(replace(fit, structure=structure, splits=(own,)))
                for structure, own in zip(structures, splits, strict=True)
            ]
            sampling, whole = self._errors[arm - 1]
            weight = replace(gap, error=MIXED_OVER * sampling * (sampling / whole) ** 2).chance
            return _Mixture(solvers, list(keeps), weight[fit.unit], gap.chance[fit.unit])

        self._mixtures[arm] = list(map(mixture, fit.splits, self.gaps(arm)))
        return self._mixtures[arm]
