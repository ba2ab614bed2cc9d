"""Checking a model and what is claimed of it."""

from compartml.model.core import ModelCore


class Checking(ModelCore):
    pass
