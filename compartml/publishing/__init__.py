"""Whole-model views: the description, the flow diagram and the report."""
