"""A stepper without Python: as C, and as an FMU around that C."""
