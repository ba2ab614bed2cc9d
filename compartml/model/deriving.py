"""Deriving one model from another, and comparing them."""

from compartml.model.core import ModelCore


class Deriving(ModelCore):
    pass
