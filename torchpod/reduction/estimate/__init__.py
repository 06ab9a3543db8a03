"""The larger model behind `rom.estimate`."""
