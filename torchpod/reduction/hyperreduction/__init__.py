"""Terms whose online cost must not grow with the mesh: affine expansions, tensors and sample points."""
