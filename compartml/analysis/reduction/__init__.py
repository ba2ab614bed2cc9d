"""Smaller and simpler forms of a model, written as model files."""
