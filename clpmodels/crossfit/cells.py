"""The fit whose predictions are the shares within a few cells of the covariates, with no folds."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.fit import Fit, PropensityKind, Split, pooled_fit
from clpmodels.crossfit.observed import Observed
from clpmodels.crossfit.signals import Nuisance, Signals
from clpmodels.exceptions import CLPError, listing
from clpmodels.problem.structure import Structure
from clpmodels.sample.units import collapse

MOST_CELLS = 100
#: With fewer observations than this in the average cell and arm, the bounds are clearly too narrow.
FEW = 20
_REMEDY = "Merge cells, cut a continuous column with pandas.qcut, or use the default first stage."


def read_cells(
    data: Observed, exog: Floats, names: list[str], arms: list[Any]
) -> tuple[Ints, tuple[str, ...]]:
    """Each row's cell, and any warning."""
    cell, first = collapse(exog)
    if len(first) > MOST_CELLS:
        most = names[int(np.argmax([len(np.unique(column)) for column in exog[first].T]))]
        raise CLPError(
            f"fit('cells') needs at most {MOST_CELLS} cells, but the covariates make "
            f"{len(first):,}, and {most!r} has the most values. {_REMEDY}"
        )
    informing = data.people * (data.inverse(np.ones((len(cell), len(arms)))) > 0)
    people = _table(cell, data.arm, informing, len(arms))
    if people.min() < 2:
        where, arm = np.unravel_index(people.argmin(), people.shape)
        values = ", ".join(f"{n} = {x:g}" for n, x in zip(names, exog[first[where]], strict=True))
        raise CLPError(
            f"fit('cells') needs two observations of each of the arms {listing(arms, 8)} in every "
            f"cell, but arm {arms[arm]!r} has {people.min():.0f} where {values}. {_REMEDY}"
        )
    note = (
        f"The {len(first)} cells have {people.mean():.0f} observations an arm on average. Bounds "
        f"from cells' own shares are then too narrow, though the interval allows for it. {_REMEDY}"
    )
    return cell, (note,) * bool(people.mean() < FEW)


def mix_strata(data: Observed, cell: Ints) -> bool:
    """Whether some cell holds strata with different chances, which its own shares would hide."""
    strata = data.weights.strata
    return strata is not None and collapse(strata.shares, cell)[0].max() > cell.max()


def cell_shares(data: Observed, cell: Ints, n_arms: int) -> Floats:
    """The (n, arms) share of each arm in the row's cell."""
    table = _table(cell, data.arm, data.weights.share, n_arms)
    return (table / table.sum(axis=1, keepdims=True))[cell]


def cells_fit(
    structure: Structure, data: Observed, cell: Ints, propensity: Floats, kind: PropensityKind
) -> Fit:
    """The fit whose bound is the mean of the cells' pooled bounds."""
    if not cell.any():
        return pooled_fit(structure, data, propensity, kind)
    share, inverse, n_arms = data.weights.share, data.inverse(propensity), structure.n_arms
    standing = _table(cell, data.arm, share * inverse, n_arms)
    totals = sparse.csr_array((share * inverse, (cell, np.arange(len(cell))))) @ data.response
    shares = totals.toarray() / standing[:, structure.cell_arm]
    scale = np.ones(len(cell))
    if (arm := _untrimmed(structure)) is not None:
        scale = (data.arm == arm) / propensity[:, arm]
        scale /= share @ scale
    # In each arm, a cell's inverse propensities are scaled to add up to the cell's share.
    inverse *= (np.bincount(cell, share * scale)[:, None] / standing)[cell, data.arm]
    signals = Signals(data, structure.cell_arm, (Nuisance(shares, cell, inverse, scale),))
    split = Split(signals, shares, shares, cell, np.zeros(len(shares), dtype=np.intp))
    none = np.zeros(0, dtype=np.intp)
    return Fit(structure, data, propensity, kind, (split,), None, none, shares[:0], in_cells=True)


def cells_of(fit: Fit, rows: Ints) -> Fit:
    """The fit of a subgroup, from its own shares in each cell."""
    data, cell = fit.data.take(rows), np.unique(fit.splits[0].unit[rows], return_inverse=True)[1]
    if _table(cell, data.arm, data.inverse(fit.propensity[rows]), fit.structure.n_arms).min() == 0:
        raise CLPError(f"In a subgroup, a cell of fit('cells') lacks an arm. {_REMEDY}")
    found = cells_fit(fit.structure, data, cell, fit.propensity[rows], fit.propensity_kind)
    return replace(found, smoothing=fit.smoothing)


def pooled_by_cell(fit: Fit) -> list[tuple[Ints, Fit]]:
    """The rows of each cell, and their pooled fit."""

    def found() -> list[tuple[Ints, Fit]]:
        unit = fit.splits[0].unit
        return [(rows, of(rows)) for rows in (np.flatnonzero(unit == g) for g in np.unique(unit))]

    def of(rows: Ints) -> Fit:
        own = pooled_fit(fit.structure, fit.data.take(rows), fit.propensity[rows], "known")
        return replace(own, smoothing=fit.smoothing, in_cells=True)

    return fit.cached("pooled by cell", found)


def _untrimmed(structure: Structure) -> int | None:
    """The arm whose selected are the always-selected. Lee (2009) takes the cells' sizes from it."""
    signs = structure.selection.signs if structure.selection else ()
    return 0 if set(signs) == {1} else 1 if signs == (-1,) else None


def _table(cell: Ints, arm: Ints, values: Floats, n_arms: int) -> Floats:
    size = (cell.max() + 1) * n_arms
    return np.bincount(cell * n_arms + arm, values, size).reshape(-1, n_arms).astype(float)
