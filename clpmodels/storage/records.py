"""The records of a saved file, and the names of their fields."""

from dataclasses import fields

from clpmodels.crossfit.fit import Fit, Split
from clpmodels.crossfit.observed import Observed
from clpmodels.description import Description
from clpmodels.estimate.ends import Estimates
from clpmodels.outcomes import KINDS
from clpmodels.problem.objective import Objective
from clpmodels.problem.structure import Structure
from clpmodels.sample.weights import Weights

#: Raised whenever a file could be misread by the releases that know only the versions before.
VERSION = 2

#: For each kind of record: its class, and the attribute behind each name in the file. The names
#: on the left are the format. When an attribute is renamed, change the right side alone; when one
#: is added, give it a default for older files and raise `VERSION`.
RECORDS: dict[str, tuple[type, dict[str, str]]] = {
    "structure": (
        Structure,
        {
            "matrix": "A",
            "rows": "rows",
            "columns": "columns",
            "types": "types",
            "combination": "M",
            "cells": "cells",
            "outcome": "outcome",
            "complete": "complete",
            "title": "title",
            "arms": "arms",
            "notes": "notes",
        },
    ),
    "objective": (
        Objective,
        {
            "lower": "lower",
            "upper": "upper",
            "per": "per",
            "source": "source",
            "limits": "limits",
            "joint_limits": "joint_limits",
            "end": "end",
            "wider": "wider",
            "positional": "positional",
        },
    ),
    "weights": (Weights, {"weight": "weight", "count": "count", "cluster": "cluster"}),
    "observed": (
        Observed,
        {
            "arm": "arm",
            "response": "response",
            "weights": "weights",
            "origin": "origin",
            "people": "people",
        },
    ),
    "split": (
        Split,
        {"signals": "signals", "predicted": "predicted", "guide": "guide", "fold": "fold"},
    ),
    "fit": (
        Fit,
        {
            "structure": "structure",
            "observed": "data",
            "propensity": "propensity",
            "propensity_kind": "propensity_kind",
            "unit": "unit",
            "splits": "splits",
            "pooled": "pooled",
            "smoothing": "smoothing",
            "probe": "probe",
            "wobble": "wobble",
            "noise": "noise",
        },
    ),
    "estimates": (
        Estimates,
        {
            "objectives": "objectives",
            "values": "values",
            "influence": "influence",
            "weights": "weights",
            "notes": "notes",
        },
    ),
    "description": (
        Description,
        {
            "outcome": "outcome",
            "arms": "arms",
            "n_covariates": "n_covariates",
            "first_stage": "first_stage",
            "chosen": "chosen",
            "folds": "folds",
            "repeats": "repeats",
            "signal": "signal",
            "propensity": "propensity",
            "weighted": "weighted",
            "seed": "seed",
            "notes": "notes",
            "fit_notes": "fit_notes",
        },
    ),
}
RECORDS |= {
    f"{name} outcome": (kind, {field.name: field.name for field in fields(kind)})
    for name, kind in KINDS.items()
}
