"""A model as a process of single individuals, in C."""
