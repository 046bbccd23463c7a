"""Measures of a fit: its predictions, its overlap, and how firmly its duals were chosen."""

from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.fit import Fit
from clpmodels.crossfit.propensity import POOR_OVERLAP
from clpmodels.estimate.bounds import Estimates
from clpmodels.estimate.solver import Solver
from clpmodels.estimate.vertices import distinct_duals
from clpmodels.inference.events import events
from clpmodels.lp import Program
from clpmodels.problem.formulas import MESSAGE_DIGITS, linear_form
from clpmodels.problem.target import SIDES
from clpmodels.sample.weights import Weights

#: A margin below this many standard errors is a near tie.
NEAR_TIE = 2.0
#: Each bound's vertices beyond this many of the most used are counted together.
MOST_VERTICES = 10
CALIBRATION_BINS = 10
_ROUNDING = 1e-9
_CHUNK = 4096


def predictions(fit: Fit, arms: tuple[object, ...]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """How well each event is predicted in its own arm: overall, and in bins of the prediction."""
    data = fit.data
    # Inverse propensities make each arm stand for the whole population.
    weight = data.weights.share * data.inverse(fit.propensity)
    labels, overall, binned = [], [], []
    for arm, state, cells in events(fit):
        label = (arms[arm], state)
        rows = np.flatnonzero((data.arm == arm) & (weight > 0))
        # The splits are stacked, since an average of their predictions would flatter each one.
        p = np.concatenate([s.predicted[:, cells].sum(axis=1)[s.unit[rows]] for s in fit.splits])
        fold = np.concatenate([split.fold[split.unit[rows]] for split in fit.splits])
        repeat = np.repeat(np.arange(len(fit.splits)), len(rows))
        y = np.tile(data.response[rows][:, cells].sum(axis=1), len(fit.splits))
        w = np.tile(weight[rows], len(fit.splits))
        w /= w.sum()
        labels.append(label)
        total = w @ (y - w @ y) ** 2
        r2 = 1 - w @ (y - p) ** 2 / total if np.ptp(y) and total else np.nan
        slope = _slope(y, p, w, fold * len(fit.splits) + repeat, data.weights.take(rows))
        overall.append([w @ y, w @ p, r2, *slope])
        binned += [(*label, *point) for point in _bins(y, p, w)]
    index = pd.MultiIndex.from_tuples(labels, names=["arm", "state"])
    return (
        pd.DataFrame(overall, index, ["observed", "predicted", "r2", "slope", "slope_se"]),
        pd.DataFrame(binned, columns=["arm", "state", "predicted", "observed", "share"]),
    )


def _slope(y: Floats, p: Floats, w: Floats, fold: Ints, weights: Weights) -> tuple[float, float]:
    """The slope of y on p, and its standard error."""
    # Between folds a prediction moves against the held-out mean, so the slope is taken within.
    fold = np.unique(fold, return_inverse=True)[1]
    dy, dp = (v - (np.bincount(fold, w * v) / np.bincount(fold, w))[fold] for v in (y, p))
    if not np.ptp(y) or np.abs(dp).max() <= _ROUNDING * np.abs(p).max():
        return np.nan, np.nan
    lever = w * dp / (w @ dp**2)
    slope = float(lever @ dy)
    by_row = (lever * (dy - slope * dp)).reshape(-1, len(weights.share)).sum(axis=0)
    return slope, weights.se(by_row / weights.share)


def _bins(y: Floats, p: Floats, w: Floats) -> Floats:
    edges = _quantiles(p, w, np.arange(1, CALIBRATION_BINS) / CALIBRATION_BINS)
    code = np.unique(np.searchsorted(edges, p), return_inverse=True)[1]
    mass = np.bincount(code, w)
    return np.column_stack([np.bincount(code, w * p) / mass, np.bincount(code, w * y) / mass, mass])


def _quantiles(values: Floats, weights: Floats, levels: Floats | list[float]) -> Floats:
    order = np.argsort(values)
    mass = np.cumsum(weights[order])
    return values[order[np.searchsorted(mass, np.multiply(levels, mass[-1]))]]


def overlap(fit: Fit, arms: tuple[object, ...]) -> pd.DataFrame:
    """Each arm's size, and the spread of its propensity over all the rows."""
    data, n_arms = fit.data, fit.structure.n_arms
    spread = [_quantiles(e, data.weights.share, [0, 0.05, 0.5, 0.95]) for e in fit.propensity.T]
    table = pd.DataFrame(spread, pd.Index(arms, name="arm"), ["min", "5%", "median", "95%"])
    table["max"] = fit.propensity.max(axis=0)
    table["poor"] = np.rint(data.people @ (fit.propensity < POOR_OVERLAP)).astype(int)
    table.insert(0, "clusters", np.rint(data.clusters_by_arm(n_arms)).astype(int))
    table.insert(0, "observations", np.rint(np.bincount(data.arm, data.people, n_arms)).astype(int))
    return table


def tightening(own: Estimates, pooled: Estimates) -> pd.DataFrame:
    """How far covariates move each target's bounds inward from the pooled ones."""
    bounds = [own.bounds, pooled.bounds]
    rows = []
    for i, objective in enumerate(own.objectives.values()):
        outward = {None: [-1, 1], "lower": [-1, 0], "upper": [0, 1]}[objective.side]
        gain, influence = 0.0, np.zeros(len(own.influence))
        for j in np.flatnonzero(outward):
            gain += outward[j] * _difference(bounds[1][i, j], bounds[0][i, j])
            for sign, estimates, held in zip((-1, 1), (own, pooled), bounds, strict=True):
                if held[i, j] == estimates.values[i, j]:  # a bound held at its limit stays there
                    influence += sign * outward[j] * estimates.influence[:, 2 * i + j]
        widths = [_difference(held[i, 1], held[i, 0]) for held in bounds]
        before = pooled.se[i].sum()
        ratio = own.se[i].sum() / before if before else np.nan
        rows.append([*widths, gain, own.weights.se(influence), ratio])
    columns = ["width", "pooled_width", "narrowing", "narrowing_se", "se_ratio"]
    return pd.DataFrame(rows, pd.Index(list(own.objectives), name="target"), columns)


def _difference(a: float, b: float) -> float:
    """a − b, and zero where they are equal up to rounding or both infinite."""
    return 0.0 if np.isclose(a, b, rtol=_ROUNDING, atol=0) else float(a) - float(b)


def vertices(solver: Solver, estimates: Estimates) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each bound's margins between vertices, and the share of rows at which each is the best."""
    fit, structure = solver.fit, solver.fit.structure
    mass = np.concatenate([split.mass[split.mass > 0] for split in fit.splits]) / len(fit.splits)
    noise = structure.to_rows(fit.loadings.signals.T).T
    margins: list[list[Any]] = []
    uses = []
    for i, (name, objective) in enumerate(estimates.objectives.items()):
        for j, side in enumerate(SIDES):
            value = estimates.values[i, j]
            if objective.varying or objective.quantile or not np.isfinite(value):
                margins.append([np.nan] * 4)
                continue
            sign, q = objective.at(fit.data.weights.mean(fit.propensity)).linearised(side, value)
            if not solver.bounded(q) or (program := solver.family(q).program) is None:
                margins.append([np.nan] * 4)
                continue
            b = structure.to_rows(np.vstack([s.plug_in_for(q)[s.mass > 0] for s in fit.splits]))
            used, shares = _use(program, b, mass)
            for dual, share in zip(used[:MOST_VERTICES], shares, strict=False):
                formula = linear_form(
                    structure, sign * structure.to_cells(dual), digits=MESSAGE_DIGITS
                )
                uses.append((name, side, formula, share))
            if len(rest := shares[MOST_VERTICES:]):
                uses.append((name, side, f"{len(rest):,} more", rest.sum()))
            listed = program.vertices()
            if listed is None:
                margins.append([np.nan, len(used), np.nan, np.nan])
            else:
                margin = _margins(listed, b, noise)
                median = _quantiles(margin, mass, [0.5])[0]
                margins.append([len(listed), len(used), median, mass @ (margin < NEAR_TIE)])
    index = pd.MultiIndex.from_product(
        [list(estimates.objectives), SIDES], names=["target", "side"]
    )
    table = pd.DataFrame(margins, index, ["vertices", "used", "median", "near_tie"])
    return (
        table.astype({"vertices": "Int64", "used": "Int64"}),
        pd.DataFrame(uses, columns=["target", "side", "formula", "share"]),
    )


def _use(program: Program, b: Floats, mass: Floats) -> tuple[Floats, Floats]:
    """The distinct best vertices and their shares of the rows, the most used first."""
    duals = program.duals(b)
    first, which = distinct_duals(duals)
    shares = np.bincount(which, mass).astype(float)
    order = np.argsort(-shares, kind="stable")
    return duals[first[order]], shares[order]


def _margins(listed: Floats, b: Floats, noise: Floats) -> Floats:
    """Each row's gap from its best vertex to the nearest other, in that gap's standard errors."""
    points = listed @ noise
    apart = np.array([np.linalg.norm(points - point, axis=1) for point in points])
    # One that no sampling error can bring closer, such as the vertex itself, does not count.
    other = apart > 1e-6 * apart.max()
    margin = np.empty(len(b))
    for start in range(0, len(b), _CHUNK):
        values = b[start : start + _CHUNK] @ listed.T
        best, gaps = values.argmin(axis=1), values - values.min(axis=1, keepdims=True)
        ratios = np.divide(gaps, apart[best], out=np.full_like(gaps, np.inf), where=other[best])
        margin[start : start + _CHUNK] = ratios.min(axis=1)
    return margin
