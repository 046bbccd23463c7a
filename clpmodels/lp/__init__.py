"""Many linear programs with one matrix: max q'β subject to Aβ = b and β ≥ 0.

Arrays only. From the top down:

- `batch`: the public `solve_batch`.
- `system`, `program`: what depends on A alone, and what depends on A and q.
- `listing`: all vertices or facets of a small design.
- `pivoting`: the simplex method on all rows at once, with warm starts and checks.
- `simplex`, `bases`: its pivoting rules and its linear algebra.
- `reduction`: the scaled system of full row rank on which all of these work.
"""

from clpmodels.lp.batch import BatchSolution, solve_batch
from clpmodels.lp.program import Program
from clpmodels.lp.system import System

__all__ = ["BatchSolution", "Program", "System", "solve_batch"]
