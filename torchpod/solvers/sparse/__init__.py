"""Sparse linear solves: the one place where the package factors a sparse matrix or iterates on one.

    solve = Solver(matrix, solves=20)     # SciPy's, square; symmetric or not, definite or not
    x = solve(right)                      # a float64 tensor (..., n) on any device, one system for each vector
    x = solve(right, rtol=1e-2, guess=x)  # an iteration stops at that error; a factor is exact anyway
    solve.update(changed)                 # the old factor preconditions the new matrix, until a new one pays
    solve.cost                            # what setting up for another such matrix costs, in solves

    kept = Solvers()                      # for matrices on one pattern, such as M + c K for many c
    solve = kept.get(c) or kept.add(c, mass + c * stiffness, solves=30)

A `Solver` does nothing until its first call. Then it takes the cheapest of a factor, an iteration with Jacobi's
preconditioner, and one with algebraic multigrid, for the accuracy asked and the `solves` calls expected. It
chooses again as the calls go on, so a poor guess of `solves` costs a small factor at most. Work is counted,
never timed: a run repeats exactly. Ask for no more digits than you need, and give many right-hand sides in one
call: a factor solves for eight in the time of three.

A complex matrix is always factored.
Give either class `species=` for a matrix that couples several, one after another. They may have any units.

`Solvers` analyses the pattern once, and forgets the solvers used longest ago when they fill its share of memory.

Every answer is checked by its residual, and refined or made by another method if it fails. Where none is left, the
call raises `SingularMatrixError`, a `SolverError`. A right-hand side with NaN or infinity gives NaN, and no error.
A matrix is not copied, so do not change it in place. Both classes pickle, without their factors.
"""

from .direct import SingularMatrixError
from .solver import Solver, Solvers

__all__ = ["SingularMatrixError", "Solver", "Solvers"]
