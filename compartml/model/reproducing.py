"""Reproduction numbers, and what they depend on."""

from compartml.model.core import ModelCore


class Reproducing(ModelCore):
    pass
