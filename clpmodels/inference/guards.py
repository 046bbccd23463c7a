"""The confidence limit beyond one end, with a function for each guard in the manual's table."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from clpmodels._typing import Floats
from clpmodels.estimate.interface import MAX_INFLATION, Solver
from clpmodels.estimate.mixing import serving
from clpmodels.inference import moments
from clpmodels.inference.effective import Error
from clpmodels.inference.sampling import Sampling
from clpmodels.lp.arrays import distinct_rows
from clpmodels.problem import ratio
from clpmodels.problem.objective import Objective
from clpmodels.problem.target import Side

#: The most rows of a varying target whose programs are searched for ties.
_SEARCHED = 12
#: A limit that is a root is found to within this many standard errors.
_PRECISION = 1e-5


@dataclass(frozen=True, eq=False)
class _Bounds:
    """m estimates that each bound the parameter from above, and the error of each on request."""

    values: Floats
    loadings: Floats
    error: Callable[[int], Error]

    def __add__(self, other: "_Bounds") -> "_Bounds":
        def error(i: int) -> Error:
            return self.error(i) if i < len(self.values) else other.error(i - len(self.values))

        width = max(self.loadings.shape[1], other.loadings.shape[1])
        loadings = np.vstack([_widened(part.loadings, width) for part in (self, other)])
        return _Bounds(np.append(self.values, other.values), loadings, error)


def _widened(loadings: Floats, width: int) -> Floats:
    return np.pad(loadings, ((0, 0), (0, width - loadings.shape[1])))


class End:
    """One estimated end of a target. It is `sign` times the upper bound for `q`."""

    def __init__(
        self,
        solver: Solver,
        sampling: Sampling,
        objective: Objective,
        side: Side,
        value: float,
        influence: Floats,
    ) -> None:
        self.solver, self.fit, self.sampling = serving(solver, objective), solver.fit, sampling
        self.value, self.influence = value, influence
        self.sign, self.q, (_, self.high) = objective.oriented(side)
        self.outward = 1.0 if side == "upper" else -1.0
        self.source, self.per = objective.source, objective.per
        self.mass = objective.mass(self.fit.shares)
        at_limit = self.sign * value >= self.high and not influence.any()
        #: Whether the data do not bound this end, so that it is its own limit.
        self.free = bool(np.isinf(value) or self.mass <= 0 or at_limit)

    def limit(self, c: float, rivals: bool) -> float:
        """The limit that, were no guard needed, would be c standard errors out.

        With `rivals`, the pooled vertices compete with the fit's own duals.
        """
        if self.free:
            return self.value
        # A point that is defined as the other end has no rival on this side: all lie beyond it.
        rivals = rivals and self.sign == self.outward
        ties = self._ties_by_row(c) if rivals and self.fit.pooled and self.q.ndim == 2 else 0.0
        if self.per is not None:
            return self._unidentified_denominator(self.per, c, rivals, ties)
        own = self._own(self.outward * self.value, self.outward * self.influence, self.error)
        return self.outward * (self._best(self._with_rivals(own, self.q, rivals), c) + ties)

    # ---- The guards

    def _tied_vertices(self, bounds: _Bounds, c: float) -> tuple[np.ndarray, float]:
        """The bounds that nearly bind, and the max-t critical value over them."""
        reach = self.error.student(moments.slack(self._clusters))
        return moments.contenders(bounds.values, bounds.loadings, c, reach, bounds.error)

    def _ties_by_row(self, c: float) -> float:
        """For a varying target, the mean over rows of what ties add to their programs' limits."""
        data, q = self.fit.data, self._linear_q[self.fit.data.origin]
        first, kind = distinct_rows(q)
        q, weight = q[first], np.bincount(kind, data.weights.share).astype(float)
        if len(q) > _SEARCHED:
            # Rows are picked in proportion to how much they can move the bound.
            size = np.abs(q).max(axis=1)
            order = np.lexsort(q.T)
            reach = np.cumsum((weight * size)[order])
            step = reach[-1] / _SEARCHED
            picked = order[np.searchsorted(reach, step * (np.arange(_SEARCHED) + 0.5))]
            q, weight = q[picked], step / size[picked]
        added = []
        for row in q:
            bounds = self._vertices(row)
            i = np.argmin(bounds.values)
            alone = self._reach(bounds, int(i), c)
            added.append(self._best(bounds, c) - alone if np.isfinite(alone) else 0.0)
        return float(weight @ np.maximum(added, 0.0))

    @cached_property
    def unstable_duals(self) -> float:
        """The factor that raises a cross-fitted standard error."""
        if self.free or (self.fit.pooled and (self.q.ndim == 1 or self.sign == self.outward)):
            return 1.0
        q, weights = self._linear_q, self.fit.data.weights
        values = self.mass * self.influence if self.per is None else self.solver.values(q)
        if (se := weights.se(values)) == 0:  # only an empty cell is left, and it hides any tie
            return MAX_INFLATION if self.error.tilt > 0 else 1.0
        return self.solver.inflation(q, se)

    def _noisy_denominator(self, loadings: Floats, c: float) -> Floats:
        """Fieller's margins, which are c standard errors if there is no denominator."""
        return moments.fieller(loadings, _widened(self._relative[None], loadings.shape[1])[0], c)

    def _unidentified_denominator(self, r: Floats, c: float, rivals: bool, ties: float) -> float:
        """The last t at which σ(q − t r) ≥ 0 stands."""

        def excess(t: float) -> float:
            q = self.q - t * r
            values = self.solver.values(q)
            centre = float(self.fit.data.weights.mean(values))
            error = self.sampling.error(values - centre, lambda: self.solver.cells(q))
            own = self._own(centre, values - centre, error)
            return self._best(self._with_rivals(own, q, rivals), c) + ties

        start, within = self.sign * self.value, _PRECISION * self.error.se
        return self.sign * ratio.root(excess, self.q, r, start, self.high, within)

    def _small_sample(self, error: Error, loading: Floats, c: float) -> float:
        """The wider margin: Student's for few clusters, or the score limit's for rare events."""
        student = float(self._noisy_denominator(loading[None], error.student(c))[0])
        score = error.score(c)
        # An idle score limit must not undo a Fieller's margin that is the shorter on this side.
        return max(student, score) if score > c * error.se * (1 + 1e-9) else student

    # ---- The bounds that compete

    def _best(self, bounds: _Bounds, c: float) -> float:
        """The least limit among the bounds that nearly bind."""
        near, c = self._tied_vertices(bounds, c)
        floors = bounds.values[near] + self._noisy_denominator(bounds.loadings[near], c)
        return moments.least(floors, lambda i: self._reach(bounds, near[i], c))[0]

    def _reach(self, bounds: _Bounds, i: int, c: float) -> float:
        return float(bounds.values[i] + self._small_sample(bounds.error(i), bounds.loadings[i], c))

    def _own(self, value: float, influence: Floats, error: Error) -> _Bounds:
        raised = self.unstable_duals
        loading = raised * self.fit.loadings.of(influence)
        return _Bounds(np.array([value]), loading[None], lambda _: error.raised(raised))

    def _with_rivals(self, own: _Bounds, q: Floats, rivals: bool) -> _Bounds:
        if not rivals or q.ndim == 2:
            return own
        # A pooled fit's own dual is one of the vertices, or an average of them.
        return self._vertices(q) if self.fit.pooled else own + self._vertices(q)

    def _vertices(self, q: Floats) -> _Bounds:
        sums = self.solver.rivals(q)
        values = sums.means(self.fit) / self.mass
        rest = None if sums.rest is None else sums.rest / self.mass
        sums = replace(sums, cells=self._per_source(sums.cells, values), rest=rest)
        return _Bounds(values, sums.loadings(self.fit), partial(self.sampling.error_of, sums))

    @cached_property
    def error(self) -> Error:
        """The error of the estimate, outward."""
        if self.free:
            return Error(0.0)

        def cells() -> Floats:
            weights = self.sign * self.solver.cells(self._linear_q)
            if self.per is not None:  # its largest value stands in for the denominator
                return self.outward * weights / self.per.max()
            return self.outward * self._per_source(weights[None], np.array([self.value]))[0]

        return self.sampling.error(self.outward * self.influence, cells)

    def _per_source(self, cells: Floats, values: Floats) -> Floats:
        """From numerators' (m, K) weights on the cells to those of the linearised ratios."""
        return cells if self.source is None else (cells - np.outer(values, self.source)) / self.mass

    @cached_property
    def _linear_q(self) -> Floats:
        return self.q if self.per is None else self.q - self.sign * self.value * self.per

    @cached_property
    def _relative(self) -> Floats:
        """The loading of the logarithm of an identified denominator."""
        source = np.zeros_like(self.fit.shares) if self.source is None else self.source
        return self.fit.loadings.of_sums(source[None])[0] / self.mass

    @cached_property
    def _clusters(self) -> float:
        return float(self.fit.data.weights.people.sum())
