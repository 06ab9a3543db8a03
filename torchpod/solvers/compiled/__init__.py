"""The compiled backend: the integrators of `kernels/`, over a batch and within autograd."""
