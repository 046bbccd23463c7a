"""Held-out bounds and their errors, end by end, by which first stages are compared."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit, Split
from clpmodels.crossfit.observed import Observed
from clpmodels.crossfit.signals import signal
from clpmodels.estimate.registry import solver_for
from clpmodels.learners.selection import Scores
from clpmodels.learners.training import Training
from clpmodels.problem.objective import Objective
from clpmodels.problem.sharp import EMPTY, end_at
from clpmodels.problem.structure import Structure
from clpmodels.problem.target import SIDES
from clpmodels.sample.weights import Weights

#: The most targets and units that have a say. More would cost time and change little.
MAX_TARGETS, MOST_UNITS = 12, 20_000


class BoundJudge:
    """Scores guides by the bounds on the targets' numerators, in units of their ranges.

    Numerators are compared, and not ratios, so that a rare source does not outvote the rest.
    """

    def __init__(self, structure: Structure, objectives: Iterable[Objective]) -> None:
        self._structure = structure
        even = np.full(structure.n_arms, 1 / structure.n_arms)
        fixed = [o.at(even) for o in objectives if not (o.varying or o.quantile)]
        self._objectives = fixed[:MAX_TARGETS]

    def __call__(self, units: Training, predicted: Floats, guides: Sequence[Floats]) -> Scores:
        structure, shares = self._structure, units.shares()
        rows = np.sort(np.random.default_rng(units.seed).permutation(len(units.arm))[:MOST_UNITS])
        units, predicted = units.take(rows), structure.normalised(predicted[rows])
        signals = signal(units.response, units.arm, units.propensity, units.cell_arm, predicted)
        guides = [guide[rows] if guide.ndim == 2 else guide[None] for guide in guides]
        solver = solver_for(self._stacked(units, signals, guides))
        weights = Weights(units.weight, units.count, units.cluster).take(np.arange(len(rows)))
        ends: list[Floats] = []
        terms, asked = [], list(self._ends(shares))
        solver.expect(q for q, _ in asked)
        for q, source in asked:
            if solver.bounded(q) and not any(np.array_equal(q, other) for other in ends):
                values = solver.values(q).reshape(len(guides), -1)
                if source is not None:  # the influence values of the ratio
                    values = values - weights.mean(values[0]) * (signals @ source)
                ends.append(q)
                terms.append(values / np.ptp(q))
        return Scores(ends, np.reshape(terms, (len(ends), len(guides), len(rows))), weights)

    def _stacked(self, units: Training, signals: Floats, guides: Sequence[Floats]) -> Fit:
        """One fit with a copy of the units for each guide, so that each program is set up once."""
        structure, size = self._structure, len(signals)
        starts = np.cumsum([0, *map(len, guides)])
        unit = (starts[:-1, None] + np.arange(size) % np.diff(starts)[:, None]).ravel()
        guide = structure.normalised(np.vstack(guides))
        rows, ones = np.arange(len(unit)) % size, np.ones(len(unit))
        weights = Weights(units.weight[rows], ones, None)
        data = Observed(units.arm[rows], units.response[rows], weights, rows, ones)
        split = Split(signals[rows], guide, guide, np.zeros(len(guide), dtype=np.intp))
        # A unit knows the chance of its own arm alone. The other arms share what is left.
        own, others = units.propensity[rows, None], max(units.n_arms - 1, 1)
        propensity = np.where(data.arm[:, None] == range(units.n_arms), own, (1 - own) / others)
        return Fit(
            structure, data, propensity, "known", unit, (split,), False, None, rows[:0], guide[:0]
        )

    def _ends(self, shares: Floats) -> Iterator[tuple[Floats, Floats | None]]:
        """The q of each end, and its identified denominator, scaled to be one at the shares."""
        for objective in self._objectives:
            mass = objective.mass(shares)
            source = None if objective.source is None or mass < EMPTY else objective.source / mass
            for side in SIDES:
                t = 0.0
                if objective.per is not None:
                    t, reason = end_at(self._structure, objective, side, shares)
                    if reason:
                        continue
                _, q = objective.linearised(side, t)
                if np.all(np.isfinite(q)) and np.ptp(q) > 0:
                    yield q, source
