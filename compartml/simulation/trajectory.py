"""One solution of a model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from compartml.render.result import Result
from compartml.simulation.series import TIME, by_name, listed, pick

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from compartml.language.definition import Definition
    from compartml.render.document import Document

# Rounding leaves a compartment that has emptied a little either side of zero.
_NEGATIVE_SHARE = 1e-6


# Not frozen: a frozen record takes a microsecond to make, which shows beside a compiled solve.
@dataclass(eq=False, repr=False)
class Trajectory(Result):
    """`values` is times x compartments and `outputs` is times x outputs, both in declared order."""

    _definition: Definition
    times: np.ndarray
    values: np.ndarray
    outputs: np.ndarray
    backend: str

    def __getitem__(self, name: str) -> np.ndarray:
        """A compartment, an output, or the sum of a population or of a compartment's strata."""
        return self.times if name == TIME else pick(self._definition, self.values, self.outputs, name)

    def __repr__(self) -> str:
        span = f"{len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g}"
        return f"<Trajectory of {self._definition.name}: {span}, {len(self.compartments)} compartments>"

    @property
    def compartments(self) -> tuple[str, ...]:
        return self._definition.state_names

    @property
    def output_names(self) -> tuple[str, ...]:
        return self._definition.output_names

    @property
    def caveats(self) -> list[str]:
        return [*self._negative_compartments(), *self._undefined_outputs()]

    def _negative_compartments(self) -> list[str]:
        definition = self._definition
        members = (name for name, member in definition.compartments.items() if member.population)
        counted = [element for name in members for element in definition.element_names(name)]
        floor = -_NEGATIVE_SHARE * max(np.abs(self.values).max(initial=0), 1)
        below = [name for name in counted if self[name].min() < floor]
        if not below:
            return []
        first = self.times[np.argmax(self[below[0]] < floor)]
        others = f", and so are {len(below) - 1} more" if len(below) > 1 else ""
        return [
            f"`{below[0]}` is negative at t = {first:g}{others}. Either a flow or an event takes more than "
            "is there, or the tolerances are too loose."
        ]

    def _undefined_outputs(self) -> list[str]:
        undefined = ~np.isfinite(self.outputs)
        return [
            f"The output `{self.output_names[column]}` is not a finite number at "
            f"t = {self.times[undefined[:, column].argmax()]:g}."
            for column in np.flatnonzero(undefined.any(axis=0))[:3]
        ]

    def columns(self) -> dict[str, np.ndarray]:
        return {TIME: self.times} | by_name(self._definition, self.values, self.outputs)

    def to_dict(self) -> dict[str, Any]:
        return {
            "t": self.times.tolist(),
            "compartments": dict(zip(self.compartments, self.values.T.tolist(), strict=True)),
            "outputs": dict(zip(self.output_names, self.outputs.T.tolist(), strict=True)),
            "backend": self.backend,
            "caveats": self.caveats,
        }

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
