"""What the compiled CPU kernels share: their cache, raw pointers and vectorised matrix products."""
