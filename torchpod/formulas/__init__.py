"""Formulas: parsing, splitting and code generation."""
