"""The bases of the states and of the nonlinear terms."""
