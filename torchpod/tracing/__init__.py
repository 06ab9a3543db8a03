"""Ordinary torch code as instructions for `kernels/networks`: record, build a graph, take one member, assemble."""
