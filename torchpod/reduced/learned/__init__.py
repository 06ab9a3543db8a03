"""The user's own torch code within the rate: a reaction or a closure."""
