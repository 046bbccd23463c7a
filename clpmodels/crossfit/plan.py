"""The division of a sample into folds and units."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Floats, Ints
from clpmodels.crossfit.observed import Observed
from clpmodels.exceptions import CLPError
from clpmodels.sample.folds import assign_folds
from clpmodels.sample.units import collapse
from clpmodels.sample.weights import Weights


@dataclass(frozen=True, eq=False)
class Plan:
    """n rows in U units. A unit is the rows of one cluster with the same covariates and arm.

    Attributes
    ----------
    unit : (n,)
    first : (U,)
        The first row of each unit.
    exog : (U, p)
    fold : (repeats, U)
    in_sample
        Whether there is one fold, which is its own training set.
    names
        Of the covariates.
    """

    data: Observed
    unit: Ints
    first: Ints
    exog: Floats
    fold: Ints
    in_sample: bool
    names: tuple[str, ...] = ()


def make_plan(
    data: Observed, exog: Floats, arms: list[Any], folds: int | pd.Series, repeats: int, seed: int
) -> Plan:
    """Deal the rows into a number of folds, or follow the user's label for each row."""
    if not isinstance(folds, Integral):
        fold = _labelled(data, folds, repeats)
    elif folds == 1:
        fold = np.zeros((1, len(data.arm)), dtype=np.intp)
    else:
        data.require_clusters(arms, int(folds), "Use fewer folds, or no covariates.")
        rng, weights = np.random.default_rng(seed), data.weights
        origin, count, fold = assign_folds(
            weights.codes, data.arm, weights.count, int(folds), repeats, rng
        )
        if len(origin) > len(data.arm):
            pieces = Weights((weights.weight / weights.count)[origin] * count, count, None)
            data = Observed(data.arm[origin], data.response[origin], pieces, origin, count)
            exog = exog[origin]
    in_sample = isinstance(folds, Integral) and folds == 1
    for row in [] if in_sample else fold:
        for z, label in enumerate(arms):
            if np.ptp(row[data.arm == z]) == 0:
                raise CLPError(
                    f"Arm {label!r} lies within one fold, so nothing is left to train on. Use "
                    "other folds=, or no covariates."
                )
    unit: Ints = np.arange(len(data.arm))
    first = unit
    if data.weights.cluster is not None:
        unit, first = collapse(exog, data.weights.cluster, data.arm)
    exog = exog if len(first) == len(unit) else exog[first]
    return Plan(data, unit, first, exog, fold[:, first], in_sample)


def _labelled(data: Observed, labels: pd.Series, repeats: int) -> Ints:
    if repeats != 1:
        raise CLPError("folds= fixes the split, so it cannot be repeated. Use repeats=1.")
    fold, cluster = pd.factorize(labels)[0], data.weights.codes
    if fold.min() < 0:
        raise CLPError("folds= has missing labels. Give a label for each kept row.")
    if len(np.unique(cluster * (fold.max() + 1) + fold)) > cluster.max() + 1:
        raise CLPError(
            "folds= puts rows of one cluster in different folds, which lets a cluster's outcomes "
            "choose its own duals. Give each cluster one label."
        )
    return fold[None]


def unsplit(data: Observed, exog: Floats) -> Plan:
    """The plan of a fit that trains nothing."""
    rows = np.arange(len(data.arm))
    return Plan(data, rows, rows, exog, np.zeros((1, len(rows)), dtype=np.intp), False)
