"""Matrices and runs that another solver made."""
