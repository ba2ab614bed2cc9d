"""Errors, files and optional packages. Knows no model."""
