"""The disease-free state, the next-generation matrix and the reproduction numbers."""
