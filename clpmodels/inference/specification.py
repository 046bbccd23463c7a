"""The test that some mixture of the design's types produces the shares, at every x."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from clpmodels._typing import Bools, Floats
from clpmodels.crossfit.fit import Fit
from clpmodels.estimate.interface import AT_A_TIE, Solver, Sums
from clpmodels.estimate.registry import solver_for
from clpmodels.estimate.solver import LinearSolver
from clpmodels.inference.direction import in_doubt, reversed_in
from clpmodels.inference.effective import Error
from clpmodels.inference.moments import violation_test
from clpmodels.inference.sampling import Sampling
from clpmodels.lp import System
from clpmodels.problem.formulas import inequality, legend
from clpmodels.problem.orderings import ROW_BY_ROW

#: A p-value below this refutes the design.
REFUTED = 0.05
_UNTESTABLE = "none: any shares fit this design"
#: The quick look at the rows calls for the test once its t statistic passes this.
_SUSPECT = 1.0
#: The most pairs of a row and an inequality that it looks at.
_SCREENED = 4_000_000


@dataclass(frozen=True)
class SpecTest:
    """The result of `CLPResults.spec_test`. A small p-value refutes the design.

    Attributes
    ----------
    statistic : float
        The largest t statistic against one of the design's inequalities.
    pvalue : float
    inequality : str
        The inequality behind the statistic.
    """

    statistic: float
    pvalue: float
    inequality: str

    def __str__(self) -> str:
        said = legend(self.inequality)
        head = f"Specification test: statistic {self.statistic:.3f}, p-value {self.pvalue:.4f}"
        return f"{head}\nClosest to failing: {self.inequality}" + f"\n{said[1:]}" * bool(said)


def spec_test(fitted: Solver) -> SpecTest:
    """Test the design. Where the data chose a direction of selection, either one may hold.

    The p-value is then the larger of the two, as in any intersection-union test (Berger 1982).
    """
    fit, test = fitted.fit, _of_inequalities(fitted)
    turned: list[int] = []
    for arm in in_doubt(fit, clearly_against=False):
        structure = reversed_in(fit.structure, [*turned, arm])[0]
        other = _of_inequalities(solver_for(replace(fit, structure=structure)))
        if other.pvalue > test.pvalue:
            test, turned = other, [*turned, arm]
    return test


def _of_inequalities(fitted: Solver) -> SpecTest:
    """Test the cone's inequalities at the overall shares and, with covariates, row by row.

    The distance from b(x) to the cone, min 1'(u + v) with Aβ + u − v = b(x), is itself a
    conditional program. Its cross-fitted dual adds one more inequality to those of the cone.
    """
    if (own := fitted.inequalities()) is not None:
        return _of_sums(fitted.fit, *own)
    fit, sampling = fitted.fit, Sampling(fitted.fit)
    structure, weights = fit.structure, fit.data.weights
    solver, q = _distance(fitted)
    facets = structure.system.inequalities()
    if facets is None:
        (facets,) = solver.plausible([solver.program(q)], structure.to_rows)
    cells = _informative(fit, structure.to_cells(facets))
    if not len(cells):
        return SpecTest(0.0, 1.0, _UNTESTABLE)
    values, loadings = cells @ fit.shares, fit.loadings.of_sums(cells)
    listed = len(cells)
    if not fit.pooled:
        rows, average, broken = _row_by_row(fit, solver, q)
        if rows.any():
            values, cells = np.append(values, weights.mean(rows)), np.vstack([cells, average])
            # On the boundary every row is at a tie, where the usual standard error falls short.
            influence = AT_A_TIE * (rows - values[-1])
            loadings = np.vstack([loadings, fit.loadings.of(influence)])

    def error(i: int) -> Error:
        if i < listed:
            return sampling.error_of_sum(cells[i])
        return sampling.error_among(influence, cells[i] / weights.mean(1.0 * broken), broken)

    sizes = np.abs(cells) @ (np.abs(fit.shares) + fit.loadings.units)
    statistic, pvalue, worst = violation_test(values, loadings, sizes, error, weights.people.sum())
    text = ROW_BY_ROW if worst == listed else inequality(structure, cells[worst])[0]
    return SpecTest(statistic, pvalue, text)


def _of_sums(fit: Fit, sums: Sums, names: list[str]) -> SpecTest:
    """The test of a solver's own inequalities."""
    if not names:
        return SpecTest(0.0, 1.0, _UNTESTABLE)
    sizes = np.abs(sums.cells) @ (np.abs(fit.shares) + fit.loadings.units)
    if sums.rest is not None:
        sizes = sizes + fit.data.weights.mean(np.abs(sums.rest))
    error, n = partial(Sampling(fit).error_of, sums), fit.data.weights.people.sum()
    statistic, pvalue, worst = violation_test(sums.means(fit), sums.loadings(fit), sizes, error, n)
    return SpecTest(statistic, pvalue, names[worst])


def violation(solver: Solver) -> SpecTest | None:
    """The test, if it refutes the design or the overall shares break an inequality.

    The test is run only if a quick look finds something broken.
    """
    fit, structure = solver.fit, solver.fit.structure
    if (own := solver.inequalities()) is not None:
        broken = own[0].means(fit) < 0
        if not broken.any():
            return None
        test = spec_test(solver)
        overall = test.statistic > 0 and test.inequality != ROW_BY_ROW
        return test if overall or test.pvalue < REFUTED else None
    shares = structure.normalised(fit.shares[None])
    inside = structure.system.feasible(structure.to_rows(shares))[0]
    if inside and not _rows_look_broken(fit):
        return None
    test = spec_test(solver)
    if not structure.outcome.has_arms:
        # Noise alone takes signals off the span of A, which is worth no remark.
        spanned = System(structure.A[: len(fit.shares)]).projected(fit.shares)
        inside = structure.system.feasible(structure.to_rows(spanned[None]))[0]
    return test if test.pvalue < REFUTED or (not inside and test.statistic > 0) else None


def _rows_look_broken(fit: Fit) -> bool:
    """Whether rows bear out the inequalities that their predictions break most. Solves nothing."""
    structure, split = fit.structure, fit.splits[0]
    if fit.pooled or (facets := structure.system.inequalities()) is None:
        return False
    cells = _informative(fit, structure.to_cells(facets))
    if not len(cells):
        return False
    rows, most = np.arange(len(fit.unit)), _SCREENED // len(cells)
    if len(rows) > most:
        rows = np.random.default_rng(0).choice(rows, most, replace=False)
    slack = split.predicted[fit.unit[rows]] @ cells.T
    terms = np.einsum("ij,ij->i", cells[slack.argmin(axis=1)], split.signals[rows])
    terms *= slack.min(axis=1) < 0
    weights = fit.data.weights if len(rows) == len(fit.unit) else fit.data.weights.take(rows)
    return bool(weights.mean(terms) < -_SUSPECT * weights.se(terms))


def _distance(fitted: Solver) -> tuple[LinearSolver, Floats]:
    """The solver and the q of minus the distance to the cone, with each signal in its own unit."""
    fit, units = fitted.fit, fitted.fit.loadings.units
    structure = fit.structure
    slack = np.eye(len(structure.rows))
    if structure.direct:
        slack[: len(units)] *= (units / units.max())[:, None]
    distance = replace(structure, A=sparse.hstack([structure.A, np.hstack([slack, -slack])]))
    # The guide was chosen for narrow bounds, and may ignore covariates that refute the design.
    splits = tuple(replace(split, guide=split.predicted) for split in fit.splits)
    changed = replace(fit, structure=distance, splits=splits, smoothing=None)
    q = np.append(np.zeros(len(structure.types)), -np.ones(2 * len(slack)))
    return LinearSolver(changed), q


def _row_by_row(fit: Fit, solver: Solver, q: Floats) -> tuple[Floats, Floats, Bools]:
    """The rows' terms of what their predictions break, the mean (K,) weights, and who breaks it."""
    structure, share = fit.structure, fit.data.weights.share
    rows, average = np.zeros(len(fit.unit)), np.zeros(len(structure.rows))
    broken = np.zeros(len(rows), dtype=bool)
    for index, split in enumerate(fit.splits):
        outside = ~structure.system.feasible(structure.to_rows(split.predicted))[fit.unit]
        duals, broken = solver.duals(q, index), broken | outside
        rows += outside * np.sum(duals * structure.to_rows(split.signals), axis=1)
        average += (share * outside) @ duals
    return rows / len(fit.splits), structure.to_cells(average) / len(fit.splits), broken


def _informative(fit: Fit, cells: Floats) -> Floats:
    """The inequalities that some table of shares breaks."""
    structure = fit.structure
    if not structure.outcome.categorical:
        return cells
    least = sum(
        cells[:, (structure.cell_arm == arm) & structure.possible].min(axis=1)
        for arm in range(structure.n_arms)
    )
    return cells[least < -1e-9]
