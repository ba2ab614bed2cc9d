"""What the result of one run and that of many have in common."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from compartml.render.result import Result

if TYPE_CHECKING:
    from compartml.language.definition import Definition


class Solved(Result):
    """The last axes of `values` and `outputs` run over `compartments` and `output_names`."""

    _definition: Definition
    times: np.ndarray
    values: np.ndarray
    outputs: np.ndarray

    @property
    def compartments(self) -> tuple[str, ...]:
        return self._definition.state_names

    @property
    def output_names(self) -> tuple[str, ...]:
        return self._definition.output_names

    def _series(self) -> dict[str, Any]:
        return {
            "t": self.times.tolist(),
            "compartments": dict(
                zip(self.compartments, np.moveaxis(self.values, -1, 0).tolist(), strict=True)
            ),
            "outputs": dict(zip(self.output_names, np.moveaxis(self.outputs, -1, 0).tolist(), strict=True)),
        }
