"""The full model's time stepping."""
