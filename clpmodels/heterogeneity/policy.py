"""A shallow tree that treats where the worst case still pays."""

from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from clpmodels.estimate.ends import Estimates
from clpmodels.exceptions import CLPError
from clpmodels.heterogeneity import terms
from clpmodels.heterogeneity.plot_tree import plot_tree
from clpmodels.heterogeneity.tables import Printed, by_leaf, leaf_table
from clpmodels.heterogeneity.trees import Grower, guarded
from clpmodels.inference import stoye
from clpmodels.inference.intervals import check_alpha
from clpmodels.parallel import one_thread
from clpmodels.problem.target import SIDES
from clpmodels.record import Record
from clpmodels.report.notes import marked
from clpmodels.report.tables import Report
from clpmodels.sample.read import Sample
from clpmodels.words import level, numbers, one_line, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ACTIONS = ("do not treat", "treat")


class Policy(Printed):
    """Whom to treat, from `CLPResults.policy`. Print it to read it.

    Attributes
    ----------
    bounds, bse : Series
        The ``lower`` and ``upper`` end of the gain over treating nobody, net of the cost and
        averaged over everyone, and their standard errors. Each fold is scored by the tree of the
        other folds, and the tree that is printed was grown on all the rows.
    treated : float
        The share of the sample that the printed tree treats.
    leaves : DataFrame
        For each leaf's conditions, its ``share`` of the sample, the ``lower`` and ``upper`` end of
        its effect, and whether to ``treat`` it.
    """

    def __init__(
        self, record: Record, sample: Sample, target: str, depth: int, cost: Any, covariates: Any
    ) -> None:
        if isinstance(cost, bool) or not isinstance(cost, Real) or not np.isfinite(float(cost)):
            raise CLPError(f"cost={cost!r} cannot be used. Give one number, in the target's units.")
        objective, solver = terms.require(record, target), record.solver
        grower, weights = Grower(record, sample, covariates, depth), record.fit.data.weights
        self._record, self._target, self._cost, self._notes = (
            record,
            target,
            float(cost),
            grower.notes,
        )
        lower, upper = (terms.numerator(solver, objective, side) for side in SIDES)
        source = terms.denominator(solver, objective)
        net = np.column_stack([lower, upper]) - self._cost * source[:, None]
        costs = np.column_stack([np.zeros(len(net)), -net[:, 0]])
        self._tree, leaf = grower.whole(costs)
        treats = np.array(self._tree.choices(), dtype=bool)
        # To treat nobody gains exactly nothing, whatever the folds' trees do.
        held_out = grower.choices_out_of_fold(costs) + 0.0 if treats.any() else np.zeros(len(net))
        gains, mass = held_out[:, None] * net, float(weights.mean(source))
        values = weights.mean(gains) / mass + 0.0
        low, high = np.array(objective.limits) - self._cost
        gain = replace(objective, limits=(min(low, 0.0), max(high, 0.0)))
        influence = (gains - np.outer(source, values)) / mass
        self._estimates = Estimates({target: gain}, values[None], influence, weights, ())
        self._moved = (treats[leaf, None] * net - gains) / mass
        self.bounds = pd.Series(self._estimates.bounds[0], SIDES, name="gain")
        self.bse = pd.Series(self._estimates.se[0], SIDES, name="gain")
        self.leaves = by_leaf(
            self._tree, leaf, weights, source, objective, lower=lower, upper=upper
        )
        self.leaves["treat"] = treats
        self.treated = float(self.leaves["share"] @ treats)

    def predict(self, data: Any) -> pd.Series:
        """Whether to treat each row of a frame, which needs only the columns in the tree."""
        leaf = self._tree.leaf_of(data)
        return pd.Series(self.leaves["treat"].to_numpy()[leaf], leaf.index, name="treat")

    @one_thread()
    def conf_int(self, alpha: float = 0.05) -> pd.Series:
        """The interval for the gain. It is Stoye's, guarded as those of the results are."""
        check_alpha(alpha)
        estimates = self._estimates
        plain, limits, errors = stoye.Ends.of(estimates, 0), [], []
        z, gain = -float(ndtri(alpha / 2)), estimates.objectives[self._target]
        for j, side in enumerate(SIDES):
            value, influence = float(estimates.values[0, j]), estimates.influence[:, j]
            if not influence.any():
                limits.append(value)
                errors.append(0.0)
                continue
            end, raised = guarded(self._record, gain, side, value, influence, self._moved[:, j])
            limits.append(end.limit(raised * plain.critical(alpha), False))
            errors.append(end.error.se * raised * end.unstable_duals * end.error.student(z) / z)
        wider = replace(plain, se_lower=errors[0], se_upper=errors[1])
        interval = stoye.with_centre((limits[0], limits[1]), wider, alpha)
        return pd.Series(estimates.held(np.array([interval]))[0], SIDES, name="gain")

    def summary(self, alpha: float = 0.05) -> Report:
        """The leaves and the gain. It has ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``."""
        lower, upper, low, high = numbers([*self.bounds, *self.conf_int(alpha)], 4)
        among = "person"
        if self._record.objective(self._target).divided:
            among += " in the target's denominator"
        gain = lower if lower == upper else f"between {lower} and {upper}"
        reading = (
            f"It treats {percent(self.treated)} of the sample. Out of fold its gain over treating "
            f"nobody is {gain} for each {among}, net of the cost ({level(alpha)} interval {low} to "
            f"{high})."
        )
        if not self.treated:
            reading = "It treats nobody: no group's worst case clearly exceeds the cost."
        notes = [
            reading,
            "A leaf's lower and upper ends are those of its effect before the cost, in sample. "
            "Larger values of the target count as better.",
            *self._notes,
            *terms.cautions(self._record),
        ]
        actions = [_ACTIONS[int(treat)] for treat in self.leaves["treat"]]
        return Report([leaf_table(self._title, self.leaves, actions)], list(dict.fromkeys(notes)))

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the tree. Leaves that are treated are shaded."""
        texts = []
        for _, leaf in self.leaves.iterrows():
            lower, upper = numbers([leaf["lower"], leaf["upper"]], 3)
            effect = lower if lower == upper else f"[{lower}, {upper}]"
            texts.append(f"{_ACTIONS[int(leaf['treat'])]}\n{effect}")
        shaded = list(self.leaves["treat"])
        return plot_tree(self._tree, texts, self.leaves["share"], shaded, self._title, ax)

    @property
    def _title(self) -> str:
        title = (
            f"Policy: treat where the worst case of {one_line(self._target)} exceeds {self._cost:g}"
        )
        return marked(title, self._record.refuted)
