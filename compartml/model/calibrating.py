"""Fitting a model to data, and choosing its controls."""

from compartml.model.core import ModelCore


class Calibrating(ModelCore):
    pass
