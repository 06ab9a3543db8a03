"""Numerical methods for either model. Nothing here knows a PDE."""
