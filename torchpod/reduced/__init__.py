"""The reduced module, its nonlinear terms and its file."""
