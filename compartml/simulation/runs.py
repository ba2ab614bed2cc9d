"""What results with many runs have in common."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from compartml.simulation.series import TIME, by_name, free_heading, pick
from compartml.simulation.solved import Solved

if TYPE_CHECKING:
    from compartml.language.definition import Definition


@dataclass(frozen=True, eq=False, repr=False)
class Runs(Solved):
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

    def _rows(self, by_run: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A row for each run and time, which repeats what holds for the whole run."""
        by_run = {free_heading("run", self._definition): np.arange(len(self)), **by_run}
        repeated = {name: np.repeat(column, len(self.times)) for name, column in by_run.items()}
        series = by_name(self._definition, self.values, self.outputs)
        flat = {name: table.ravel() for name, table in series.items()}
        return repeated | {TIME: np.tile(self.times, len(self))} | flat
