"""Comparing a model with another."""

from __future__ import annotations

from typing import TYPE_CHECKING

from compartml.model.core import ModelCore

if TYPE_CHECKING:
    from compartml.publishing.comparison import Comparison


class Comparing(ModelCore):
    def diff(self, other: ModelCore) -> Comparison:
        """What changes from this model to `other`: statements, equations and R0."""
        from compartml.publishing.comparison import compare

        return compare(self._definition, other._definition)
