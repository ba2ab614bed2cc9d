"""What results with many runs have in common."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from compartml.render.result import Result
from compartml.simulation.series import TIME, by_name, free_heading, pick

if TYPE_CHECKING:
    from compartml.language.definition import Definition


@dataclass(frozen=True, eq=False, repr=False)
class Runs(Result):
    """`values` is runs x times x compartments and `outputs` is runs x times x outputs, in declared order."""

    _definition: Definition
    times: np.ndarray
    values: np.ndarray
    outputs: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, name: str) -> np.ndarray:
        """Runs x times of a compartment, an output, or the sum of a population or of all strata."""
        return pick(self._definition, self.values, self.outputs, name)

    def __repr__(self) -> str:
        runs, times, compartments = self.values.shape
        shape = f"{runs} runs x {times} times x {compartments} compartments"
        return f"<{type(self).__name__} of {self._definition.name}: {shape}>"

    @property
    def compartments(self) -> tuple[str, ...]:
        return self._definition.state_names

    @property
    def output_names(self) -> tuple[str, ...]:
        return self._definition.output_names

    def _rows(self, by_run: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A row for each run and time, which repeats what holds for the whole run."""
        by_run = {free_heading("run", self._definition): np.arange(len(self)), **by_run}
        repeated = {name: np.repeat(column, len(self.times)) for name, column in by_run.items()}
        series = by_name(self._definition, self.values, self.outputs)
        flat = {name: table.ravel() for name, table in series.items()}
        return repeated | {TIME: np.tile(self.times, len(self))} | flat

    def _series(self) -> dict[str, Any]:
        return {
            "t": self.times.tolist(),
            "compartments": dict(
                zip(self.compartments, np.moveaxis(self.values, -1, 0).tolist(), strict=True)
            ),
            "outputs": dict(zip(self.output_names, np.moveaxis(self.outputs, -1, 0).tolist(), strict=True)),
        }
