"""The duals of a fit for any q, and what a limit needs to know of how they were chosen."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.fit import Fit, Split
from clpmodels.crossfit.loadings import normal_draws
from clpmodels.estimate import interface
from clpmodels.estimate.instability import Probes, inflation
from clpmodels.estimate.interface import AT_A_TIE, Sums
from clpmodels.estimate.smoothing import fold_noise, smoothed
from clpmodels.lp import Program, Solution, System, prepare, solve_all
from clpmodels.lp.arrays import distinct_rows, spread
from clpmodels.lp.recent import Recent

#: Vertices are few if this many units share each, on average. Then so many probes are solved.
_SHARED, _SAMPLED_PROBES = 16, 64
#: Bootstrap draws that stand in for a list of the vertices.
_RIVAL_DRAWS = 256
#: With this many types, a list that is not quick to make is seldom worth its time.
_LISTED_TYPES = 100
#: The memory for the solutions of one fit.
_KEPT_BYTES = 2**28
#: Pairs of a unit and an objective that are solved in one call.
_GROUP_ENTRIES = 2**20


def _key(q: Floats) -> bytes:
    return (q + 0.0).tobytes()


class LinearSolver(interface.Solver):
    """Each row gets a vertex of the design's linear program."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self._expected: dict[bytes, Floats] = {}
        self._solutions: Recent[tuple[int, bytes], Solution] = Recent(_KEPT_BYTES)
        self._added: dict[bytes, float] = {}
        self._rivals: Recent[bytes, Sums] = Recent(_KEPT_BYTES // 4)

    def expect(self, objectives: Iterable[Floats]) -> None:
        self._expected = {_key(q): q for q in objectives if q.ndim == 1 and np.isfinite(q).all()}
        prepare([self.program(q) for q in self._expected.values()])

    def program(self, q: Floats) -> Program:
        return self.fit.structure.system.program(q)

    def bounded(self, q: Floats) -> bool:
        return bool(np.all(np.isfinite(q))) and (q.ndim == 2 or self.program(q).bounded)

    def solution(self, q: Floats, index: int) -> Solution:
        """Each unit's best vertex in one split. No fold's predictions sway another fold's."""
        if (found := self._solutions.get((index, _key(q)))) is None:
            split = self.fit.splits[index]
            folds, guide = split.anchored_in(q), split.guide_for(q)

            def apart(key: bytes) -> bool:
                solved = (index, key) in self._solutions
                return solved or split.anchored_in(self._expected[key]) != folds

            group = self._group(q, len(guide), apart)
            b, programs = self.fit.structure.to_rows(guide), map(self.program, group.values())
            solved = solve_all(list(programs), b, split.blocks)
            for key, solution in zip(reversed(group), reversed(solved), strict=True):
                self._solutions.put((index, key), solution, solution.nbytes + len(key))
            found = solved[0]
        return found

    def duals(self, q: Floats, index: int) -> Floats:
        """The (n, k) duals in one split. No fold's predictions sway another fold's duals."""
        fit, split = self.fit, self.fit.splits[index]
        if q.ndim == 2:
            b, q = fit.structure.to_rows(split.guide[fit.unit]), q[fit.data.origin]
            duals = np.empty_like(b)
            for label in np.unique(split.fold):
                rows = split.fold[fit.unit] == label
                if rows.any():
                    duals[rows] = fit.structure.system.varying_duals(q[rows], b[rows])
            return self._held_overall(q, b, duals) if fit.pooled and fit.structure.senses else duals
        if fit.smoothing is None:
            duals = self.solution(q, index).duals
        else:
            guide = split.guide_for(q)
            duals = np.empty((len(guide), len(fit.structure.rows)))
            for number, block in enumerate(split.blocks):
                duals[block] = self._smoothed(q, guide[block], index, number)
        if len(duals) == 1:
            return np.broadcast_to(duals, (len(fit.unit), duals.shape[1]))
        return duals if self._rows_are_units else duals.take(fit.unit, axis=0)

    def _held_overall(self, q: Floats, b: Floats, duals: Floats) -> Floats:
        """Duals for rows that differ in q, with one multiplier for all on each restriction.

        Multipliers of their own would impose it on each kind of row, and a pooled fit assumes it
        only of the whole. Any common one is valid. Zero, their mean and the largest are tried.
        """
        A, mean = self.fit.structure.A, self.fit.data.weights.mean
        own = A.shape[0] - len(self.fit.structure.senses)
        if np.isnan(wanted := duals[:, own:]).any():
            return duals
        largest = np.take_along_axis(wanted, np.abs(wanted).argmax(axis=0)[None], axis=0)[0]
        free, tried = System(A[:own]), []
        for common in (0 * largest, mean(wanted), largest):
            found = free.varying_duals(q - common @ A[own:], b[:, :own])
            tried.append(np.hstack([found, np.tile(common, (len(q), 1))]))
        return min(tried, key=lambda nu: np.nan_to_num(mean(np.sum(nu * b, axis=1)), nan=np.inf))

    def values(self, q: Floats) -> Floats:
        return self.by_split(q).mean(axis=0)

    def by_split(self, q: Floats) -> Floats:
        """Each row's ν'B."""
        fit, terms = self.fit, np.empty((len(self.fit.splits), len(self.fit.unit)))
        for index, split in enumerate(fit.splits):
            if q.ndim == 1 and fit.smoothing is None:
                terms[index] = self._on_cells(q, index).values(split.signals, fit.unit)
            else:
                signals = fit.structure.to_rows(split.signals)
                terms[index] = np.einsum("ij,ij->i", self.duals(q, index), signals)
        return terms

    def cells(self, q: Floats) -> Floats:
        if q.ndim == 2 or self.fit.smoothing is not None:
            return super().cells(q)
        solution = self._on_cells(q, 0)
        return solution.mass(self._unit_shares) @ solution.vertices

    def subgroup(self, rows: Ints) -> Fit:
        """The fit of some rows. Unless it is pooled, they keep their duals, smoothed or not."""
        noise = self._noise if self.fit.smoothing == "auto" else None
        return replace(self.fit, noise=noise).take(rows)

    def rivals(self, q: Floats) -> Sums:
        """The duals that may be optimal at the overall shares."""
        if (found := self._rivals.get(_key(q))) is None:
            structure = self.fit.structure
            group = self._group(q, _RIVAL_DRAWS, self._rivals.__contains__)
            duals = self.plausible([self.program(q) for q in group.values()], structure.to_rows)
            sums = [
                Sums(structure.to_cells(v), np.zeros(len(v)), duals=v.__getitem__) for v in duals
            ]
            for key, own in zip(reversed(group), reversed(sums), strict=True):
                self._rivals.put(key, own, own.cells.nbytes + len(key))
            found = sums[0]
        return found

    def plausible(
        self, programs: list[Program], to_rows: Callable[[Floats], Floats]
    ) -> list[Floats]:
        """Each one's vertices, or if they are many, those optimal in draws around the shares."""
        thorough = len(self.fit.structure.types) < _LISTED_TYPES
        found = {p: p.vertices() if thorough or p.listed else None for p in programs}
        if drawn := [program for program, vertices in found.items() if vertices is None]:
            shares, loadings = self.fit.shares, self.fit.loadings.signals
            draws = normal_draws(loadings.shape[1])[:_RIVAL_DRAWS] @ loadings.T
            # Half the draws are widened, to reach vertices that nearly bind but are seldom optimal.
            draws[_RIVAL_DRAWS // 2 :] *= 2
            b = to_rows(shares + np.vstack([np.zeros_like(shares), draws]))
            for program, solution in zip(drawn, solve_all(drawn, b), strict=True):
                duals = solution.vertices
                rounded = (duals / (np.abs(duals).max() or 1.0)).round(9)
                found[program] = duals[distinct_rows(rounded)[0]]
        return [vertices for program in programs if (vertices := found[program]) is not None]

    def inflation(self, q: Floats, se: float) -> float:
        if q.ndim == 2:
            return AT_A_TIE
        fit = self.fit
        if se == 0 or len(fit.probe) == 0:
            return 1.0 if se == 0 else AT_A_TIE
        if _key(q) not in self._added:
            self._measure(self._group(q, len(self._probes.shares), self._needs_no_measure))
        return inflation(self._added[_key(q)], se)

    def _measure(self, group: dict[bytes, Floats]) -> None:
        """Find the variance that unstable duals add to each of some bounds."""
        if self.fit.smoothing is None:
            found = self._probed(list(group.values()))
        else:
            each = np.arange(len(self._probes.shares))
            found = [(self._smoothed(q, self._probes.shares, 0, 0), each) for q in group.values()]
        for key, (duals, index) in zip(group, found, strict=True):
            self._added[key] = self._probes.added(self.fit.structure.to_cells(duals), index)

    def _probed(self, objectives: list[Floats]) -> list[tuple[Floats, Ints]]:
        """For each q some vertices, and the one that each probe takes.

        Where the units share few vertices, so do the probes. A sample of them then finds those
        that the fit has not met, and the rest look theirs up.
        """
        b = self.fit.structure.to_rows(self._probes.shares)
        known = [self.solution(q, 0) for q in objectives]
        few = [_SHARED * len(solution.vertices) <= len(solution.index) for solution in known]
        programs = [self.program(q) for q in objectives]
        sample = b[spread(len(b))[:_SAMPLED_PROBES]]
        sampled = [p for p, shared in zip(programs, few, strict=True) if shared and not p.listed]
        more = dict(zip(sampled, solve_all(sampled, sample), strict=True))
        whole = iter(solve_all([program for program in programs if program not in more], b))
        found = []
        for program, solution in zip(programs, known, strict=True):
            if program in more:
                vertices = np.vstack([solution.vertices, more[program].vertices])
                found.append((vertices, (b @ vertices.T).argmin(axis=1)))
            else:
                found.append(((exact := next(whole)).vertices, exact.index))
        return found

    def _needs_no_measure(self, key: bytes) -> bool:
        """Whether an expected bound has been measured, or is nil and has no standard error."""
        solution = self._solutions.get((0, key))
        return key in self._added or solution is None or not solution.vertices.any()

    def _group(self, q: Floats, rows: int, skip: Callable[[bytes], bool]) -> dict[bytes, Floats]:
        """q and, if it was expected, as many of those that follow as are solved well at once."""
        keys, most = list(self._expected), max(_GROUP_ENTRIES // max(rows, len(q)), 1)
        later = keys[keys.index(_key(q)) + 1 :] if _key(q) in self._expected else []
        others = islice((key for key in later if not skip(key)), most - 1)
        return {_key(q): q} | {key: self._expected[key] for key in others}

    def _on_cells(self, q: Floats, index: int) -> Solution:
        solution = self.solution(q, index)
        return replace(solution, vertices=self.fit.structure.to_cells(solution.vertices))

    def _smoothed(self, q: Floats, guide: Floats, split: int, fold: int) -> Floats:
        b, smoothing = self.fit.structure.to_rows(guide), self.fit.smoothing
        tau = None if smoothing == "auto" else smoothing
        return smoothed(self.program(q), q, b, tau, self._noise[split][fold])

    @cached_property
    def _probes(self) -> Probes:
        return Probes(self.fit)

    @cached_property
    def _unit_shares(self) -> Floats:
        fit = self.fit
        return np.bincount(fit.unit, fit.data.weights.share, len(fit.splits[0].guide)).astype(float)

    @cached_property
    def _noise(self) -> tuple[tuple[Floats, ...], ...]:
        def of(split: Split, block: Ints) -> Floats:
            return fold_noise(self.fit, split, block)

        return self.fit.noise or tuple(
            tuple(of(split, block) for block in split.blocks) for split in self.fit.splits
        )

    @cached_property
    def _rows_are_units(self) -> bool:
        return np.array_equal(self.fit.unit, np.arange(len(self.fit.splits[0].guide)))
