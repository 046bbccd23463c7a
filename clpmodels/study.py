"""What a model is made of: the user's rows, read through a design."""

from dataclasses import dataclass
from typing import Any

from clpmodels._typing import Floats
from clpmodels.crossfit.observed import Observed
from clpmodels.learners.selection import Stage
from clpmodels.problem.design import Design
from clpmodels.sample.read import Sample


@dataclass(frozen=True, eq=False)
class Study:
    """All that is known before a fit.

    Attributes
    ----------
    design
        With any supports that a preset left unstated taken from the data.
    propensity
        None for the arms' shares, an (n, arms) array if known, or the stage that estimates it.
    """

    sample: Sample
    observed: Observed
    design: Design
    arms: list[Any]
    formula: str | None = None
    propensity: Floats | Stage | None = None
