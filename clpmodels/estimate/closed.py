"""Duals in closed form for a numeric outcome, with or without restrictions on the design."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.fit import Fit
from clpmodels.estimate.duals import Dual, Rows
from clpmodels.estimate.family import MENU, PlugIn
from clpmodels.estimate.numeric.form import ClosedForm
from clpmodels.estimate.numeric.forms import Forms
from clpmodels.estimate.sums import Sums
from clpmodels.estimate.vertices import Vertices
from clpmodels.sample.blocks import Blocked, Index


class Closed(PlugIn):
    """Each unit gets the member of a closed form that is best at its predicted distribution."""

    def __init__(self, fit: Fit, q: Floats, forms: Forms, form: ClosedForm) -> None:
        super().__init__(fit, q)
        self._forms, self._form = forms, form
        self._rows = fit.cached("rows", lambda: forms.rows(fit))
        if form.convex:  # with no distant tie to find, the shares move by just their own error
            self.reach = 1.0

    def best(self, shares: Floats, folds: list[Ints] | None = None) -> Dual:
        return replace(self._form.best(shares), rows=self._rows)

    def dual(self, index: int) -> Dual:
        return self._pooled[0] if self.fit.pooled else super().dual(index)

    def on_rows(self, dual: Dual) -> Floats:
        """Its values at the knots, on the design's rows. It has no use for any restriction."""
        own = self._forms.to_rows(self._form, dual.table, self.q)
        extra = len(self.fit.structure.senses)
        return np.pad(own, [(0, 0), (0, extra)]) if extra else own

    def sigma(self) -> float:
        return self._pooled[1]

    def candidates(self) -> Sums:
        shares, noise = self.fit.shares, self.fit.loadings.signals
        sums = self._sums(self._form.candidates(shares, noise, self._rows))
        return replace(sums, constants=sums.constants + self._form.optimism(shares, noise))

    def least_candidate(self) -> Sums:
        return self._sums([self._pooled[0]])

    def menu(self, shares: Floats) -> Sums:
        return self._sums([self.best(b[None]) for b in shares[: 1 if self._form.fixed else MENU]])

    def inflation(self, se: float) -> float:
        return 1.0 if self._form.fixed else super().inflation(se)

    @cached_property
    def _pooled(self) -> tuple[Dual, float]:
        """The best member for all the rows, and its bound."""
        fit = self.fit
        members = self._form.in_cell if fit.in_cells else self._form.pooled
        duals = [replace(dual, rows=self._rows) for dual in members(fit.shares, self._rows)]
        terms = (dual.terms(fit, fit.signals, fit.splits[0].unit) for dual in duals)
        values = np.array([fit.data.weights.mean(each) for each in terms])
        best = np.argmax(values <= values.min() + 1e-13 * np.abs(duals[0].cells).max())
        return duals[best], float(values[best])

    def _sums(self, duals: list[Dual]) -> Sums:
        """The bounds of some members, each of which serves all the rows."""
        cells = np.vstack([dual.by_unit(dual.cells) for dual in duals])
        sums = Sums.of(cells, lambda i: duals[i].by_unit(self.on_rows(duals[i])))
        if self._rows is None or duals[0].exact is None:
            return sums
        return sums.plus(self.fit, _missed(self.fit, self._rows, duals, cells), np.eye(len(duals)))


def _missed(fit: Fit, rows: Rows, duals: list[Dual], cells: Floats) -> Blocked:
    """For each dual, the terms of what its (K,) `cells` miss between the knots."""

    def gaps(taken: Index, columns: Index) -> Floats:
        part, chosen = rows.take(taken), (duals[j].exact for j in np.arange(len(duals))[columns])
        exact = np.array([each(part) for each in chosen if each]).T
        return exact - fit.data.response[taken] @ cells[columns].T

    missed = Blocked((fit.n, len(duals)), gaps)
    arms = np.arange(fit.structure.n_arms)[:, None] == rows.arm
    means = (arms * (rows.share * rows.inverse)) @ missed

    def terms(taken: Index, columns: Index) -> Floats:
        centred = missed.take(taken, columns) - means[:, columns][rows.arm[taken]]
        return centred * rows.inverse[taken, None] + means[:, columns].sum(axis=0)

    return Blocked(missed.shape, terms)


class Restricted(PlugIn):
    """Each unit takes the better, at its prediction, of a closed form and a restricted vertex.

    The program on the knots knows the restrictions, but not where a value lies between two knots.
    The closed form knows that, and stays feasible with a multiplier of zero on each restriction.
    """

    def __init__(self, free: Closed, capped: Vertices) -> None:
        super().__init__(free.fit, free.q)
        self._free, self._capped = free, capped

    def best(self, shares: Floats, folds: list[Ints] | None = None) -> Dual:
        free, capped = self._free.best(shares), self._capped.best(shares, folds)
        return self._better(free, capped, free.at(shares) - capped.at(shares))

    def dual(self, index: int) -> Dual:
        free, capped = self._free.dual(index), self._capped.dual(index)
        shares = self.fit.splits[index].plug_in_for(self.q)
        own = np.array([self._free.sigma()]) if self.fit.pooled else free.at(shares)
        return self._better(free, capped, own - capped.at(shares))

    def sigma(self) -> float:
        return min(self._free.sigma(), self._capped.sigma())

    def candidates(self) -> Sums:
        return self._free.candidates().joined(self._capped.candidates())

    def menu(self, shares: Floats) -> Sums:
        return min(self._free, self._capped, key=lambda family: family.sigma()).menu(shares)

    def at_probes(self, shares: Floats) -> Dual:
        return self._capped.at_probes(shares)

    def _better(self, free: Dual, capped: Dual, gain: Floats) -> Dual:
        binds, units = gain > 1e-11 * np.abs(np.asarray(self.q)).max(), np.arange(len(gain))
        return replace(
            free,
            table=np.vstack([self._free.on_rows(free), capped.table]),
            weights=np.vstack([free.cells, capped.cells]),
            pick=np.where(
                binds, capped.picks(units).astype(int) + len(free.table), free.picks(units)
            ),
            linear=binds,
        )
