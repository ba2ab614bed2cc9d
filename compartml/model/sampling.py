"""Running a model over many parameter sets."""

from compartml.model.core import ModelCore


class Sampling(ModelCore):
    pass
