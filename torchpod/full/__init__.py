"""The finite element model: assembly, lift and time stepping."""
