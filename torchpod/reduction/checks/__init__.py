"""How good a model is, and why a poor one is poor."""
