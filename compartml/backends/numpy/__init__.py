"""A program as a Python module that needs only numpy and scipy."""
