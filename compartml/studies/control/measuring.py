"""What a schedule really achieves, by our own solver rather than the optimiser's approximation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartml.language.algebra import number
from compartml.language.expression import Expr, Interpolation, Time
from compartml.simulation.solving import simulate
from compartml.studies.control.problem import BACKEND, Constraint, Problem
from compartml.support.errors import SolverError

# A constraint is met, and binds, within this share of its bound.
MET = 1e-4


@dataclass(frozen=True)
class ConstraintState:
    """A constraint at its tightest. `excess` is relative to the bound; `price` is the objective's slope."""

    constraint: Constraint
    value: float
    bound: float
    excess: float
    price: float | None = None

    @property
    def is_met(self) -> bool:
        return self.excess <= MET

    @property
    def binds(self) -> bool:
        return self.excess > -MET

    def to_dict(self) -> dict[str, Any]:
        names = {"kind": self.constraint.kind, "text": self.constraint.text}
        return names | {key: getattr(self, key) for key in ("value", "bound", "binds", "price")}


@dataclass(frozen=True, eq=False)
class Run:
    """`values` is times x compartments, and `bounds` is times x constraints."""

    times: np.ndarray
    values: np.ndarray
    objective: float
    bounds: np.ndarray
    constraints: tuple[ConstraintState, ...]
    measures: tuple[float, ...]
    caveats: tuple[str, ...]


def schedule_curves(knots: np.ndarray, levels: np.ndarray) -> list[Expr]:
    """Each control as an expression, without the knots that lie within a level stretch."""
    curves: list[Expr] = []
    for values in levels.T:
        moves = np.diff(values) != 0
        kept = np.append(moves, False) | np.append(False, moves)
        curve = Interpolation(Time(), tuple(knots[kept].tolist()), tuple(values[kept].tolist()))
        curves.append(curve if kept.any() else number(values[0]))
    return curves


def measure(problem: Problem, controls: Sequence[Expr], times: np.ndarray, measures: Sequence[Expr]) -> Run:
    """`measures` are further expressions, whose values at the end are wanted."""
    sides = [side for each in problem.constraints for side in (each.left, each.right)]
    definition = problem.with_controls(controls, [problem.objective, *sides, *measures])
    atol = 1e-15 * (np.abs(problem.start).max() or 1.0)
    trajectory = simulate(definition, times, rtol=1e-10, atol=atol, backend=BACKEND)
    objective, both, further = np.split(trajectory.outputs, [1, 1 + len(sides)], axis=1)
    left, right = both[:, 0::2], both[:, 1::2]
    states = tuple(map(_state, problem.constraints, left.T, right.T))
    caveats = tuple(caveat for caveat in trajectory.caveats if "measure[" not in caveat)
    return Run(
        times, trajectory.values, float(objective[-1, 0]), right, states, tuple(further[-1].tolist()), caveats
    )


def uncontrolled(problem: Problem, times: np.ndarray, measures: Sequence[Expr]) -> Run | None:
    """None if the model cannot be solved without control."""
    try:
        return measure(problem, [number(control.idle) for control in problem.controls], times, measures)
    except SolverError:
        return None


def _state(constraint: Constraint, left: np.ndarray, right: np.ndarray) -> ConstraintState:
    excess = constraint.excess(left, right)
    worst = int(excess.argmax()) if constraint.kind == "limit" else -1
    size = abs(right[worst]) or np.abs(left).max() or 1.0
    return ConstraintState(constraint, float(left[worst]), float(right[worst]), float(excess[worst] / size))
