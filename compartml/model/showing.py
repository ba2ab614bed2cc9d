"""Showing a model and reporting on it."""

from compartml.model.core import ModelCore


class Showing(ModelCore):
    pass
