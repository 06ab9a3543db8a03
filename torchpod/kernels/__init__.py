"""All Numba code. Raw pointers stay in this folder, behind functions that take arrays."""
