"""Bounds when up to a share δ of people are of types that the design forbids.

With f marking those types in the unrestricted design, the upper bound is the least value of
σ(q − λ f) + λ δ over λ ≥ 0. Any λ gives a valid bound.
"""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property, lru_cache, partial, reduce

import numpy as np
from scipy import sparse

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.fit import Fit
from clpmodels.estimate.family import Family
from clpmodels.estimate.numeric.forms import Forms, forms_of
from clpmodels.estimate.numeric.trimming import Trimming
from clpmodels.estimate.solver import SOLVED, Solver, family_for
from clpmodels.estimate.sums import Sums
from clpmodels.estimate.vertices import Vertices, plausible
from clpmodels.lp.arrays import distinct_rows
from clpmodels.outcomes.knots import Axis
from clpmodels.outcomes.numeric import Numeric
from clpmodels.problem.objective import Objective
from clpmodels.problem.selection import Selection, in_halves, moves
from clpmodels.problem.structure import Structure
from clpmodels.problem.target import SIDES
from clpmodels.sample.blocks import blocks

#: With fewer states in an arm the programs are quick, and their lists of vertices complete.
_FEWEST_STATES = 8
# Multipliers are in units of the coefficients' range.
#: Those of the candidates, and the steps of a cross-fitted search, from the pooled one.
_NEAR, _STEPS = (0.0, -1 / 16, 1 / 16, -1 / 4, 1 / 4), (1 / 32, 1 / 8, 1 / 4, 1 / 2, 1.0, 2.0)
#: Those that a program tries. They serve every share, and so are solved once.
_GRID = (0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0)


class Relaxation:
    """A fit, opened to the types of a `wider` design, for an objective on those types.

    `allowed` has the positions among them of the fit's own types, unless their labels tell.
    """

    def __init__(
        self, strict: Solver, wider: Structure, objective: Objective, allowed: Ints | None = None
    ) -> None:
        own, parts = strict.fit.structure, [objective.oriented(side)[1] for side in SIDES]
        parts += [] if objective.per is None else [objective.per]
        self._strict = strict
        self._allowed = wider.positions(own.types) if allowed is None else allowed
        self.forbidden = np.ones(len(wider.types))
        self.forbidden[self._allowed] = 0.0
        if own.selection and in_halves(wider.types):
            self.forbidden *= _arms_compared(wider, parts)
        self._side = None
        if numeric := _as_numeric(wider, own):
            self._side = _trimmed_side(forms_of(numeric), self.forbidden, parts)
            wider = numeric if self._side is not None or own.outcome.continuous else wider
        splits = tuple(replace(split, others=()) for split in strict.fit.splits)
        fit = replace(strict.fit, structure=wider, splits=splits)
        self.opened = Solver(fit, partial(_opened_family, fit))
        self.inherited = lru_cache(maxsize=2)(self._inherited)

    def solver(self, share: float) -> Solver:
        """The solver at one share δ."""
        if (side := self._side) is None:
            return Solver(self.opened.fit, lambda q: _ByProgram(self, q, share))
        return Solver(self.opened.fit, lambda q: _ByTrimming(self, q, share, side))

    @cached_property
    def capped(self) -> Structure:
        """The wider design with one more row, f'β ≤ δ."""
        wider = self.opened.fit.structure
        A = sparse.vstack([wider.A, self.forbidden[None]])
        return replace(wider, A=A, senses=(*wider.senses, "<="))

    def own(self, q: Floats) -> Family:
        """The family of the fit's own types."""
        return self._strict.family(np.asarray(q)[self._allowed])

    def _inherited(self, key: bytes) -> tuple[float, Floats]:
        """The λ that makes the fit's own duals feasible, and their values: the curve's start."""
        q, fit = np.frombuffer(key), self.opened.fit
        barred = np.delete(np.arange(len(q)), self._allowed)
        own, A, needed = self.own(q), fit.structure.A[:, barred], 0.0
        # A type that counts for nothing in f leaves room for rounding error alone.
        counted = np.maximum(self.forbidden[barred], 1e-9)
        for index in range(len(fit.splits)):
            duals = own.duals(index)
            duals = duals[distinct_rows(duals)[0]]
            for part in blocks(len(duals), A.shape[1]):
                needed = max(needed, float(np.max((q[barred] - duals[part] @ A) / counted)))
        return needed, own.values()


def _opened_family(fit: Fit, q: Floats) -> Family:
    """A search asks for many q, so of a continuous outcome's large programs it solves a few."""
    family, structure = family_for(fit, q), fit.structure
    plain = isinstance(family, Vertices) and not (structure.senses or fit.smoothing)
    return (
        Vertices(fit, family.q, solved=SOLVED) if plain and structure.outcome.continuous else family
    )


def _arms_compared(wider: Structure, parts: list[Floats]) -> Floats:
    """For Lee's design with several arms, weights that average over the arms of a target.

    Each arm has a system of its own with the control, and one person may be of a forbidden type in
    all of them. So the share holds in each system, and not for their sum.
    """
    arm = moves(wider.types)[0]
    compared = np.unique(arm[np.any(np.array(parts) != 0, axis=0)])
    return np.isin(arm, compared) / max(len(compared), 1)


def _as_numeric(wider: Structure, own: Structure) -> Structure | None:
    """A large design for selection on an ordered outcome, in the terms that closed forms read."""
    outcome = own.outcome
    if not (own.selection and outcome.ordered) or wider.senses:
        return None
    if set(outcome.reads) != {"selection", "outcome"} or len(wider.states) < _FEWEST_STATES:
        return None
    if outcome.axis is None:
        # The forms read only a table of coefficients, for which bins are as good as values.
        outcome = Numeric(outcome.reads, axis=Axis.exact(np.arange(len(wider.states) - 1.0)))
    return replace(wider, outcome=outcome, selection=Selection())


def _trimmed_side(forms: Forms | None, forbidden: Floats, parts: list[Floats]) -> int | None:
    """The arm of a pair in which alone the forbidden are seen, if every q − λ f is trimming."""
    found = [forms and forms.of(q) for q in (forbidden, *parts)]
    pairs = [form.pair for form in found if isinstance(form, Trimming)]
    if len(pairs) < len(found) or len({pair.arms for pair in pairs}) > 1:
        return None
    table, alone = pairs[0].table, np.zeros_like(pairs[0].table)
    alone[:-1, -1] = 1.0
    return next((z for z, own in enumerate((table, table.T)) if np.array_equal(own, alone)), None)


class _Penalised(Family):
    """The search for λ starts from the one that is best at the overall shares."""

    def __init__(self, relaxed: Relaxation, q: Floats, share: float) -> None:
        super().__init__(relaxed.opened.fit, q)
        self._relaxed, self._share = relaxed, share
        self._range = float(np.ptp(np.asarray(q))) or 1.0

    @property
    @abstractmethod
    def _start(self) -> float:
        """The pooled λ."""

    @abstractmethod
    def _multipliers(self) -> Floats:
        """Those that a cross-fitted bound tries."""

    @property
    def _allowance(self) -> Floats:
        """Each row's signal of the share δ."""
        return self._share * self.fit.signals.ones

    def _at(self, penalty: float) -> Family:
        return self._relaxed.opened.family(self.q - penalty * self._relaxed.forbidden)

    def _values(self, penalty: float) -> Floats:
        return self._at(penalty).values() + penalty * self._allowance

    def bounded(self) -> bool:
        return self._at(0.0).bounded()

    def sigma(self) -> float:
        return self._at(0.0).sigma()

    def duals(self, index: int) -> Floats:
        return self._at(self._start).duals(index)

    def cells(self) -> Floats:
        return self._at(self._start).cells()

    def parts(self) -> list[tuple[float, Family]]:
        """The ties in the fit's own cells stand in for those at this share."""
        return self._relaxed.own(self.q).parts()

    def by_split(self) -> Floats:
        """λ is picked in sample, so the splits are not apart, and a tie is always allowed for."""
        return self.terms(0)[None]

    def terms(self, index: int) -> Floats:
        start, mean = self._start, self.fit.data.weights.mean
        best = first = self._values(start)
        tried = np.unique(np.maximum(self._multipliers(), 0.0))
        # The bound is convex in λ but for noise, so the search only has to walk downhill.
        for way in () if self.fit.pooled else (-1, 1):
            for penalty in tried[way * (tried - start) > 1e-8 * self._range][::way]:
                if mean(values := self._values(penalty)) >= mean(best):
                    break
                best = values
            if best is not first:
                break
        return best


class _ByProgram(_Penalised):
    """The pooled λ is the multiplier of the row that caps the forbidden share."""

    def _with_share(self, b: Floats) -> Floats:
        return np.column_stack([self.fit.structure.to_rows(b), np.full(len(b), self._share)])

    @cached_property
    def _dual(self) -> Floats:
        program = self._relaxed.capped.system.program(np.asarray(self.q))
        return program.duals(self._with_share(self.fit.shares[None]))[0]

    @property
    def _start(self) -> float:
        return max(float(self._dual[-1]), 0.0)

    def _multipliers(self) -> Floats:
        return self._range * np.array(_GRID)

    def cells(self) -> Floats:
        return self.fit.structure.to_cells(self._dual[:-1])

    def terms(self, index: int) -> Floats:
        if self.fit.pooled:
            found = [self.fit.signals @ self.cells() + self._dual[-1] * self._allowance]
        else:
            needed, own = self._relaxed.inherited(np.asarray(self.q).tobytes())
            found = [super().terms(0), own + needed * self._allowance]
        found += [self._values(0.0)] if self._has_closed_form else []
        return min(found, key=self.fit.data.weights.mean)

    def candidates(self) -> Sums:
        program = self._relaxed.capped.system.program(np.asarray(self.q))
        duals = plausible(self.fit, program, self._with_share)
        sums = Sums(self.fit.structure.to_cells(duals[:, :-1]), duals[:, -1] * self._share)
        return sums.joined(self._at(0.0).candidates()) if self._has_closed_form else sums

    @property
    def _has_closed_form(self) -> bool:
        """Whether λ = 0 gives a bound that is exact between the knots, as no program's is."""
        return self.fit.structure.outcome.continuous and self._at(0.0).program is None


class _ByTrimming(_Penalised):
    """For a mean among the selected, q − λ f is again a trimming problem, and λ has a formula."""

    def __init__(self, relaxed: Relaxation, q: Floats, share: float, side: int) -> None:
        super().__init__(relaxed, q, share)
        self._side = side

    @cached_property
    def _start(self) -> float:
        fit, forms = self.fit, forms_of(self.fit.structure)
        if forms is None or not isinstance(form := forms.of(self.q), Trimming):
            return 0.0
        # The rows' own values are more exact than the knots, but know nothing of a first stage.
        plain = fit.pooled and not fit.needs_adjusting
        rows = fit.cached("rows", lambda: forms.rows(fit)) if plain else None
        return form.penalty(self._side, self._share, fit.shares, rows)

    def _multipliers(self) -> Floats:
        return self._start + np.outer([-1, 1], _STEPS).ravel() * self._range

    def candidates(self) -> Sums:
        found: list[Sums] = []
        for penalty in dict.fromkeys(max(self._start + s * self._range, 0.0) for s in _NEAR):
            family = self._at(penalty)
            # Each dual that is exact between the knots costs a column, so other λ add their best.
            sums = family.least_candidate() if found and found[0].extra else family.candidates()
            found.append(replace(sums, constants=sums.constants + penalty * self._share))
        return reduce(Sums.joined, found)
