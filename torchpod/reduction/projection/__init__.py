"""From the bases to the reduced module."""
