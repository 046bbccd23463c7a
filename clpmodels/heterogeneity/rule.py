"""A shallow tree that picks, for each person, the formula of a bound."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from clpmodels._typing import Floats, Ints
from clpmodels.estimate.bounds import own_bound
from clpmodels.estimate.solver import Solver
from clpmodels.estimate.sums import Sums
from clpmodels.exceptions import CLPError
from clpmodels.heterogeneity import terms
from clpmodels.heterogeneity.display import Printed, by_leaf, leaf_table, plot_tree
from clpmodels.heterogeneity.trees import Grower, corrected
from clpmodels.inference.effective import Error
from clpmodels.inference.intervals import check_alpha
from clpmodels.inference.moments import contenders, slack
from clpmodels.parallel import one_thread
from clpmodels.problem.formulas import MESSAGE_DIGITS, legend, linear_form
from clpmodels.problem.target import Side
from clpmodels.record import Record
from clpmodels.report.notes import marked
from clpmodels.report.tables import Report
from clpmodels.sample.read import Sample
from clpmodels.sample.weights import Weights, factor
from clpmodels.words import level, numbers, one_line, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The rows whose predictions suggest the formulas that a tree may pick from.
_SUGGESTING = 256
#: A longer formula goes below the table.
_SHORT = 36
#: A tightening within this many standard errors of zero has no share.
_CLEAR = 2.0


class Rule(Printed):
    """Which formula binds for whom, from `CLPResults.rule`. Print it to read it.

    Attributes
    ----------
    value : float
        The bound that the rule gives. Each fold is scored by the tree of the other folds, and the
        tree that is printed was grown on all the rows.
    bse : float
        Its standard error.
    kept : float
        The share that the rule keeps of the tightening from a formula for each row. It is zero for
        one leaf, and NaN if there is no clear tightening.
    leaves : DataFrame
        For each leaf's conditions, its ``share`` of the sample, its ``bound`` and its ``formula``.

    Examples
    --------
    >>> from clpmodels import CLP, datasets
    >>> data = datasets.simulate_jobs_first(5000, quarters=1, random_state=0)
    >>> roles = dict(treatment="D", design="kline_tartari")
    >>> res = CLP.from_formula("state ~ earn1 + afdc1", data, **roles).fit("ols")
    >>> rule = res.rule("0n->1r", "lower", depth=1)
    >>> round(rule.value, 2), len(rule.leaves)
    (0.1, 2)
    """

    def __init__(
        self, record: Record, sample: Sample, target: str, side: Side, depth: int, covariates: Any
    ) -> None:
        terms.check_side(side)
        objective = terms.require(record, target, (side,))
        if objective.varying or objective.arms > 1:
            raise CLPError(
                f"{target!r} varies by row or holds the propensity, so no one formula "
                "serves a leaf. Use project() or by()."
            )
        if selection := record.fit.structure.selection:
            selection.require_direction("rule")
        grower, solver, fit = Grower(record, sample, covariates, depth), record.solver, record.fit
        sign, q, _ = objective.oriented(side)
        mean, denominator = fit.data.weights.mean, terms.denominator(solver, objective)
        self._record, self._target, self._side = record, target, side
        self._notes = [*grower.notes, *terms.off_centre(record, target)]

        def menu(rows: Ints) -> Sums:
            # A fold's own predictions come from the other folds, and so may suggest its formulas.
            weight = fit.data.weights.weight[rows]
            rng = np.random.default_rng(record.description.seed)
            split = fit.splits[0]
            drawn = split.predicted[
                split.unit[rng.choice(rows, _SUGGESTING, p=weight / weight.sum())]
            ]
            return solver.family(q).menu(np.vstack([drawn.mean(axis=0), drawn]))

        def costs(choices: Sums) -> Floats:
            return choices.centred(fit) + choices.means(fit)

        offered = menu(np.arange(fit.n))
        table = costs(offered)
        self._tree, leaf = grower.whole(table)
        printed = sign * table[np.arange(len(leaf)), np.array(self._tree.choices())[leaf]]
        values = sign * grower.out_of_fold(lambda rows: costs(menu(rows)))[1]
        mass = float(mean(denominator))
        self.value = float(mean(values)) / mass + 0.0
        self._influence = (values - self.value * denominator) / mass
        if np.abs(self._influence).max() <= 1e-11 * np.abs(table).max() / mass:
            self._influence = np.zeros(len(values))
        self._moved = (printed - values) / mass
        self._near = _neighbours(table, sign * printed, leaf, fit.data.weights)
        self.bse = fit.data.weights.se(self._influence)

        # With the same signals, the three bounds differ by their duals alone.
        pooled = own_bound(Solver(fit.pool(adjusted=True)), objective, side)
        full = own_bound(solver, objective, side)
        self._pooled, self._full = pooled.value, full.value
        noise = _CLEAR * fit.data.weights.se(pooled.influence - full.influence)
        noise += 1e-9 * np.abs(q).max()
        clear = sign * (self._pooled - self._full) > noise
        # One leaf is one formula for everyone, whatever the folds' trees gained.
        gained = self._pooled - self.value if self._tree.root.splits else 0.0
        self.kept = gained / (self._pooled - self._full) + 0.0 if clear else np.nan

        self._linear = solver.family(q).program is not None
        used = list(dict.fromkeys(self._tree.choices()))
        self._letters = [f"formula {used.index(c) + 1}" for c in self._tree.choices()]
        self.leaves = by_leaf(
            self._tree, leaf, fit.data.weights, denominator, objective, bound=printed
        )
        self.leaves["formula"] = [
            linear_form(fit.structure, sign * offered.cells[choice], digits=MESSAGE_DIGITS)
            if self._linear
            else letter
            for choice, letter in zip(self._tree.choices(), self._letters, strict=True)
        ]

    @one_thread()
    def limit(self, alpha: float = 0.05) -> float:
        """The one-sided confidence limit for the rule's bound.

        Parameters
        ----------
        alpha : float
            One minus the confidence level. The default gives 95%.

        Returns
        -------
        float
            The target lies beyond it with probability at most `alpha`.

        Examples
        --------
        >>> from clpmodels import CLP, datasets
        >>> data = datasets.simulate_jobs_first(5000, quarters=1, random_state=0)
        >>> roles = dict(treatment="D", design="kline_tartari")
        >>> res = CLP.from_formula("state ~ earn1 + afdc1", data, **roles).fit("ols")
        >>> rule = res.rule("0n->1r", "lower", depth=1)
        >>> round(rule.limit(), 2)
        0.0
        """
        check_alpha(alpha)
        objective = self._record.objective(self._target)
        own, raised = corrected(
            self._record, objective, self._side, self.value, self._influence, self._moved
        )
        # Where several formulas tie in a leaf, the best of them in the sample is the luckiest.
        c, reach = -float(ndtri(alpha)), slack(self._record.n_groups)
        tied = contenders(*self._near, c, reach, lambda _: Error(0.0))[1] / own.allowance
        return float(np.clip(own.limit(max(raised * c, tied)).value, *objective.limits))

    def predict(self, data: Any) -> pd.Series:
        """The formula that the rule gives each row of a frame.

        Parameters
        ----------
        data : DataFrame
            It needs only the columns on which the tree splits.

        Returns
        -------
        Series
            The formulas as text, with the index of `data`.

        Examples
        --------
        >>> from clpmodels import CLP, datasets
        >>> data = datasets.simulate_jobs_first(5000, quarters=1, random_state=0)
        >>> roles = dict(treatment="D", design="kline_tartari")
        >>> res = CLP.from_formula("state ~ earn1 + afdc1", data, **roles).fit("ols")
        >>> res.rule("0n->1r", "lower", depth=1).predict(data).shape
        (5000,)
        """
        leaf = self._tree.leaf_of(data)
        return pd.Series(self.leaves["formula"].to_numpy()[leaf], leaf.index, name="formula")

    def summary(self, alpha: float = 0.05) -> Report:
        """A table of the leaves, with the rule's bound in its notes.

        Parameters
        ----------
        alpha : float
            One minus the confidence level. The default gives 95%.

        Returns
        -------
        Summary
            Print it, or use ``as_text``, ``as_html``, ``as_csv`` or ``as_latex``.

        Examples
        --------
        >>> from clpmodels import CLP, datasets
        >>> data = datasets.simulate_jobs_first(5000, quarters=1, random_state=0)
        >>> roles = dict(treatment="D", design="kline_tartari")
        >>> res = CLP.from_formula("state ~ earn1 + afdc1", data, **roles).fit("ols")
        >>> table = res.rule("0n->1r", "lower", depth=1).summary()
        """
        record, formulas = self._record, self.leaves["formula"]
        value, bse, limit, pooled, full = numbers(
            [self.value, self.bse, self.limit(alpha), self._pooled, self._full], 4
        )
        part = "all" if self.kept > 1 else percent(self.kept) if self.kept > 1e-3 else "none"
        kept = f"The rule keeps {part} of that tightening."
        scored = (
            "Out of fold the rule's bound is"
            if self._tree.root.splits
            else "No split clearly pays, so the rule is one formula. The folds' trees may differ "
            "from it, and out of fold their bound is"
        )
        notes = [
            f"{scored} {value} (standard error {bse}, one-sided {level(alpha)} limit {limit}). "
            "The leaves' own figures are in sample.",
            f"One formula for everyone gives {pooled}, and a formula for each row {full}. "
            + ("That is no clear tightening." if np.isnan(self.kept) else kept),
        ]
        if not self._linear:
            notes.append(
                "Each dual here is a function of the outcome or the propensity, and has no short "
                "formula. Leaves with the same number share one."
            )
        elif self._shown != list(formulas):
            notes += [f"In {n}: {text}." for n, text in zip(self._letters, formulas, strict=True)]
        structure, objective = record.fit.structure, record.objective(self._target)
        if self._linear and objective.denominator is not None:
            over = linear_form(structure, objective.denominator, digits=MESSAGE_DIGITS)
            notes.append(f"Each formula is divided by {over}.")
        if said := legend(" ".join(formulas), structure, record.description.arms):
            notes.append(f"{said.strip()} Shares are among the people of the leaf.")
        table = leaf_table(self._title, self.leaves, self._shown)
        return Report([table], list(dict.fromkeys([*notes, *self._notes, *terms.cautions(record)])))

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the tree.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.

        Examples
        --------
        >>> from clpmodels import CLP, datasets
        >>> data = datasets.simulate_jobs_first(5000, quarters=1, random_state=0)
        >>> roles = dict(treatment="D", design="kline_tartari")
        >>> res = CLP.from_formula("state ~ earn1 + afdc1", data, **roles).fit("ols")
        >>> figure = res.rule("0n->1r", "lower", depth=1).plot()
        """
        bounds = numbers(self.leaves["bound"], 3)
        texts = [f"{shown}\n= {bound}" for shown, bound in zip(self._shown, bounds, strict=True)]
        return plot_tree(
            self._tree, texts, self.leaves["share"], [False] * len(texts), self._title, ax
        )

    @property
    def _title(self) -> str:
        title = f"Rule for the {self._side} bound of {one_line(self._target)}"
        return marked(title, self._record.refuted)

    @property
    def _shown(self) -> list[str]:
        formulas = list(self.leaves["formula"])
        return formulas if max(map(len, formulas)) <= _SHORT else self._letters


def _neighbours(table: Floats, own: Floats, leaf: Ints, weights: Weights) -> tuple[Floats, Floats]:
    """The bounds, and their loadings, of the rules that differ from a tree in one leaf's choice."""
    means, scores = [], []
    for number in np.unique(leaf):
        swapped = np.where((leaf == number)[:, None], table, own[:, None])
        means.append(weights.mean(swapped))
        scores.append(weights.scores(swapped - means[-1]))
    stacked = np.hstack(scores)
    return np.concatenate(means), factor(stacked.T @ stacked)
