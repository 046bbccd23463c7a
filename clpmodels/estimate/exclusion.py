"""Bounds when the instrument may move the outcome directly for up to a share δ of people.

Such a person has one response, (D(z) for each z), and outcomes Y(d, z) that differ by arm. In each
arm she is like some type of the design with that response. A target counts her as the type that she
is in her own arm, so its coefficient is Σ_z e_z q(t_z), where e is the propensity.

That is a sum over the arms. So in place of a type for each combination, the program has a *part*
for each response, arm and state, and rows that give a response's parts the same mass in every arm.
With f marking the parts of the first arm, any λ ≥ 0 gives the upper bound σ(q − λ f) + λ δ.
"""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from clpmodels._typing import Floats
from clpmodels.estimate.family import Family
from clpmodels.estimate.solver import SOLVED, Solver
from clpmodels.estimate.sums import Sums
from clpmodels.estimate.vertices import Vertices, distinct_duals, plausible
from clpmodels.lp import Program, System
from clpmodels.problem.objective import Objective
from clpmodels.problem.sharp import sigma
from clpmodels.sample.blocks import Blocked, blocks

#: The multipliers λ that a cross-fitted bound tries, in units of the coefficients' range. They
#: serve every share, and so are solved once. The last is also the most that a pooled bound uses.
_MULTIPLIERS = np.array([0, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1, 1.5, 2, 4])
#: The step in the propensity over which a pooled bound's slope is read, and a cross-fitted one's.
_STEP, _LEAST_SPAN = 1e-4, 0.1


class DirectEffects:
    """A fit of an instrument's design, opened to direct effects, for one objective.

    Attributes
    ----------
    objective
        The target in the terms of the solvers. A q is as in the design: one set of coefficients
        for all arms, or those of each arm end to end.
    corners : (arms, arms)
        Propensities of which every row's is a weighted mean. Duals are found at these.
    """

    def __init__(self, strict: Solver, objective: Objective) -> None:
        splits = tuple(replace(split, others=()) for split in strict.fit.splits)
        self.fit = fit = replace(strict.fit, splits=splits, smoothing=None)
        self.strict = strict.serving(objective)
        self._list_parts()
        self.objective = self._restated(objective)
        arms = np.eye(fit.structure.n_arms)
        self.mean = fit.data.weights.mean(fit.propensity)
        self.constant = bool(np.ptp(fit.propensity, axis=0).max() < 1e-12)
        #: The (n, arms) 1{Z = z} − ê_z, which allows for the error in an estimated propensity.
        self.surprise = (arms[fit.data.arm] - fit.propensity) * (fit.propensity_kind != "known")
        least = fit.propensity.min(axis=0)
        self._span = max(1 - least.sum(), _LEAST_SPAN)
        self._least = least * (1 - self._span) / least.sum()
        self.corners = self._least + self._span * arms
        self.penalised = lru_cache(maxsize=len(_MULTIPLIERS))(self._penalised)
        self.inherited = lru_cache(maxsize=2)(self._inherited)

    def solver(self, share: float) -> Solver:
        """The solver at one share δ."""
        return Solver(self.fit, lambda q: _Capped(self, np.asarray(q), share))

    @cached_property
    def least_share(self) -> float:
        """The least δ that the overall shares allow. Noise alone can put it above zero."""
        least = -sigma(self.wider, -self._marked, self.fit.shares)
        return min(least + 1e-9, 1.0) if least > 1e-12 else 0.0

    def _list_parts(self) -> None:
        structure = self.fit.structure
        (k, d), n_arms = structure.A.shape, structure.n_arms
        cell = np.sort(sparse.csc_array(structure.A).indices.reshape(d, n_arms), axis=1)
        responses = {own: i for i, own in enumerate(dict.fromkeys(t[0] for t in structure.types))}
        response = np.array([responses[type_[0]] for type_ in structure.types])
        codes, part = np.unique(response[:, None] * k + cell, return_inverse=True)
        #: The (d, arms) part that each type is in each arm, and each part's cell and arm.
        self._part, self._cell = part.reshape(cell.shape), codes % k
        self._arm = arm = structure.cell_arm[self._cell]
        #: Where the parts of each response and arm begin.
        self._starts = np.unique(codes // k * n_arms + arm, return_index=True)[1]
        links = [
            (codes // k == i) * (1.0 * (arm == z) - (arm == 0))
            for i in range(len(responses))
            for z in range(1, n_arms)
        ]
        A = sparse.block_array([[structure.A, np.eye(k)[:, self._cell]], [None, np.array(links)]])
        self.wider = replace(structure, A=A, M=np.eye(k + len(links), k))
        self._marked = np.append(np.zeros(d), arm == 0)
        # The row f'β ≤ δ has a slack, and an excess that is dear. With it, any draw of the shares
        # has a solution.
        self._capped = System(
            sparse.block_array([[A, None], [self._marked[None], np.array([[1.0, -1.0]])]])
        )

    def _restated(self, objective: Objective) -> Objective:
        """A denominator stays identified only if it is a sum of the shares of treatments."""
        objective, structure = replace(objective, arms=1), self.fit.structure
        if (w := objective.denominator) is None:
            return objective
        on_parts = w[self._cell]
        high, low = (f.reduceat(on_parts, self._starts) for f in (np.maximum, np.minimum))
        if np.max(high - low) <= 1e-9 * np.abs(w).max():
            return objective
        per = w @ structure.A
        return replace(objective, per=np.where(per > 1e-9 * per.max(), per, 0.0), denominator=None)

    def coefficients(self, q: Floats, propensity: Floats) -> Floats:
        """q on the design's types and then on the parts, each of which takes its greatest."""
        by_arm = np.broadcast_to(q.reshape(-1, len(self._part)), self._part.T.shape)
        most = np.full(len(self._cell), -np.inf)
        np.maximum.at(most, self._part.T, by_arm)
        return np.append(propensity @ by_arm, propensity[self._arm] * most)

    def capped(self, q: Floats, propensity: Floats) -> Program:
        """The program whose last row caps the share."""
        excess = -_MULTIPLIERS[-1] * np.ptp(q)
        return self._capped.program(np.append(self.coefficients(q, propensity), [0.0, excess]))

    def _penalised(self, key: bytes, penalty: float) -> Floats:
        """Each row's term of σ(q − λ f), for the q with these bytes.

        A row's dual is the mean of the corners' that gives its own propensity.
        """
        fit, total = self.fit, np.zeros(self.fit.n)
        for z, corner in enumerate(self.corners):
            q = self.coefficients(np.frombuffer(key), corner) - penalty * self._marked
            family = Vertices(fit, q, self.wider, SOLVED)
            total += (fit.propensity[:, z] - self._least[z]) * family.values()
            total += self.surprise[:, z] * family.fitted()
        return total / self._span

    def _inherited(self, key: bytes) -> tuple[float, Floats]:
        """The λ that makes the fit's own duals feasible, and their terms: the curve's start."""
        q, needed = np.frombuffer(key), 0.0
        own = self.strict.family(q)
        wanted = [self.coefficients(q, corner)[len(self._part) :] for corner in self.corners]
        for index in range(len(self.fit.splits)):
            duals = own.duals(index)
            for rows in blocks(len(duals), len(self._cell)):
                for coefficients in wanted:
                    gaps = coefficients - duals[rows][:, self._cell]
                    most = np.maximum.reduceat(gaps, self._starts, axis=1)
                    needed = max(needed, most.reshape(-1, len(self.corners)).sum(axis=1).max())
        return needed, own.values()


class _Capped(Family):
    """The bound at one share: from one program, if all rows have the same propensity and shares.

    Below the least share that the overall shares allow, a program at them has no solution, and its
    bounds would cross. It is solved at that share, and the fit's own duals compete with it.
    """

    def __init__(self, direct: DirectEffects, q: Floats, share: float) -> None:
        super().__init__(direct.fit, q)
        self._direct, self._share, self._cap = direct, share, max(share, direct.least_share)

    def sigma(self) -> float:
        return self._at(self._direct.mean)[1]

    def cells(self) -> Floats:
        return self._dual[: len(self.fit.shares)]

    def duals(self, index: int) -> Floats:
        return np.broadcast_to(self.cells(), (self.fit.n, len(self.fit.shares)))

    def parts(self) -> list[tuple[float, Family]]:
        """The ties in the fit's own cells stand in for those at this share."""
        return self._direct.strict.family(self.q).parts()

    def by_split(self) -> Floats:
        """λ is picked in sample, so the splits are not apart, and a tie is always allowed for."""
        return self._terms[None]

    def terms(self, index: int) -> Floats:
        return self._terms

    def candidates(self) -> Sums:
        fit, direct = self.fit, self._direct
        if not direct.constant:  # no one dual is feasible for all rows, so the bound stands alone
            return self._alone(self._terms) if fit.pooled else super().candidates()
        duals = plausible(fit, direct.capped(self.q, direct.mean), self._to_rows)
        duals = np.column_stack([duals[:, : len(fit.shares)], duals[:, -1]])
        duals = duals[distinct_duals(duals)[0]]
        sums = Sums(duals[:, :-1], duals[:, -1] * self._cap)
        sums = sums.plus(fit, Blocked.of(self._drift[:, None]), np.ones((len(sums), 1)))
        return (
            sums.joined(self._alone(self._inherited)) if fit.pooled and direct.least_share else sums
        )

    def _alone(self, terms: Floats) -> Sums:
        """A candidate with these terms."""
        rest = Blocked.of((terms - self.fit.signals @ self.cells())[:, None])
        return Sums.of(self.cells()[None]).plus(self.fit, rest, np.ones((1, 1)))

    @cached_property
    def _terms(self) -> Floats:
        fit, direct = self.fit, self._direct
        if fit.pooled and direct.constant:
            terms = fit.signals @ self.cells() + self._dual[-1] * self._cap + self._drift
            if self._cap == self._share:
                return terms
        else:
            terms = self._searched(self._cap if fit.pooled else self._share)
        return min(terms, self._inherited, key=fit.data.weights.mean)

    @property
    def _inherited(self) -> Floats:
        needed, own = self._direct.inherited(self.q.tobytes())
        return own + needed * self._share

    def _searched(self, share: float) -> Floats:
        """The bound is convex in λ but for noise, so this walks downhill from the pooled λ."""
        key, penalties = self.q.tobytes(), np.ptp(self.q) * _MULTIPLIERS
        mean = self.fit.data.weights.mean

        def tried(i: int) -> Floats:
            return self._direct.penalised(key, penalties[i]) + penalties[i] * share

        i = int(np.abs(penalties - self._dual[-1]).argmin())
        for way in (-1, 1):
            while 0 <= i + way < len(penalties) and mean(tried(i + way)) < mean(tried(i)):
                i += way
        return tried(i)

    @cached_property
    def _drift(self) -> Floats:
        """Each row's part in the error that comes from estimating the arms' shares."""
        direct = self._direct
        if not direct.surprise.any():
            return np.zeros(self.fit.n)
        steps = _STEP * (np.eye(len(direct.mean))[1:] - np.eye(len(direct.mean))[0])
        rises = [self._at(direct.mean + h)[1] - self._at(direct.mean - h)[1] for h in steps]
        slopes = np.array(rises) / (2 * _STEP)
        return direct.surprise[:, 1:] @ np.where(
            np.abs(slopes) > 1e-9 * np.ptp(self.q), slopes, 0.0
        )

    @cached_property
    def _dual(self) -> Floats:
        return self._at(self._direct.mean)[0]

    def _at(self, propensity: Floats) -> tuple[Floats, float]:
        """The best dual at the overall shares if all have one propensity, and its bound."""
        b = self._to_rows(self.fit.shares[None])
        dual = self._direct.capped(self.q, propensity).duals(b)[0]
        return dual, float(dual @ b[0])

    def _to_rows(self, shares: Floats) -> Floats:
        rows = self._direct.wider.to_rows(shares)
        return np.column_stack([rows, np.full(len(rows), self._cap)])
