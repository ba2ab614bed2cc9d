"""Expressions over the results of analysis, such as `R0^2 - 1` or `elasticity(endemic(I), beta)`."""
