"""The intersection of half-planes. SciPy's needs an interior point, which our sets often lack."""

import numpy as np

from clpmodels._typing import Floats

#: Slack, as a share of the box, that keeps a segment or a point from vanishing by rounding.
_SLACK = 1e-9


def intersect(normals: Floats, offsets: Floats, box: Floats) -> Floats:
    """The corners (m, 2), in order, of {x in box : normals x ≤ offsets}. It may have none.

    `box` has a row of finite limits for each coordinate.
    """
    corners = np.column_stack([box[0, [0, 1, 1, 0]], box[1, [0, 0, 1, 1]]])
    for normal, offset in zip(normals, offsets, strict=True):
        if np.isposinf(offset):
            continue
        excess = corners @ normal - offset - _SLACK * np.abs(normal) @ np.ptp(box, axis=1)
        kept = []
        for i, corner in enumerate(corners):
            if (excess[i - 1] > 0) != (excess[i] > 0):
                kept.append(
                    corner + (corners[i - 1] - corner) * excess[i] / (excess[i] - excess[i - 1])
                )
            if excess[i] <= 0:
                kept.append(corner)
        corners = np.reshape(kept, (-1, 2))
    return corners


def as_segment(corners: Floats, scale: Floats) -> Floats | None:
    """The two ends of a polygon that has no area, with each coordinate judged on its `scale`."""
    centred = (corners - corners.mean(axis=0)) / scale
    along, across = np.linalg.eigh(centred.T @ centred)[1].T[::-1] @ centred.T
    return corners[[along.argmin(), along.argmax()]] if np.ptp(across) < 1e3 * _SLACK else None
