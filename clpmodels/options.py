"""Checks on the arguments of `CLP` and `CLP.fit`, made before any long work."""

import inspect
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from clpmodels import designs
from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Smoothing
from clpmodels.exceptions import CLPError, listing
from clpmodels.problem.design import Design
from clpmodels.problem.shares import as_numbers
from clpmodels.problem.structure import Structure
from clpmodels.sample.frames import headings, in_order
from clpmodels.sample.read import Sample


def read_design(design: Any) -> Design:
    """A design, from itself, a preset or a preset's name."""
    presets = {name: getattr(designs, name) for name in designs.__all__}
    presets = {
        n: f for n, f in presets.items() if inspect.get_annotations(f).get("return") is Design
    }
    if isinstance(design, str):
        name = design.strip().lower().replace("-", "_").replace(" ", "_")
        if name not in presets:
            raise CLPError(f"design={design!r} is not a preset. Choose from {listing(presets)}.")
        design = presets[name]
    if callable(design):
        try:
            inspect.signature(design).bind()
        except TypeError as error:
            raise CLPError(
                f"The preset {design.__name__} needs arguments ({error}). Call it with them."
            ) from None
        design = design()
    if not isinstance(design, Design):
        raise CLPError(
            f"design= is a {type(design).__name__}. Give a Design, or one of {listing(presets)}."
        )
    return design


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise CLPError(f"{name}={value!r} cannot be used. Give a whole number, {least} or more.")
    return int(value)


def read_seed(random_state: Any) -> int:
    """A seed, from a number, a NumPy generator, or None for a fresh one."""
    if random_state is None or isinstance(
        random_state, np.random.Generator | np.random.RandomState
    ):
        return int.from_bytes((random_state or np.random.default_rng()).bytes(4), "little")
    return whole_number("random_state", random_state, 0)


def read_smoothing(smoothing: Any) -> Smoothing:
    if smoothing is None or (isinstance(smoothing, str) and smoothing == "auto"):
        return None if smoothing is None else "auto"
    if isinstance(smoothing, bool) or not isinstance(smoothing, Real) or not float(smoothing) > 0:
        raise CLPError(
            f"smoothing={smoothing!r} cannot be used. Give 'auto', None, or a positive "
            "temperature: the larger it is, the less is smoothed."
        )
    return float(smoothing) if np.isfinite(float(smoothing)) else None


def read_predictions(predictions: Any, sample: Sample, structure: Structure) -> Floats:
    """The user's own out-of-fold predictions, as (kept rows, K)."""
    index = sample.index
    if isinstance(predictions, pd.DataFrame) and not predictions.index.equals(index):
        labels = predictions.index
        if labels.is_unique and not isinstance(labels, pd.RangeIndex) and index.isin(labels).all():
            predictions = predictions.loc[index]
    values = as_numbers(predictions, "first_stage=, which is not a learner,")
    shape = (len(index), len(structure.cell_arm))
    values = structure.outcome.predictions(values, structure.n_arms, sample.outcome)
    if values.shape != shape:
        raise CLPError(
            f"The predictions in first_stage= have shape {values.shape}, not {shape}. Give a row "
            "for each kept row and a column for each of "
            f"{listing(structure.cells or structure.rows)}."
        )
    return in_order(values, headings(predictions), structure.cells or structure.rows)
