"""The finite element space, from a mesh or from another code's matrices, and the equations on it."""
