"""Many linear programs with one matrix: max q'β subject to Aβ = b and β ≥ 0.

Arrays only. From the top down:

- `batch`: the public `solve_batch`.
- `system`, `program`: what depends on A alone, and what depends on A and q.
- `routes`, `solution`: the choice among the three methods below, and the form of their answer.
- `listing`: all vertices or facets of a small design.
- `pools`, `greedy`, `trees`, `network`: a design with two arms as flows, of which few pivot.
- `sifting`: column generation, for a design with very many types.
- `pivoting`: the simplex method on all rows at once, with warm starts and checks.
- `simplex`, `bases`: its pivoting rules and its linear algebra.
- `reduction`, `matrix`: the scaled system of full row rank on which all of these work.
"""

from clpmodels.lp.batch import BatchSolution, solve_batch
from clpmodels.lp.program import Program, prepare, solve_all
from clpmodels.lp.solution import Solution
from clpmodels.lp.system import System

__all__ = ["BatchSolution", "Program", "Solution", "System", "prepare", "solve_all", "solve_batch"]
