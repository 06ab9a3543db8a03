"""The model in discrete time. `methods.py` states a step as a graph, which torch, a kernel and C all run."""
