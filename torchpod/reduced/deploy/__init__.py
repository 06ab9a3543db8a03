"""The reduced model in the forms that other tools take."""
