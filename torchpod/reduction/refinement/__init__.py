"""Training from the operators: one basis grows by what the residuals of its own model ask for."""
