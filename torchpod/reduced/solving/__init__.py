"""From a call of `solve` to a backend."""
