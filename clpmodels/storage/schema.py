"""What a saved file holds: its sections, their entries, and the shape and range of each array.

The names on the left are the format, and never change. `docs/saved_files.md` says what they mean.
Each `Entry` gives the attribute that holds it today, which is free to change. To save something
new, add an entry whose default describes the files that lack it. Such an entry is written only
where it is used, so it needs no new version.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from clpmodels.crossfit.fit import Fit, Split
from clpmodels.crossfit.observed import Observed
from clpmodels.crossfit.signals import Nuisance
from clpmodels.description import Description
from clpmodels.estimate.bounds import Estimates
from clpmodels.outcomes.payoff import Form
from clpmodels.outcomes.terms import Product, Step
from clpmodels.problem.objective import Objective
from clpmodels.problem.selection import Selection
from clpmodels.problem.structure import Structure
from clpmodels.sample.collapsed import Collapsed
from clpmodels.sample.followup import Followup
from clpmodels.sample.strata import Strata
from clpmodels.sample.weights import Weights
from clpmodels.storage.archive import UnknownEntry

#: A section of a file, with its arrays and labels read.
Section = dict[str, Any]
#: The length that each symbol of a shape stands for.
Sizes = dict[str, int]


@dataclass(frozen=True)
class Entry:
    """One named value of a section.

    Attributes
    ----------
    attribute
        Where the section's class keeps it. None if `layout` puts it somewhere else.
    shape
        Of an array, or of each in a list of arrays. It is empty for anything else.
    below, least
        An array of codes holds whole numbers from `least` up to the size that `below` names.
    default
        What a file that lacks the entry means. An entry that has none is required.
    """

    attribute: str | None = None
    shape: str = ""
    below: str = ""
    least: int = 0
    default: Any = ...

    def is_default(self, value: Any) -> bool:
        return type(value) is type(self.default) and value == self.default


#: For each section, the class that it becomes and its entries.
SECTIONS: dict[str, tuple[type, dict[str, Entry]]] = {
    "design": (Structure, {
        "title": Entry("title"),
        "A": Entry("A", "k, d"),
        "M": Entry("M", "k, K", default=None),
        "rows": Entry("rows"),
        "columns": Entry("columns"),
        "types": Entry("types"),
        "cells": Entry("cells"),
        "arms": Entry("arms"),
        "outcome": Entry("outcome"),
        "complete": Entry("complete"),
        "notes": Entry("notes", default=()),
        "assumptions": Entry("assumptions", default=()),
        "senses": Entry("senses", default=()),
        "selection": Entry("selection", default=None),
        "step_restrictions": Entry("stepped", default=()),
    }),
    "selection": (Selection, {
        "rule": Entry("rule"),
        "signs": Entry("signs"),
        "within": Entry("cells", default=()),
        "both_directions": Entry("both", default=None),
    }),
    "target": (Objective, {
        "lower": Entry("lower", "q or N, d"),
        "upper": Entry("upper", "q or N, d"),
        "denominator": Entry("per", "q", default=None),
        "identified_denominator": Entry("denominator", "K", default=None),
        "centre": Entry("centre", "d", default=None),
        "range": Entry("limits"),
        "numerator_range": Entry("joint_limits"),
        "side": Entry("side", default=None),
        "positional": Entry("positional", default=False),
        "arms": Entry("arms", default=1),
        "quantile": Entry("quantile", default=None),
        "notes": Entry("notes", default=()),
        "unrestricted": Entry("wider", default=None),
        "functions": Entry(default={}),
    }),
    "function": (Form, {
        "whole": Entry("whole", "2, q"),
        "rest": Entry("rest", "2, q"),
        "terms": Entry("terms"),
        "coefficients": Entry(None, "q"),
    }),
    "step": (Step, {
        "first": Entry("first"),
        "second": Entry("second"),
        "slope": Entry("slope"),
        "shift": Entry("shift"),
        "closed": Entry("closed"),
    }),
    "product": (Product, {
        "first": Entry("first"),
        "second": Entry("second"),
    }),
    "rows": (Observed, {
        "arm": Entry("arm", "n", below="Z"),
        "response": Entry("response", "n, K"),
        "origin": Entry("origin", "n", below="N"),
        "people": Entry("people", "n"),
        "effort": Entry("effort", "n", default=None),
    }),
    "weights": (Weights, {
        "weight": Entry("weight", "n"),
        "count": Entry("count", "n"),
        "cluster": Entry("cluster", "n", below="n", default=None),
        "strata": Entry("strata", default=None),
        "followup": Entry("followup", default=None),
        "collapsed": Entry("collapsed", default=None),
    }),
    "collapsed": (Collapsed, {
        "coarse_outcome": Entry("coarse_outcome"),
        "coarse_propensity": Entry("coarse_propensity"),
        "clusters": Entry("clusters"),
        "effective": Entry("effective", "Z", default=None),
        "basis": Entry("basis", "*, r", default=None),
        "scores": Entry("scores", "*, r", default=None),
        "rounding": Entry("floor"),
    }),
    "followup": (Followup, {
        "factor": Entry("factor", "n"),
        "group": Entry("group", "n", below="Z", least=-1),
    }),
    "strata": (Strata, {
        "stratum": Entry("code", "W", below="W"),
        "arm": Entry("arm", "W", below="Z"),
        "weight": Entry("weight", "W"),
        "count": Entry("count", "W"),
        "cluster": Entry("cluster", "W", below="W"),
        "people": Entry("people", "W"),
        "fixed": Entry("fixed", "W"),
        "by_units": Entry("counted", "W", default=None),
        "rows": Entry("rows", "n", below="W"),
    }),
    "fit": (Fit, {
        "propensity": Entry("propensity", "n, Z"),
        "propensity_kind": Entry("propensity_kind"),
        "cell": Entry("cell", "N", below="N", default=None),
        "probe": Entry("probe", "P", below="U"),
        "jackknife": Entry("jackknife", "P, K"),
        "smoothing": Entry("smoothing", default=None),
        "smoothing_scale": Entry("noise", "k, *", default=None),
        "selects": Entry("selects", default=False),
        "in_cells": Entry("in_cells", default=False),
        "pooled_limits": Entry("fallback", default=False),
    }),
    "split": (Split, {
        "unit": Entry("unit", "n", below="U"),
        "fold": Entry("fold", "U"),
        "predicted": Entry("predicted", "U, K"),
        "plug_in": Entry("plug_in", "U, K"),
        "other_learners": Entry("others", "U, K", default=()),
        "unconditional": Entry("unconditional", "F, K", default=None),
        "unconditional_in": Entry("unconditional_in", default={}),
        "signals": Entry("signals"),
    }),
    "signal": (Nuisance, {
        "predicted": Entry("predicted", "G, K"),
        "unit": Entry("unit", "n", below="G"),
        "inverse_propensity": Entry("inverse", "n"),
        "scale": Entry("scale", "n", default=None),
    }),
    "estimates": (Estimates, {
        "bounds": Entry("values", "T, 2"),
        "influence": Entry("influence", "n, 2T"),
        "error_scale": Entry("scale", "T, 2", default=None),
        "learner": Entry("basis", "T, 2", below="L", least=-1, default=None),
        "targets": Entry("objectives"),
        "notes": Entry("notes", default=()),
    }),
    "description": (Description, {
        "release": Entry("version"),
        "outcome": Entry("outcome"),
        "arms": Entry("arms"),
        "covariates": Entry("n_covariates"),
        "first_stage": Entry("first_stage"),
        "learner_weights": Entry("chosen"),
        "folds": Entry("folds"),
        "repeats": Entry("repeats"),
        "signal": Entry("signal"),
        "propensity": Entry("propensity"),
        "weighted": Entry("weighted"),
        "seed": Entry("seed"),
        "notes": Entry("notes", default=()),
        "first_stage_notes": Entry("fit_notes", default=()),
    }),
}  # fmt: skip


def written(section: str, source: Any, **given: Any) -> Section:
    """The section for an object. Entries that are not its plain attributes are `given` by name."""
    entries = SECTIONS[section][1]
    own = {name: getattr(source, e.attribute) for name, e in entries.items() if e.attribute}
    return {name: v for name, v in (own | given).items() if not entries[name].is_default(v)}


def built(section: str, stored: Section, sizes: Sizes, /, **given: Any) -> Any:
    """The object for a section, once that is checked. Some attributes may be `given` instead.

    A symbol that is not among the `sizes` takes its length from the first array that has it.
    """
    cls, entries = SECTIONS[section]
    # To pass over what a later release has added could give wrong numbers.
    if unknown := stored.keys() - entries.keys():
        raise UnknownEntry(f"{section}.{min(unknown)}")
    attributes, sizes = {}, {"2": 2} | sizes
    for name, entry in entries.items():
        value = stored[name] if entry.default is ... else stored.get(name, entry.default)
        if entry.shape and not entry.is_default(value):
            _check(f"{section}.{name}", value, entry, sizes)
        if entry.attribute:
            attributes[entry.attribute] = value
    return cls(**attributes | given)


def _check(name: str, array: Any, entry: Entry, sizes: Sizes) -> None:
    """Refuse an array of the wrong shape or range, which NumPy might otherwise broadcast."""
    if isinstance(array, tuple):
        for part in array:
            _check(name, part, entry, sizes)
        return
    shapes = [shape.split(", ") for shape in entry.shape.split(" or ")]
    symbols = next((shape for shape in shapes if len(shape) == array.ndim), None)
    if symbols is None or array.dtype.kind not in ("iu" if entry.below else "biuf"):
        raise ValueError(f"{name} is {array.dtype} of shape {array.shape}, not ({entry.shape})")
    for symbol, length in zip(symbols, array.shape, strict=True):
        if symbol != "*" and sizes.setdefault(symbol, length) != length:
            raise ValueError(f"{name} has shape {array.shape}, where {symbol} is {sizes[symbol]}")
    if entry.below and np.any((array < entry.least) | (array >= sizes[entry.below])):
        raise ValueError(f"{name} holds other codes than {entry.least} to {sizes[entry.below] - 1}")
