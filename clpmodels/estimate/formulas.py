"""The duals of observational designs, whose bounds are formulas."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.crossfit.loadings import normal_draws
from clpmodels.crossfit.signals import Nuisance, own_arm
from clpmodels.estimate.family import Family
from clpmodels.estimate.instability import TIE_REACH, UNITS, between, inflation
from clpmodels.estimate.sums import Sums
from clpmodels.exceptions import CLPError
from clpmodels.lp.arrays import distinct_rows
from clpmodels.outcomes.formulas import INFINITE, Formula, Term, Total, chosen, terms
from clpmodels.outcomes.moments import Gradients, Moments
from clpmodels.sample.blocks import ALL, Blocked, Index, blocks
from clpmodels.sample.weights import factor

#: Draws of the terms' means that stand in for a list of the vertices.
_DRAWS = 1024
_SHIFTS = 32
#: The rows at which a formula is first built, and the room for each row while one is built.
_FIRST, _WORKING = 2048, 64


class _Table:
    """The L terms of a formula at n rows: as predicted, and corrected by the rows' residuals.

    `make` builds the formula from the moments of some rows. Its shape is the same for any.
    """

    def __init__(self, moments: Moments, make: Callable[[Moments], Formula]) -> None:
        self._moments, self._make, n = moments, make, moments.size
        self.formula = make(moments.at(slice(_FIRST)))
        self.shape = n, len(list(terms(self.formula)))
        self.blocks = blocks(n, max(self.shape[1], _WORKING))

    def at(self, rows: Index) -> tuple[Floats, Floats]:
        """The predicted terms of some rows, and the corrected ones."""
        if len(self.blocks) == 1:
            return self._whole[0][rows], self._whole[1][rows]
        if isinstance(rows, slice):
            rows = np.arange(*rows.indices(self.shape[0]))
        parts = [self._built(rows[part]) for part in blocks(len(rows), _WORKING)]
        return np.vstack([part[0] for part in parts]), np.vstack([part[1] for part in parts])

    @cached_property
    def _whole(self) -> tuple[Floats, Floats]:
        return _columns(self.formula) if self.shape[0] <= _FIRST else self._built(ALL)

    def _built(self, rows: Index) -> tuple[Floats, Floats]:
        return _columns(self._make(self._moments.at(rows)))


def _columns(formula: Formula) -> tuple[Floats, Floats]:
    listed = list(terms(formula))
    return np.array([t.value for t in listed]).T, np.array([t.corrected for t in listed]).T


def fixed(fit: Fit, q: Floats) -> Floats:
    """Coefficients that are the same in every row, as a formula needs."""
    if q.ndim == 2:
        raise CLPError(
            f"The {fit.structure.title} design takes no Target.varying. For an effect among some "
            "of the rows, use by() or weights=."
        )
    return np.asarray(q, dtype=float)


class Formulas(Family):
    """A dual is a choice among the terms of a formula. Any choice gives a valid bound.

    Each row chooses by its out-of-fold predictions. A pooled fit makes one choice for all.
    """

    def __init__(self, fit: Fit, q: Floats) -> None:
        super().__init__(fit, fixed(fit, q))
        upper = partial(fit.structure.outcome.of_choice.upper, q=self.q)
        self._tables = [_Table(moments, upper) for moments in _moments(fit)]
        self._formula, self._shape = self._tables[0].formula, self._tables[0].shape
        self._terms: dict[int, Floats] = {}

    def bounded(self) -> bool:
        return self._formula is not INFINITE

    def terms(self, index: int) -> Floats:
        if not self.bounded():
            return np.full(self.fit.n, np.inf)
        if index not in self._terms:
            parts = [np.sum(picks * corrected, 1) for _, picks, _, corrected in self._all(index)]
            self._terms[index] = np.concatenate(parts)
        return self._terms[index]

    def predicted(self, index: int) -> Floats:
        return np.concatenate([np.sum(picks * own, 1) for _, picks, own, _ in self._all(index)])

    def duals(self, index: int) -> Floats:
        return np.vstack([self._slopes(index, rows, picks) for rows, picks, *_ in self._all(index)])

    def weighted(self, weights: Floats) -> Floats:
        parts = [weights[rows] @ self._slopes(0, rows, picks) for rows, picks, *_ in self._all(0)]
        return np.sum(parts, axis=0)

    def sigma(self) -> float:
        return float(self.fit.data.weights.mean(self.values()))

    def candidates(self) -> Sums:
        fit, splits = self.fit, range(len(self.fit.splits))
        noise = self._noise(self._corrected, self._means)
        draws = normal_draws(noise.shape[1], _DRAWS) @ noise.T
        # Most draws are widened. Where many choices tie, the critical value needs a fair sample
        # of them all, and not only the neighbours of the one that happens to be the best.
        draws[_DRAWS // 8 :] *= 4
        picks = chosen(self._formula, np.vstack([self._means, self._means + draws]))
        picks = picks[distinct_rows(picks)[0]]

        def duals(i: int) -> Floats:
            return np.mean([self._slopes(index, ALL, picks[[i]]) for index in splits], axis=0)

        sums = Sums.of(np.zeros((len(picks), len(fit.shares))), duals)
        return replace(sums.plus(fit, self._corrected, picks), exposure=cache(self.cells))

    def inflation(self, se: float) -> float:
        """As for any program, from the spread of the choices when the predictions are shifted."""
        if se == 0 or not self.bounded() or isinstance(self._formula, Term):
            return 1.0
        table = self._tables[0]
        changes = Blocked(self._shape, lambda rows, own: -np.subtract(*table.at(rows))[:, own])
        noise = self._noise(changes, self.fit.data.weights.mean(changes))
        shifts = TIE_REACH * normal_draws(noise.shape[1], _SHIFTS) @ noise.T
        drawn = np.random.default_rng(0).choice(self.fit.n, UNITS, p=self.fit.data.weights.share)
        shifted = table.at(drawn)[0] + shifts[:, None]
        moved = chosen(self._formula, shifted.reshape(-1, shifted.shape[2]))
        return inflation(between(moved @ noise, _SHIFTS), se)

    def _all(self, index: int) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
        """Each block's rows, their choices, and their predicted and corrected terms."""
        for rows in self._tables[index].blocks:
            predicted, corrected = self._tables[index].at(rows)
            picks = chosen(self._formula, self._means[None] if self.fit.pooled else predicted)
            yield rows, picks, predicted, corrected

    @cached_property
    def _corrected(self) -> Blocked:
        """The corrected terms, averaged over the splits."""
        tables = self._tables
        return Blocked(
            self._shape, lambda rows, own: np.mean([t.at(rows)[1][:, own] for t in tables], 0)
        )

    @cached_property
    def _means(self) -> Floats:
        return self.fit.data.weights.mean(self._corrected)

    def _noise(self, columns: Blocked, means: Floats) -> Floats:
        centred = Blocked(columns.shape, lambda rows, own: columns.take(rows, own) - means[own])
        return factor(self.fit.data.weights.covariance(centred))

    def _slopes(self, index: int, rows: Index, picks: Floats) -> Floats:
        """The duals of some rows, given their picks or those of all. Each term has K by row."""
        rows, size = np.arange(self.fit.n)[rows], len(self.fit.shares)
        picks = np.broadcast_to(picks, (len(rows), picks.shape[1]))
        duals = np.zeros((size, len(rows)))
        for part in blocks(len(rows), size * picks.shape[1] // 4):
            gradients = _moments(self.fit)[index].at(rows[part], Gradients)
            slopes = terms(self.fit.structure.outcome.of_choice.upper(gradients, self.q))
            for picked, term in zip(picks[part].T, slopes, strict=True):
                if picked.any():
                    duals[:, part] += picked * term.change
        return duals.T


def inequalities(fit: Fit) -> tuple[Sums, list[str]]:
    """Means that the assumptions hold at zero or more, and their names."""
    outcome, data = fit.structure.outcome, fit.data
    thin = outcome.thin(data.response.T @ data.people)

    def listed(own: Moments) -> dict[str, Formula]:
        found = outcome.of_choice.inequalities(own, thin)
        return {name: formula for name, formula in found if formula is not INFINITE}

    # What is assumed of attriters says nothing of what is seen.
    named = {} if outcome.nonresponse else listed(_moments(fit)[0].at(slice(1)))
    sums = Sums.of(np.zeros((len(named), len(fit.shares))))
    if not named:
        return sums, []
    table = _Table(_moments(fit)[0], lambda own: Total(tuple(listed(own).values())))
    corrected = Blocked(table.shape, lambda rows, own: table.at(rows)[1][:, own])
    picks = chosen(table.formula, data.weights.mean(corrected)[None])[0]
    starts = np.cumsum([0, *(len(list(terms(formula))) for formula in named.values())])[:-1]

    def entries(rows: Index, columns: Index) -> Floats:
        return np.add.reduceat(corrected.take(rows) * picks, starts, axis=1)[:, columns]

    return sums.plus(fit, Blocked((fit.n, len(named)), entries), np.eye(len(named))), list(named)


def _moments(fit: Fit) -> list[Moments]:
    """For each split, the predictions in its signals. One choice for all rows still needs those."""

    def of(nuisances: tuple[Nuisance, ...]) -> Moments:
        data, alone = fit.data, fit.pooled and len(nuisances) == 1
        return Moments.of(
            fit.propensity,
            [(part.predicted, part.unit) for part in nuisances],
            data.response,
            fit.structure.outcome.edges,
            data.arm,
            data.weights.share,
            nuisances[0].inverse if alone else 1 / own_arm(fit.propensity, data.arm),
        )

    return fit.cached("moments", lambda: [of(split.signals.nuisances) for split in fit.splits])
