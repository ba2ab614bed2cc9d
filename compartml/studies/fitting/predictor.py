"""What the model predicts for each observation, with its derivatives by the unknowns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from compartml.language.declarations import Formula
from compartml.language.definition import Definition
from compartml.language.diagnostics import ModelError
from compartml.language.overrides import read_expression, with_values
from compartml.language.values import constant_vector, initial_vector
from compartml.simulation.solving import sensitivity, simulate
from compartml.studies.fitting.observations import Observations
from compartml.studies.fitting.scale import Unknown
from compartml.support.errors import SolverError

_RTOL, _PRECISE_RTOL = 1e-8, 1e-11
# Values far from the data can make a model all but unsolvable, and are not worth waiting for.
_MOST_STEPS, _STEPS_A_ROW = 50_000, 100


class Predictor:
    """One run gives every series. Its output times hold both ends of each reporting interval."""

    def __init__(
        self, definition: Definition, unknowns: Sequence[Unknown], observations: Observations
    ) -> None:
        self._names = tuple(each.name for each in unknowns)
        series = observations.series
        observed = {
            f"observed[{k}]": read_expression(definition, each.expression) for k, each in enumerate(series)
        }
        needed = definition.reached_from(*observed.values())
        outputs = {name: output for name, output in definition.outputs.items() if name in needed}
        outputs |= {name: Formula(name, "output", expr) for name, expr in observed.items()}
        self.definition = with_values(
            replace(definition, outputs=outputs), {u.name: u.start for u in unknowns}
        )
        constant_vector(self.definition)  # names any parameter that still has no value
        self._size = float(np.abs(initial_vector(self.definition)).max()) or 1.0
        edges = [each.times for each in series] + [each.begins for each in series if each.counts]
        self._times = np.unique(np.concatenate(edges))
        self._rows = np.searchsorted(self._times, np.concatenate([each.times for each in series]))
        self._first_column = len(self.definition.output_names) - len(series)
        self._columns = self._first_column + np.repeat(
            range(len(series)), [len(each.times) for each in series]
        )

    def _at(self, values: np.ndarray) -> Definition:
        return with_values(self.definition, dict(zip(self._names, values.tolist(), strict=True)))

    def _solve(self, values: np.ndarray, rtol: float) -> tuple[np.ndarray, np.ndarray]:
        steps = _MOST_STEPS + _STEPS_A_ROW * len(self._times)
        atol = 1e-6 * rtol * self._size
        run = sensitivity(self._at(values), self._times, self._names, rtol=rtol, atol=atol, max_steps=steps)
        return run.trajectory.outputs[self._rows, self._columns], run.outputs[self._rows, self._columns]

    def predict(self, values: np.ndarray, *, precise: bool = False) -> tuple[np.ndarray, np.ndarray] | None:
        """The series end to end, and observations x unknowns of slopes. None where there is no answer."""
        try:
            predicted, slopes = self._solve(values, _PRECISE_RTOL if precise else _RTOL)
        except (SolverError, ModelError):
            return None
        return (predicted, slopes) if np.isfinite(predicted).all() and np.isfinite(slopes).all() else None

    def failure(self, values: np.ndarray) -> str:
        """Why `predict` has no answer."""
        try:
            self._solve(values, _RTOL)
        except (SolverError, ModelError) as error:
            return str(error)
        return "an observed expression is not a finite number at some row's time."

    def curves(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Times x series."""
        return simulate(self._at(values), times).outputs[:, self._first_column :]
