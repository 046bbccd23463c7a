"""Estimates that each give one bound, and the precision-corrected best of them.

This is the method of Chernozhukov, Lee and Rosen (2013). The candidates that may be the least share
a critical value, the quantile of their largest t statistic, and the best has the least limit.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.fit import Fit
from clpmodels.estimate.bounds import POOLED
from clpmodels.estimate.sums import Sums
from clpmodels.inference import moments
from clpmodels.inference.effective import Error
from clpmodels.inference.sampling import Sampling

#: The words for what can move a limit.
TIES, CHOICE, STUDENT, SCORE, FIELLER = (
    "tied vertices",
    "choice of candidate",
    "Student",
    "score limit",
    "Fieller",
)
#: A correction that changes a margin by less than this share of it has not moved it.
_SAME = 1e-6


@dataclass(frozen=True)
class Limit:
    """A confidence limit, and the names of the corrections that moved it."""

    value: float
    corrections: tuple[str, ...] = ()

    def moved(self, value: float, correction: str) -> "Limit":
        """The limit at another value, by one more correction."""
        if value == self.value:
            return self
        return Limit(value, tuple(dict.fromkeys((*self.corrections, correction))))


@dataclass(frozen=True, eq=False)
class Candidate:
    """An estimate that bounds the parameter from above.

    Attributes
    ----------
    error, loading
        They include `allowance`, the factor for the tied vertices of a single split.
    denominator
        The loading of the logarithm of an identified denominator, which is nil if there is none.
    """

    value: float
    error: Error
    loading: Floats
    denominator: Floats
    allowance: float = 1.0

    def limit(self, c: float) -> Limit:
        """The wider of Student's limit, made Fieller's for a ratio, and the score limit."""
        error, student = self.error, self.error.student(c)
        margin = float(fieller(self.loading[None], self.denominator, student)[0])
        moved = {
            TIES: self.allowance > 1 + _SAME,
            STUDENT: student > c,
            FIELLER: not math.isclose(
                margin, student * np.linalg.norm(self.loading), rel_tol=_SAME
            ),
        }
        # An idle score limit must not undo a Fieller's margin that is the shorter on this side.
        if (score := error.score(c)) > max(c * error.se * (1 + 1e-9), margin):
            margin, moved = score, {TIES: moved[TIES], SCORE: True}
        return Limit(self.value + margin, tuple(name for name in moved if moved[name]))


def fieller(loadings: Floats, denominator: Floats, c: float) -> Floats:
    padded = np.pad(denominator, (0, loadings.shape[1] - len(denominator)))
    return moments.fieller(loadings, padded, c)


@dataclass(frozen=True, eq=False)
class Candidates:
    """m candidates. `basis` has each one's learner, or `POOLED`, and `member` gives one in full."""

    values: Floats
    loadings: Floats
    basis: Ints
    member: Callable[[int], Candidate]

    @classmethod
    def listed(cls, members: list[Candidate]) -> "Candidates":
        """One for each learner."""
        values, loadings = [m.value for m in members], [m.loading for m in members]
        return cls(
            np.array(values), np.array(loadings), np.arange(len(values)), members.__getitem__
        )

    @classmethod
    def pooled(cls, sums: Sums, fit: Fit, sampling: Sampling, denominator: Floats) -> "Candidates":
        """One for each of the sums."""
        values, loadings = sums.means(fit), sums.loadings(fit)

        def member(i: int) -> Candidate:
            return Candidate(float(values[i]), sampling.error_of(sums, i), loadings[i], denominator)

        return cls(values, loadings, np.full(len(values), POOLED), member)

    def joined(self, other: "Candidates", shared: int) -> "Candidates":
        """Both sets. Their loadings have the first `shared` factors in common."""

        def member(i: int) -> Candidate:
            return self.member(i) if i < len(self.values) else other.member(i - len(self.values))

        common = np.vstack([part.loadings[:, :shared] for part in (self, other)])
        apart = block_diag(*(part.loadings[:, shared:] for part in (self, other)))
        values, basis = np.append(self.values, other.values), np.append(self.basis, other.basis)
        return Candidates(values, np.hstack([common, apart]), basis, member)

    def best(
        self, c: float, reach: float, highest: float = np.inf, basis: int | None = None
    ) -> "Best":
        """The one with the least limit, of those within `reach` standard errors of the least.

        Limits count as no more than `highest`, and among equal ones the least estimate wins. With
        `basis` only the candidates of that basis can win, though all set the critical value.
        """
        near, directions = moments.binding(
            self.values, self.loadings, reach, lambda i: self.member(i).error
        )
        paid = TIES if len(set(self.basis[near])) == 1 else CHOICE
        if basis is not None:
            own = np.flatnonzero(self.basis == basis)
            near = np.intersect1d(near, own) if np.isin(own, near).any() else own
        c, denominator = moments.max_t(directions, c), self.member(int(near[0])).denominator
        floors = self.values[near] + fieller(self.loadings[near], denominator, c)
        least, i = moments.least(floors, partial(self._limit, near, c))
        held = least >= highest - _SAME * np.linalg.norm(self.loadings[near], axis=1).max()
        winner = int(near[np.argmin(self.values[near])] if held else near[i])
        return Best(winner, int(self.basis[winner]), self.member(winner), directions, paid)

    def _limit(self, among: Ints, c: float, i: int) -> float:
        return self.member(int(among[i])).limit(c).value


@dataclass(frozen=True, eq=False)
class Best:
    """The winner at a position among the candidates, and the `directions` of all that may bind."""

    position: int
    basis: int
    candidate: Candidate
    directions: Floats
    paid: str

    def limit(self, c: float) -> Limit:
        """Its limit at any level. That is never inside the least of all the candidates' limits."""
        raised = moments.max_t(self.directions, c)
        found = self.candidate.limit(raised)
        said = dict.fromkeys((*[self.paid] * (raised > c * (1 + _SAME)), *found.corrections))
        return replace(found, corrections=tuple(said))
