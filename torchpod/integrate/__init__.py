"""ODE solvers and periodic orbits. Nothing here knows a PDE."""
