"""What the model predicts for each observation, with its derivatives by the unknowns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from compartml.language.declarations import Formula
from compartml.language.definition import Definition
from compartml.language.diagnostics import ModelError
from compartml.language.expression import Steps, walk
from compartml.language.overrides import read_expression, with_values
from compartml.language.traversal import expressions
from compartml.language.values import constant_vector, initial_vector
from compartml.simulation.sensitivities import solve_sensitivity
from compartml.simulation.solving import sensitivity, simulate
from compartml.studies.fitting.observations import Observations
from compartml.studies.fitting.scale import Unknown
from compartml.support.errors import AnalysisError, SolverError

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
        self._given = np.concatenate([constant_vector(self.definition), initial_vector(self.definition)])
        # Making a model for each trial takes longer than solving it, so unknowns go straight in if they can.
        self._seeds = _seeds(self.definition, self._names)
        self._is_compiled = False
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
        if self._is_compiled and self._seeds is not None and rtol == _RTOL:
            given = np.where(self._seeds.any(axis=0), values @ self._seeds, self._given)
            count = len(self.definition.constant_names)
            directions, (constants, initial) = np.hsplit(self._seeds, [count]), np.split(given, [count])
            _, outputs, _, slopes = solve_sensitivity(
                self.definition,
                self._times,
                0.0,
                rtol,
                atol,
                steps,
                *directions,
                constants=constants,
                initial=initial,
            )
        else:
            run = sensitivity(
                self._at(values), self._times, self._names, rtol=rtol, atol=atol, max_steps=steps
            )
            self._is_compiled = run.trajectory.backend == "c"
            outputs, slopes = run.trajectory.outputs, run.outputs
        return outputs[self._rows, self._columns], slopes[self._rows, self._columns]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_is_compiled": False}  # another machine may have no compiler

    def predict(self, values: np.ndarray, *, precise: bool = False) -> tuple[np.ndarray, np.ndarray] | None:
        """The series end to end, and observations x unknowns of slopes. None where there is no answer."""
        try:
            predicted, slopes = self._solve(values, _PRECISE_RTOL if precise else _RTOL)
        except (SolverError, AnalysisError, ModelError):
            return None
        return (predicted, slopes) if np.isfinite(predicted).all() and np.isfinite(slopes).all() else None

    def failure(self, values: np.ndarray) -> str:
        """Why `predict` has no answer."""
        try:
            self._solve(values, _RTOL)
        except (SolverError, AnalysisError, ModelError) as error:
            return str(error)
        return "an observed expression is not a finite number at some row's time."

    def curves(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Times x series."""
        return simulate(self._at(values), times).outputs[:, self._first_column :]


def _seeds(definition: Definition, names: Sequence[str]) -> np.ndarray | None:
    """Each unknown's place among the constants and initial values. None if something follows one."""
    ranges = (parameter.range for parameter in definition.parameters.values() if parameter.range)
    nodes = (node for expr, _ in expressions(definition) for node in walk(expr))
    followers = (
        *(parameter.value for parameter in definition.constants.values()),
        *(line.value for line in definition.initial),
        *(end for within in ranges for end in (within.low, within.high)),
        *(time for event in definition.events for time in (*event.times, event.every)),
        *(time for node in nodes if isinstance(node, Steps) for time in node.times),
    )
    if not definition.reached_from(*filter(None, followers)).isdisjoint(n.partition("[")[0] for n in names):
        return None
    return np.equal.outer(names, [*definition.constant_names, *definition.state_names]).astype(float)
