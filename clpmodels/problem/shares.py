"""A table of shares, states × arms, as the vector b."""

from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Floats
from clpmodels.exceptions import CLPError, listing, warn
from clpmodels.labels import is_numeric, locate, misplaced_control
from clpmodels.outcomes.seen import UNSELECTED
from clpmodels.problem.structure import Structure
from clpmodels.sample.suspects import check_table

#: How far from one an arm's shares may sum, as the rounded figures of a published table do.
ROUNDING = 0.02


def as_numbers(values: Any, what: str) -> Floats:
    """A new array of finite floats."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise CLPError(f"{what} must be an array of numbers ({error}).") from error
    if not np.all(np.isfinite(array)):
        raise CLPError(f"{what} has missing or infinite values. Give a number for every entry.")
    return array


def used_part(shares: Any, structure: Structure) -> Any:
    """A table without the empty rows and columns that unused levels of a categorical leave."""
    shares = _arranged(shares, structure)
    if not isinstance(shares, pd.DataFrame):
        return shares
    if any(pd.isna(part) for label in shares.index for part in _parts(label)):
        raise CLPError(
            "shares has a row whose label is missing. If it counts people whose outcome is not "
            f"seen, label it {UNSELECTED!r} for lee or survey_response. Otherwise drop it."
        )
    if shares.isna().any(axis=None):
        raise CLPError("shares has missing values. If they are empty cells, use .fillna(0).")
    values = as_numbers(shares, "shares")
    last = _parts(shares.index[-1])[0] if len(shares) > 2 else None
    if last in ("All", "Total") and np.allclose(values[-1], values[:-1].sum(axis=0)):
        raise CLPError(f"shares ends in a row of totals, {last!r}. Tabulate with margins=False.")
    check_table(shares)
    filled = shares.ne(0)
    if isinstance(shares.columns, pd.CategoricalIndex) and filled.any().sum() >= 2:
        shares = shares.loc[:, filled.any().to_numpy()]
    if isinstance(shares.index, pd.CategoricalIndex):
        shares = shares.loc[filled.any(axis=1).to_numpy() | (shares.index == UNSELECTED)]
    return shares


def _arranged(shares: Any, structure: Structure) -> Any:
    """With no arms, a labelled Series is a table too, as from value_counts()."""
    alone = structure.outcome.categorical and structure.n_arms == 1
    if alone and isinstance(shares, pd.Series) and not isinstance(shares.index, pd.RangeIndex):
        shares = shares.to_frame()
    return structure.outcome.arranged_table(shares) if isinstance(shares, pd.DataFrame) else shares


def _parts(label: Any) -> tuple[Any, ...]:
    return label if isinstance(label, tuple) else (label,)


def read_shares(structure: Structure, shares: Any) -> Floats:
    """The (K,) shares of the cells, from a table of shares or counts, or a vector of cells."""
    b = _cells(structure, _arranged(shares, structure))
    return _proportions(structure, b) if structure.outcome.categorical else b


def arm_sizes(structure: Structure, shares: Any, name: str) -> Floats:
    """The share of people in each arm of a table, on which the target `name` depends."""
    totals = np.bincount(structure.cell_arm, _cells(structure, shares)).astype(float)
    if np.all(np.abs(totals - 1) <= ROUNDING):
        raise CLPError(
            f"Target {name!r} depends on how many are in each arm, but each arm of shares sums to "
            "one. Give counts, or shares of everyone that sum to one over the whole table."
        )
    return totals / totals.sum()


def _cells(structure: Structure, shares: Any) -> Floats:
    values = as_numbers(shares, "shares")
    size = len(structure.cell_arm)
    if not structure.outcome.categorical or values.ndim == 1:
        if values.size != size:
            raise CLPError(f"shares has {values.size} entries. Give {size}, in the design's order.")
        if structure.outcome.categorical and isinstance(shares, pd.Series):
            _check_order(structure, shares.index)
        return values.ravel()
    if values.ndim != 2 or values.shape[1] != structure.n_arms:
        raise CLPError(
            f"shares has shape {values.shape}. Give a row for each of the states "
            f"{listing(structure.states)} and a column for each of the {structure.n_arms} arms."
        )
    labels = list(structure.states)
    if isinstance(shares, pd.DataFrame):
        values = values[:, _arm_order(structure, shares.columns)]
        if not isinstance(shares.index, pd.RangeIndex) or is_numeric(labels):
            labels = list(shares.index)
    if len(labels) != len(values):
        raise CLPError(f"shares has {len(values)} rows. Give one for each of {listing(labels)}.")
    where = locate(labels, structure.states, dict(structure.outcome.aliases))
    if -1 in where:
        raise CLPError(
            f"shares has a row for the unknown state {labels[where.index(-1)]!r}. The states are "
            f"{listing(structure.states)}."
        )
    listed = [structure.states[i] for i in where]
    if "selection" in structure.outcome.reads and not any(UNSELECTED in _parts(s) for s in listed):
        warn(
            f"shares has no {UNSELECTED!r} row, so everyone counts as selected and the bounds "
            "ignore attrition. pandas.crosstab drops missing outcomes: tabulate "
            f"outcome.astype(object).fillna({UNSELECTED!r}). If all are seen, add a row of zeros."
        )
    table = np.zeros((len(structure.states), structure.n_arms))
    np.add.at(table, where, values)
    b = np.array([table[structure.states.index(state), arm] for arm, state in structure.cells])
    if not np.isclose(np.abs(b).sum(), np.abs(table).sum()):
        raise CLPError("shares has a state in an arm that lacks it. See design.rows for the cells.")
    return b


def _check_order(structure: Structure, index: pd.Index) -> None:
    """A vector goes by position, so labels of (arm, state) must not say otherwise."""
    if index.nlevels == 1:
        return
    arms = index.get_level_values(0)
    by_arm = np.array_equal(pd.factorize(arms, sort=is_numeric(arms))[0], structure.cell_arm)
    where = locate(index.droplevel(0), structure.states)
    listed = [structure.states[i] for i in where]
    if not by_arm or (-1 not in where and listed != [state for _, state in structure.cells]):
        raise CLPError(
            "shares is a Series whose labels are not in the order of design.rows. Give a table "
            "with a row for each state and a column for each arm, as from pandas.crosstab."
        )


def _arm_order(structure: Structure, index: pd.Index) -> list[int]:
    """Columns go by the design's names for its arms, or by number, or else as they stand."""
    columns = list(index)
    ordered = isinstance(index, pd.CategoricalIndex) and index.dtype.ordered
    named = locate(structure.arms, columns)
    if named and -1 not in named:
        return named
    if is_numeric(columns):
        return np.argsort(index.codes if ordered else columns).tolist()
    if doubt := misplaced_control(columns):
        warn(f"{doubt} Put the control's column first in shares.")
    return list(range(len(columns)))


def _proportions(structure: Structure, b: Floats) -> Floats:
    totals = np.bincount(structure.cell_arm, b)
    counts = np.all(b == np.round(b)) and totals.min() > 0
    if not structure.outcome.randomized:
        if b.min() < 0 or totals.min() <= 0 or not (counts or abs(b.sum() - 1) <= ROUNDING):
            raise CLPError(
                f"The {structure.title} bounds depend on how many are in each arm, and the arms of "
                f"shares sum to {listing(totals.round(4))}. Give counts, or shares of everyone "
                "that sum to one over the whole table, with no arm empty."
            )
        return b / b.sum()
    joint = abs(b.sum() - 1) <= ROUNDING and totals.min() > 0
    if b.min() < -1e-12 or not (counts or joint or np.all(np.abs(totals - 1) <= ROUNDING)):
        raise CLPError(
            f"The arms of shares sum to {listing(totals.round(4))}, and its least entry is "
            f"{b.min():.4g}. Give counts, or shares that sum to one in each arm, none negative."
        )
    stray = np.flatnonzero((b > 0) & ~structure.possible)
    if len(stray):
        arm, state = structure.cells[stray[0]]
        raise CLPError(
            f"State {state!r} has a share in arm {arm}, but no type can produce it there. Add a "
            "type that does, or check the order of the arms."
        )
    return b / totals[structure.cell_arm]
