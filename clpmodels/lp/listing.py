"""All vertices or facets of a small design, by the double description method.

The method starts from a simplicial cone and cuts it with one inequality at a time. It never
visits bases, so a vertex costs the same however degenerate it is.
"""

from dataclasses import dataclass, replace

import numpy as np

from clpmodels._typing import Bools, Floats, Ints
from clpmodels.lp.arrays import chunks, magnitude
from clpmodels.lp.reduction import Reduction

#: A slack below the tolerance is zero. A slack within a factor `GAP` of it is too close to call,
#: and a wrong call could lose a vertex, so the listing then starts again with the next one.
ZERO_TOLERANCES = (1e-12, 3e-14, 3e-11)
GAP = 3.0
#: What the interpreter's overhead on one cut is worth, in multiplications.
WORK_PER_CUT = 500_000
#: What copying one entry of the incidence matrix is worth, in multiplications.
WORK_PER_COPY = 30


@dataclass(frozen=True)
class Effort:
    """When a listing gives up. Work is counted and not timed, so that the outcome is repeatable.

    Attributes
    ----------
    rays, vertices
        The most that an intermediate cone may have. `rays` includes the vertices.
    work
        Multiplications in all.
    """

    rays: int
    vertices: int
    work: int

    @classmethod
    def thorough(cls, limit: int) -> "Effort":
        """For a caller who wants the list itself, if it has at most `limit` entries.

        Intermediate cones can be larger than the last, and few vertices can come with many rays.
        """
        scale = max(1, limit // 2000)
        return cls(10_000 * scale, max(1000, 2 * limit), 10**10 * scale)


#: For a listing that only stands in for pivoting, and so must cost little when it fails.
QUICK = Effort(rays=1000, vertices=1000, work=10**9)


@dataclass(frozen=True)
class Polyhedron:
    """The vertices (V, r) and extreme rays (R, r) of {y : M'y ≥ q}. The rays are M's facets."""

    vertices: Floats
    rays: Floats


class _TooClose(Exception):
    """Rounding could decide whether a ray lies on a hyperplane."""


class Lister:
    """Lists for one matrix, and remembers its facets, which every objective shares."""

    def __init__(self, reduction: Reduction) -> None:
        self.reduction = reduction
        self._facets: dict[Effort, Floats | None] = {}

    def facets(self, effort: Effort) -> Floats | None:
        """The extreme rays of {y : M'y ≥ 0}, or None if the effort does not suffice."""
        if self.reduction.rank == 0:
            return np.zeros((0, 0))
        # No ray of this cone is a vertex, so that limit has no place in the key.
        effort = replace(effort, vertices=effort.rays)
        if WORK_PER_CUT * (self.reduction.width - self.reduction.rank) > effort.work:
            return None
        if effort not in self._facets:
            found = _extreme_rays(self.reduction.columns, self.reduction.basis, effort)
            self._facets[effort] = None if found is None else found[0]
        return self._facets[effort]

    def polyhedron(self, costs: Floats, effort: Effort) -> Polyhedron | None:
        """The dual polyhedron, or None if the effort does not suffice.

        Its vertices are the extreme rays with t > 0 of the cone {(y, t) : t ≥ 0, M'y ≥ t q}. The
        other rays are the facets, so where those are too many no objective need be tried.
        """
        reduction = self.reduction
        if self.facets(effort) is None:
            return None
        normals = np.zeros((reduction.width + 1, reduction.rank + 1))
        normals[0, -1] = 1
        normals[1:, :-1], normals[1:, -1] = reduction.columns, -costs
        found = _extreme_rays(normals, np.append(0, reduction.basis + 1), effort)
        if found is None:
            return None
        rays, tight = found
        finite = ~tight[:, 0]
        return Polyhedron(rays[finite, :-1] / rays[finite, -1:], rays[~finite, :-1])


def _extreme_rays(normals: Floats, basis: Ints, effort: Effort) -> tuple[Floats, Bools] | None:
    """Extreme rays of the pointed cone {y : normals y ≥ 0}, and where each is tight.

    The rays have magnitude one. The first columns of the incidence matrix follow `basis`, and
    the rays that are not tight in the very first count as vertices.
    """
    for tolerance in ZERO_TOLERANCES:
        try:
            return _describe(normals, basis, effort, tolerance)
        except _TooClose:
            continue
    return None


def _describe(
    normals: Floats, basis: Ints, effort: Effort, tolerance: float
) -> tuple[Floats, Bools] | None:
    size = len(basis)
    budget = effort.work - WORK_PER_CUT * (len(normals) - size)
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
        budget -= WORK_PER_COPY * tight.size
        if len(rays) - outside.sum() + len(i) > effort.rays:
            return None
        crossings = slack[i, None] * rays[o] - slack[o, None] * rays[i]
        shared = tight[i] & tight[o]
        shared[:, cut] = True
        rays = np.concatenate([rays[~outside], crossings / magnitude(crossings)])
        tight = np.concatenate([tight[~outside], shared])
        if len(rays) - tight[:, 0].sum() > effort.vertices:
            return None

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
    budget -= len(inside) * len(outside) * tight.shape[1]
    if budget < 0:
        return None
    incidence = tight.astype(np.float32)
    pairs, others = [np.empty((0, 2), dtype=np.intp)], incidence[outside].T
    for part in chunks(len(inside), len(outside), 2**20):
        # An edge lies on at least size - 2 hyperplanes, which rules out most pairs cheaply.
        pairs.append(np.argwhere(incidence[inside[part]] @ others >= size - 2) + [part.start, 0])
        budget -= len(pairs[-1]) * tight.size
        if budget < 0:
            return None
    i, o = np.concatenate(pairs).T
    i, o = inside[i], outside[o]
    loose = 1 - incidence.T
    adjacent = np.empty(len(i), dtype=bool)
    for part in chunks(len(i), len(tight), 2**18):
        misses = (incidence[i[part]] * incidence[o[part]]) @ loose
        adjacent[part] = (misses == 0).sum(axis=1) == 2
    return i[adjacent], o[adjacent], budget
