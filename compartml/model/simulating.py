"""Solving a model over time."""

from compartml.model.core import ModelCore


class Simulating(ModelCore):
    pass
