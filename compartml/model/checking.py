"""Checking a model and what is claimed of it, and reducing it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from compartml.model.core import ModelCore

if TYPE_CHECKING:
    from compartml.analysis.wellposedness.assessment import WellPosedness


class Checking(ModelCore):
    def well_posedness(self) -> WellPosedness:
        """Whether solutions stay non-negative and bounded: proved, refuted with a point, or undecided."""
        from compartml.analysis.wellposedness.assessment import well_posedness

        return well_posedness(self._definition)
