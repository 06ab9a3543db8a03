"""The integrators of the compiled backend. They reach a right-hand side through `interface.SYSTEM`."""
