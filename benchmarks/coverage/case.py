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
    basis: Any = ("", "")
    corrections: Any = ("", "")


Case = Callable[[np.random.Generator], Draw]


def first_target(results: CLPResults, truth: Any, **interval: Any) -> Draw:
    limits = results.conf_int(**interval).iloc[0]
    draw = Draw(truth, results.bounds.iloc[0], np.ravel(results.bse)[:2], limits)
    if interval:
        return draw
    details = results.conf_int_details().iloc[:2]
    return draw._replace(basis=details["basis"], corrections=details["corrections"])
