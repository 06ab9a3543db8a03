"""From a study file to a validated reduced model."""
