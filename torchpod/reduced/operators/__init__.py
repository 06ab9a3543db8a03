"""The reduced equations: their structure, their operators and their rate."""
