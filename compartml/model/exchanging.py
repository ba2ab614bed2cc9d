"""Writing a model in other formats."""

from compartml.model.core import ModelCore


class Exchanging(ModelCore):
    pass
