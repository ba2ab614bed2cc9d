"""One solution of a model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from compartml.simulation.doubts import Solutions, undefined_outputs
from compartml.simulation.series import TIME, by_name, listed, pick
from compartml.simulation.solved import Solved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from compartml.language.definition import Definition
    from compartml.render.document import Document


# Not frozen: a frozen record takes a microsecond to make, which shows beside a compiled solve.
@dataclass(eq=False, repr=False)
class Trajectory(Solved):
    """`values` is times x compartments and `outputs` is times x outputs, both in declared order."""

    _definition: Definition
    times: np.ndarray
    values: np.ndarray
    outputs: np.ndarray
    backend: str
    _start: float
    _atol: float

    def __getitem__(self, name: str) -> np.ndarray:
        """A compartment, an output, or the sum of a population or of a compartment's strata."""
        return self.times if name == TIME else pick(self._definition, self.values, self.outputs, name)

    def __repr__(self) -> str:
        span = f"{len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g}"
        return f"<Trajectory of {self._definition.name}: {span}, {len(self.compartments)} compartments>"

    @property
    def caveats(self) -> list[str]:
        solutions = Solutions(self._definition, self.times, self.values[None], {}, self._start, self._atol)
        return [
            *(doubt.text for doubt in solutions.doubts()),
            *undefined_outputs(self._definition, self.times, self.outputs),
        ]

    def columns(self) -> dict[str, np.ndarray]:
        return {TIME: self.times} | by_name(self._definition, self.values, self.outputs)

    def to_dict(self) -> dict[str, Any]:
        return {**self._series(), "backend": self.backend, "caveats": self.caveats}

    def document(self) -> Document:
        from compartml.simulation.tables import describe_trajectory

        return describe_trajectory(self)

    def plot(self, names: str | Sequence[str] = (), *, log: bool = False) -> Figure:
        """A panel for each population and output, or for each of `names`."""
        from compartml.simulation.curves import draw_trajectory

        return draw_trajectory(self, listed(names), log)

    def plot_phase(self, x: str, y: str) -> Figure:
        """`y` against `x`."""
        from compartml.simulation.curves import draw_phase

        return draw_phase(x, y, self[x][None], self[y][None], [])
