"""Faults that a well-formed definition can still have."""
