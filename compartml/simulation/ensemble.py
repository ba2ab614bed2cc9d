"""Solutions of one model under many sets of values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from compartml.language.values import bounds
from compartml.simulation.doubts import Doubt, Solutions
from compartml.simulation.runs import Runs
from compartml.simulation.series import listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from compartml.render.document import Document


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble(Runs):
    """`failures` has the reason for each run that stopped early; its rows are NaN from there on."""

    varied: Mapping[str, np.ndarray]
    failures: Mapping[int, str]
    backend: str
    _start: float
    _atol: float

    @property
    def failed(self) -> np.ndarray:
        """True for each run that stopped early."""
        return np.isin(np.arange(len(self)), list(self.failures))

    @property
    def caveats(self) -> list[str]:
        found = []
        if self.failures:
            run, reason = next(iter(self.failures.items()))
            found.append(f"{len(self.failures)} of {len(self)} runs failed. The first is run {run}. {reason}")
        for name, column in self.varied.items():
            low, high = bounds(self._definition, name)
            if outside := int(((column < low) | (column > high)).sum()):
                found.append(f"`{name}` is outside [{low:g}, {high:g}] in {outside} of {len(self)} runs.")
        return [*found, *self._doubted()]

    def _doubts(self) -> list[Doubt]:
        solutions = Solutions(self._definition, self.times, self.values, self.varied, self._start, self._atol)
        return solutions.doubts()

    def _doubted(self) -> list[str]:
        return [
            f"In {len(doubt.runs)} of {len(self)} runs, first in run {doubt.runs[0]}, {doubt.text}"
            for doubt in self._doubts()
        ]

    def _settings(self) -> dict[str, np.ndarray]:
        """What was varied, under headings that tell a compartment's start from its series."""
        starts = self._definition.compartments
        return {
            f"{name}(0)" if name.partition("[")[0] in starts else name: column
            for name, column in self.varied.items()
        }

    def columns(self) -> dict[str, np.ndarray]:
        return self._rows(self._settings())

    def to_dict(self) -> dict[str, Any]:
        return {
            "varied": {name: column.tolist() for name, column in self.varied.items()},
            **self._series(),
            "failures": [{"run": run, "reason": reason} for run, reason in self.failures.items()],
            "backend": self.backend,
            "caveats": self.caveats,
        }

    def document(self) -> Document:
        from compartml.simulation.tables import describe_ensemble

        return describe_ensemble(self, self._settings())

    def plot(self, names: str | Sequence[str] = (), *, log: bool = False) -> Figure:
        """A panel for each compartment and output, or each of `names`: a curve a run, or bands for many."""
        from compartml.simulation.curves import draw_bands, draw_family, draw_runs, run_labels

        labels = run_labels(self._settings())
        return draw_runs(self, listed(names), log, partial(draw_family, labels) if labels else draw_bands)

    def plot_phase(self, x: str, y: str) -> Figure:
        """`y` against `x` for every run."""
        from compartml.simulation.curves import draw_phase, run_labels

        return draw_phase(x, y, self[x], self[y], run_labels(self._settings()))
