"""Building, caching and running solvers."""
