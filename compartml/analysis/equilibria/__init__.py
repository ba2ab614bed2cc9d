"""Every non-negative equilibrium of a model, and its stability."""
