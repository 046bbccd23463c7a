"""The guard for a direction of selection that the data chose."""

from dataclasses import replace

import numpy as np

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit, pooled_fit
from clpmodels.inference.moments import slack
from clpmodels.inference.sampling import Sampling
from clpmodels.problem.directed import Objectives, directed, narrowed
from clpmodels.problem.selection import Selection, gaps
from clpmodels.problem.structure import Structure


def in_doubt(fit: Fit) -> list[int]:
    """The arms whose direction came from rates that noise could have reversed."""
    selection = fit.structure.selection
    if selection is None or not selection.from_data or selection.open:
        return []
    sampling, c = Sampling(fit), slack(fit.data.weights.people.sum())
    against = (gaps(fit.structure) * np.negative(selection.signs)).T
    return [
        z
        for z, cells in enumerate(against, 1)
        if cells @ fit.shares + sampling.error_of_sum(cells).margin(c) > 0
    ]


def reversed_in(
    arms: list[int], fit: Fit, objectives: Objectives, both: Structure
) -> tuple[Fit, Objectives]:
    """The fit and the objectives if the direction in some arms is the other one.

    The rates are then nearly equal at every x, so that one program at the adjusted shares is as
    tight as a program for each row, and far steadier.
    """
    assert fit.structure.selection is not None
    signs = (-s if z in arms else s for z, s in enumerate(fit.structure.selection.signs, 1))
    structure, keep = directed(both, Selection("stated", tuple(signs)))
    if not fit.pooled:
        fit = pooled_fit(structure, fit.data, fit.propensity, fit.propensity_kind, fit.signals)
    known = {name: o.wider for name, o in objectives.items() if o.wider}
    return replace(fit, structure=structure), {
        name: narrowed(objective, structure, keep) for name, objective in known.items()
    }


def united(own: Floats, other: Floats, shared: list[bool]) -> Floats:
    """The (T, 2) intervals, those of the `shared` targets widened to hold the `other` ones."""
    limits = own.copy()
    limits[shared, 0] = np.minimum(own[shared, 0], other[:, 0])
    limits[shared, 1] = np.maximum(own[shared, 1], other[:, 1])
    return limits
