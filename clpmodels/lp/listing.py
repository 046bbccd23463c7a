"""All vertices or facets of a small design, by the double description method.

The method starts from a simplicial cone and cuts it with one inequality at a time. It never
visits bases, so a vertex costs the same however degenerate it is.
"""

from dataclasses import dataclass

import numpy as np

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.lp.arrays import chunks, magnitude
from clpmodels.lp.reduction import Reduction

#: A slack below the tolerance is zero. A slack within a factor `GAP` of it is too close to call,
#: and a wrong call could lose a vertex, so the listing then starts again with the next one.
ZERO_TOLERANCES = (1e-12, 3e-14, 3e-11)
GAP = 3.0
#: Intermediate cones may have this many times as many rays as the caller wants in the end.
HEADROOM = 2
#: Limits below this get the same effort, since intermediate cones do not shrink with the limit.
LEAST_LIMIT = 500
#: Effort allowed for each ray wanted, in multiplications. Counting, unlike a clock, is repeatable.
WORK_PER_RAY = 2_000_000
#: What the interpreter's overhead on one cut is worth, in multiplications.
WORK_PER_CUT = 1_000_000


@dataclass(frozen=True)
class Polyhedron:
    """The vertices (V, r) and extreme rays (R, r) of {y : M'y ≥ q}. The rays are M's facets."""

    vertices: Floats
    rays: Floats


class _TooClose(Exception):
    """Rounding could decide whether a ray lies on a hyperplane."""


def list_facets(reduction: Reduction, limit: int) -> Floats | None:
    """The extreme rays of {y : M'y ≥ 0}, or None if finding them takes too much work."""
    if reduction.rank == 0:
        return np.zeros((0, 0))
    found = _extreme_rays(reduction.columns, reduction.basis, limit)
    return None if found is None else found[0]


def list_polyhedron(reduction: Reduction, costs: Floats, limit: int) -> Polyhedron | None:
    """The dual polyhedron, or None if finding it takes too much work.

    Its vertices are the extreme rays with t > 0 of the cone {(y, t) : t ≥ 0, M'y ≥ t q}.
    """
    normals = np.zeros((reduction.width + 1, reduction.rank + 1))
    normals[0, -1] = 1
    normals[1:, :-1], normals[1:, -1] = reduction.columns, -costs
    found = _extreme_rays(normals, np.append(0, reduction.basis + 1), limit)
    if found is None:
        return None
    rays, tight = found
    finite = ~tight[:, 0]
    return Polyhedron(rays[finite, :-1] / rays[finite, -1:], rays[~finite, :-1])


def _extreme_rays(normals: Floats, basis: Ints, limit: int) -> tuple[Floats, Bools] | None:
    """Extreme rays of the pointed cone {y : normals y ≥ 0}, and where each is tight.

    The rays have magnitude one. The first columns of the incidence matrix follow `basis`.
    """
    for tolerance in ZERO_TOLERANCES:
        try:
            return _describe(normals, basis, max(limit, LEAST_LIMIT), tolerance)
        except _TooClose:
            continue
    return None


def _describe(
    normals: Floats, basis: Ints, limit: int, tolerance: float
) -> tuple[Floats, Bools] | None:
    size = len(basis)
    budget = WORK_PER_RAY * limit - WORK_PER_CUT * (len(normals) - size)
    if budget < 0:
        return None
    normals = np.concatenate([normals[basis], np.delete(normals, basis, axis=0)])
    rays = np.linalg.inv(normals[:size]).T
    rays = rays / magnitude(rays)
    tight = np.zeros((size, len(normals)), dtype=bool)
    tight[:, :size] = ~np.eye(size, dtype=bool)

    for cut in range(size, len(normals)):
        slack = rays @ normals[cut]
        distance = np.abs(slack)
        tight[:, cut] = on = distance < tolerance * GAP
        if distance.max(where=on, initial=0) > tolerance / GAP:
            raise _TooClose
        outside = (slack < 0) & ~on
        if not outside.any():
            continue
        inside = ~(outside | on)
        edges = _edges(tight[:, :cut], inside.nonzero()[0], outside.nonzero()[0], size, budget)
        if edges is None:
            return None
        i, o, budget = edges
        if len(rays) - outside.sum() + len(i) > HEADROOM * limit:
            return None
        crossings = slack[i, None] * rays[o] - slack[o, None] * rays[i]
        shared = tight[i] & tight[o]
        shared[:, cut] = True
        rays = np.concatenate([rays[~outside], crossings / magnitude(crossings)])
        tight = np.concatenate([tight[~outside], shared])

    # Rounding accumulates over the cuts, so the incidence is confirmed on the final rays.
    slacks = rays @ normals.T
    if np.where(tight, np.abs(slacks) > tolerance, slacks < 0).any():
        raise _TooClose
    return rays, tight


def _edges(
    tight: Bools, inside: Ints, outside: Ints, size: int, budget: int
) -> tuple[Ints, Ints, int] | None:
    """Adjacent pairs of an inside and an outside ray, and the budget left; None if it runs out.

    Two rays are adjacent when no third ray is tight wherever both of them are.
    """
    incidence = tight.astype(np.float32)
    i, o = np.nonzero(incidence[inside] @ incidence[outside].T >= size - 2)
    i, o = inside[i], outside[o]
    budget -= len(inside) * len(outside) * tight.shape[1] + len(i) * tight.size
    if budget < 0:
        return None
    loose = 1 - incidence.T
    adjacent = np.empty(len(i), dtype=bool)
    for part in chunks(len(i), len(tight), 2**18):
        misses = (incidence[i[part]] * incidence[o[part]]) @ loose
        adjacent[part] = (misses == 0).sum(axis=1) == 2
    return i[adjacent], o[adjacent], budget
