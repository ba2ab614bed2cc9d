"""Where a model settles, and how that changes with a parameter."""

from compartml.model.core import ModelCore


class Settling(ModelCore):
    pass
