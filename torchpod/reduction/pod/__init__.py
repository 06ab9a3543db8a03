"""Proper orthogonal decomposition of rows, in any inner product."""
