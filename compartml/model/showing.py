"""Showing a model and reporting on it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from compartml.model.core import ModelCore

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from compartml.publishing.overview import Overview


class Showing(ModelCore):
    def show(self) -> Overview:
        """The equations, compartments, flows, parameters and scenarios, as a paper would present them."""
        from compartml.publishing.overview import Overview

        return Overview(self._definition)

    def plot(self) -> Figure:
        """The flow diagram."""
        return self.show().plot()

    def to_dot(self) -> str:
        """The flow diagram as text for Graphviz."""
        from compartml.publishing.diagram.dot import to_dot

        return to_dot(self._definition)

    def to_pandas(self) -> Any:
        """The parameters, with their values, units and descriptions."""
        return self.show().to_pandas()

    def _repr_html_(self) -> str:
        return self.show()._repr_html_()
