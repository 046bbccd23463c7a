"""Covariate-assisted bounds on partially identified parameters."""

from importlib.metadata import version as _version

from clpmodels import datasets, designs
from clpmodels.exceptions import CLPError, CLPWarning
from clpmodels.lp import solve_batch
from clpmodels.model import CLP
from clpmodels.problem.design import Design
from clpmodels.problem.target import Target
from clpmodels.results import CLPResults
from clpmodels.results.compare import compare

__version__ = _version("clpmodels")
__all__ = [
    "CLP",
    "CLPError",
    "CLPResults",
    "CLPWarning",
    "Design",
    "Target",
    "compare",
    "datasets",
    "designs",
    "solve_batch",
]
