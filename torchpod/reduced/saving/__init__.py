"""Saved models and state dicts, of every format."""
