"""Covariate-assisted bounds on partially identified parameters."""

from clpmodels import datasets, designs
from clpmodels.design.design import Design
from clpmodels.design.target import Target
from clpmodels.exceptions import CLPError, CLPWarning
from clpmodels.lp import solve_batch

__all__ = ["CLPError", "CLPWarning", "Design", "Target", "datasets", "designs", "solve_batch"]
