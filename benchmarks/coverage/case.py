"""A case takes a random generator, and gives one interval and the truth that it should hold."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from clpmodels import CLPResults


class Draw(NamedTuple):
    """Each field has a lower and an upper end. A limit that is not claimed is infinite."""

    truth: Any
    bounds: Any
    bse: Any
    limits: Any


Case = Callable[[np.random.Generator], Draw]


def first_target(results: CLPResults, truth: Any, **interval: Any) -> Draw:
    limits, bounds = (
        table.to_numpy()[0] for table in (results.conf_int(**interval), results.bounds)
    )
    return Draw(truth, bounds, results.bse.to_numpy()[:2], limits)
