"""The full equations at one parameter value: matrices, sources and Dirichlet values."""
