"""What rules and policies share: the columns, the trees of the folds, and the leaves in words."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.balance import predictor
from clpmodels.estimate.bounds import Estimate
from clpmodels.estimate.instability import AT_A_TIE
from clpmodels.exceptions import CLPError, warn
from clpmodels.heterogeneity import terms
from clpmodels.heterogeneity.features import Feature, features_of, in_words
from clpmodels.heterogeneity.search import Costs, Node, grow
from clpmodels.inference.limits import Bound
from clpmodels.inference.sampling import Sampling
from clpmodels.options import whole_number
from clpmodels.problem.objective import Objective
from clpmodels.problem.target import Side
from clpmodels.record import Record
from clpmodels.sample import columns
from clpmodels.sample.baseline import read_baseline, refuse_outcome
from clpmodels.sample.folds import assign_folds
from clpmodels.sample.frames import Rows, get_column
from clpmodels.sample.read import Sample
from clpmodels.sample.states import ordered_codes
from clpmodels.sample.units import collapse

MAX_DEPTH = 6
#: The folds of a fit that has none of its own.
_FOLDS = 5


@dataclass(frozen=True)
class Tree:
    """A tree on the user's columns."""

    root: Node
    features: tuple[Feature, ...]

    def conditions(self) -> list[str]:
        """Who is in each leaf."""
        return [
            in_words([(self.features[j], cut, yes) for j, cut, yes in path])
            for path, _ in self.root.leaves()
        ]

    def choices(self) -> list[int]:
        return [choice for _, choice in self.root.leaves()]

    def leaf_of(self, data: Any) -> pd.Series:
        """The leaf of each row of a frame, which needs only the columns that the tree asks of."""
        rows = Rows.of(data)
        bins = np.zeros((len(rows), len(self.features)), dtype=np.intp)
        for j in {j for path, _ in self.root.leaves() for j, _, _ in path}:
            name = self.features[j].name
            column = columns.normalise(rows.column(name, "the tree"), f"Column {name!r}")
            bins[:, j] = self.features[j].bins(column)
        return pd.Series(self.root.leaf_of(bins), rows.index)


class Grower:
    """Grows trees on a fit's n rows, summed into units that share their cluster and columns.

    Attributes
    ----------
    fold : (n,)
    notes
        What the user was warned of.
    """

    def __init__(self, record: Record, sample: Sample, covariates: Any, depth: int) -> None:
        fit, self._depth = record.fit, whole_number("depth", depth, 0)
        if depth > MAX_DEPTH:
            raise CLPError(f"depth={depth} is too deep to read. Use at most {MAX_DEPTH}.")
        if fit.pooled:
            raise CLPError(
                "A tree needs a first stage, and these results are pooled. Put covariates in the "
                "formula, and fit with a first stage other than 'none'."
            )
        if fit.in_cells:
            raise CLPError(
                "A tree needs a cross-fitted first stage, and 'cells' has no folds. Use by() for "
                "the cells' own bounds, or fit with another first stage."
            )
        named = _columns(sample, covariates)
        blocks, origin = fit.data.weights.blocks, fit.data.origin
        first: Ints = np.arange(len(origin))
        self._unit = first
        if blocks.cluster is not None or covariates is not None:
            raw = _numbers(named.values(), origin)
        if blocks.cluster is not None:
            self._unit, first = collapse(raw, blocks.cluster)
        found = []
        for name, column in named.items():
            own = column.take(origin[first])
            features = features_of(name, own, sample.inputs.get(name, False))
            found += [(feature, feature.bins(own).astype(np.int8)) for feature in features]
        self._features = tuple(feature for feature, _ in found)
        self._bins = (
            np.array([bins for _, bins in found]).reshape(-1, len(first)).T.astype(np.int8, "C")
        )
        self._summing = sparse.csr_array((blocks.share, (self._unit, np.arange(len(origin)))))
        self._units = self._summing.sum(axis=1), blocks.count[first], blocks.codes[first]
        self.fold, self._first = _folds(record), first
        self.notes = []
        novel = covariates is not None and not set(named) <= set(sample.inputs)
        checked = novel and terms.needs_balance(fit)
        if checked and (late := predictor(raw, list(map(str, named)), fit.data, fit.propensity)):
            self.notes.append(terms.imbalance(fit, repr(late), "tree"))
            warn(self.notes[-1])

    def whole(self, costs: Floats) -> tuple[Tree, Ints]:
        """The tree of all the rows, from their (n, m) costs, and each row's leaf."""
        root = grow(self._costs(costs), self._depth)
        return Tree(root, self._features), root.leaf_of(self._bins)[self._unit]

    def out_of_fold(self, costs: Callable[[Ints], Floats]) -> tuple[Ints, Floats]:
        """Each row's choice under the tree of the other folds, and its cost.

        `costs` gives all the rows' costs for the choices that are open to the rows of a fold.
        """
        choices, paid = np.empty(len(self.fold), dtype=np.intp), np.empty(len(self.fold))
        for label in np.unique(self.fold):
            rows = np.flatnonzero(self.fold == label)
            table, others = costs(rows), np.flatnonzero(self.fold[self._first] != label)
            root = grow(self._costs(table).take(others), self._depth)
            choices[rows] = root.choices(self._bins)[self._unit[rows]]
            paid[rows] = table[rows, choices[rows]]
        return choices, paid

    def _costs(self, costs: Floats) -> Costs:
        return Costs(self._bins, self._summing @ costs, *self._units)


def _columns(sample: Sample, covariates: Any) -> dict[Hashable, pd.Series]:
    """The columns that a tree may ask of: those given, or those that the formula uses."""
    if sample.frame is None:
        raise CLPError("This model has no data frame to take columns from. Pass exog= to give one.")
    if covariates is None:
        names = list(sample.inputs if sample.outcome is not None else sample.frame.columns)
        rows = Rows(sample.frame, sample.positions)
        if not names:
            raise CLPError("The formula uses no column as it stands. Name some in covariates=.")
        return {n: columns.normalise(rows.column(n, "the tree"), f"Column {n!r}") for n in names}
    listed = [covariates] if isinstance(covariates, str) else covariates
    if not isinstance(listed, Sequence | pd.Index) or not len(listed):
        raise CLPError(f"covariates={covariates!r} cannot be used. Give a list of column names.")
    names = [get_column(sample.frame, name, "in covariates=").name for name in listed]
    refuse_outcome(sample, names)
    return {name: read_baseline(sample, name) for name in names}


def _numbers(named: Iterable[pd.Series], rows: Ints) -> Floats:
    """Columns as finite numbers that are equal where they are."""
    parts = []
    for column in named:
        values = ordered_codes(column)[0] if columns.is_categorical(column) else column.to_numpy()
        if not (finite := np.isfinite(values)).all():
            values = np.unique(
                np.where(finite | np.isinf(values), values, -np.inf), return_inverse=True
            )[1]
        parts.append(values[rows])
    return np.array(parts, dtype=float).T.copy()


def _folds(record: Record) -> Ints:
    fit = record.fit
    fold, blocks = fit.splits[0].fold[fit.splits[0].unit], fit.data.weights.blocks
    if np.ptp(fold):
        return fold
    if blocks.count.max() > 1:
        raise CLPError(
            "A tree on a table of counts needs the fit's own folds. Fit with a learner and at "
            "least two folds."
        )
    rng = np.random.default_rng(record.description.seed)
    return assign_folds(blocks.codes, fit.data.arm, blocks.count, _FOLDS, 1, rng)[2][0]


def corrected(
    record: Record, objective: Objective, side: Side, value: float, influence: Floats, moved: Floats
) -> tuple[Bound, float]:
    """A tree's bound, and the factor on its critical value for the trees' being unstable.

    `moved` is how far each row's influence value under the printed tree is from its own.
    """
    weights = record.fit.data.weights
    # With a `per`, the limit would come from the fit's own duals, and not from the tree's.
    plain = replace(objective, per=None)
    bound = Bound(record.solver, Sampling(record.fit), plain, side, Estimate(value, influence))
    se = weights.se(influence)
    # The folds' trees share most of their rows, so that half of their error does not show.
    own = np.sqrt(1 + 2 * (weights.se(moved) / se) ** 2) if se else 1.0
    return bound, min(float(own), max(AT_A_TIE / bound.allowance, 1.0))
