"""The test that some mixture of the design's types produces the shares, at every x."""

from dataclasses import dataclass, replace

import numpy as np

from clpmodels._typing import Floats
from clpmodels.design.formulas import inequality
from clpmodels.estimate.fit import Fit
from clpmodels.estimate.solver import MAX_INFLATION, Solver, plausible
from clpmodels.inference.moments import violation_test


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
        head = f"Specification test: statistic {self.statistic:.3f}, p-value {self.pvalue:.4f}"
        return f"{head}\nClosest to failing: {self.inequality}"


def spec_test(fit: Fit) -> SpecTest:
    """Test the cone's inequalities at the overall shares and, with covariates, row by row.

    The distance from b(x) to the cone, min 1'(u + v) with Aβ + u − v = b(x), is itself a
    conditional program. Its cross-fitted dual adds one more inequality to those of the cone.
    """
    structure, weights = fit.structure, fit.data.weights
    eye = np.eye(len(structure.rows))
    distance = replace(structure, A=np.hstack([structure.A, eye, -eye]))
    # The guide was chosen for narrow bounds, and may ignore covariates that refute the design.
    splits = tuple(replace(split, guide=split.predicted) for split in fit.splits)
    solver = Solver(replace(fit, structure=distance, splits=splits, smoothing=None))
    q = np.append(np.zeros(len(structure.types)), -np.ones(2 * len(eye)))
    facets = structure.system.inequalities()
    if facets is None:
        facets = plausible(solver.program(q), fit, structure.to_rows)
    cells = _informative(fit, structure.to_cells(facets))
    values, loadings = cells @ fit.shares, fit.cell_loadings(cells)
    if len(cells) and not fit.pooled:
        rows = np.zeros(len(fit.unit))
        for index, split in enumerate(splits):
            outside = ~structure.system.feasible(structure.to_rows(split.guide))[fit.unit]
            terms = np.sum(solver.duals(q, index) * structure.to_rows(split.signals), axis=1)
            rows += outside * terms / len(fit.splits)
        if rows.any():
            # On the boundary every row is at a tie, where the usual standard error falls short.
            mean = weights.mean(rows)
            values = np.append(values, mean)
            loadings = np.vstack([loadings, MAX_INFLATION * fit.loading(rows - mean)])
    if not len(values):
        return SpecTest(0.0, 1.0, "none: any shares fit this design")
    statistic, pvalue = violation_test(values, loadings, weights.people.sum())
    worst = int(np.argmin((values + 1e-9) / (np.linalg.norm(loadings, axis=1) + 1e-15)))
    if worst == len(cells):
        return SpecTest(statistic, pvalue, "those that the covariates pick out, row by row")
    return SpecTest(statistic, pvalue, inequality(structure, cells[worst])[0])


def _informative(fit: Fit, cells: Floats) -> Floats:
    """The inequalities that some table of shares breaks."""
    structure = fit.structure
    if structure.kind != "shares":
        return cells
    least = sum(
        cells[:, (structure.cell_arm == arm) & structure.possible].min(axis=1)
        for arm in range(structure.n_arms)
    )
    return cells[least < -1e-9]
