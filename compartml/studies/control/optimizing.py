"""From a problem to a checked answer: the optimiser proposes a schedule, and our own solver measures it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from compartml.language.algebra import number
from compartml.language.declarations import Move
from compartml.language.expression import Expr, Tally, walk
from compartml.language.values import evaluate
from compartml.simulation.request import checked_count
from compartml.simulation.solving import simulate
from compartml.studies.control.optimum import ConstraintState, Optimum, Run, schedule_curves
from compartml.studies.control.problem import Constraint, Problem
from compartml.support.errors import AnalysisError, InputError, SolverError
from compartml.support.extras import require

if TYPE_CHECKING:
    from compartml.studies.control.search import Found

INTERVALS, STARTS = 100, 3
MOST_STARTING_INTERVALS = 1_000
_AGREEMENT = 1e-5
# Relative to its bound, a constraint is met within the first, and an answer is refused past the second.
_MET, _BROKEN = 1e-4, 1e-2
_POINTS_AN_INTERVAL = 4


def optimize(
    problem: Problem, *, intervals: int = INTERVALS, starts: int = STARTS, measures: Sequence[Expr] = ()
) -> Optimum:
    """`measures` are further expressions, whose values at the end the result's runs will hold."""
    require("casadi", "control", "Optimal control")
    from compartml.studies.control.search import STATE_TOLERANCE, Search

    starts, intervals = checked_count("starts", starts), checked_count("intervals", intervals)
    if intervals > MOST_STARTING_INTERVALS:
        raise InputError(f"`intervals` may be at most {MOST_STARTING_INTERVALS:,}; the mesh refines itself.")
    search = Search(problem)
    _check_start(problem)
    found = search.run(intervals, starts)
    run, states = _measured(problem, found, measures)
    if _disagreement(found, run) > _AGREEMENT or not all(state.is_met for state in states):
        found = search.refine(found, STATE_TOLERANCE / 100)
        run, states = _measured(problem, found, measures)
    caveats = [*_accuracy_caveats(found, run), *_constraint_caveats(states), *_problem_caveats(problem)]
    if search.system.switches_on_state:
        caveats.append(
            "The equations switch with the state or a control, so the schedule may not be the best."
        )
    path = found.solution.path
    baseline = uncontrolled(problem, run.times, measures)
    return Optimum(problem, path.knots, path.controls, run, baseline, tuple(states), (*caveats, *run.caveats))


def uncontrolled(problem: Problem, times: np.ndarray, measures: Sequence[Expr]) -> Run | None:
    """None if the model cannot be solved without control."""
    try:
        return _run(problem, [number(control.idle) for control in problem.controls], times, measures)
    except SolverError:
        return None


def _run(problem: Problem, controls: list[Expr], times: np.ndarray, measures: Sequence[Expr]) -> Run:
    sides = [side for each in problem.constraints for side in (each.left, each.right)]
    definition = problem.with_controls(controls, [problem.objective, *sides, *measures])
    atol = 1e-15 * (np.abs(problem.start).max() or 1.0)
    trajectory = simulate(definition, times, rtol=1e-10, atol=atol)
    objective, sides_run, extra = np.split(trajectory.outputs, [1, 1 + len(sides)], axis=1)
    caveats = tuple(caveat for caveat in trajectory.caveats if "measure[" not in caveat)
    return Run(
        times, trajectory.values, float(objective[-1, 0]), sides_run, tuple(extra[-1].tolist()), caveats
    )


def _measured(problem: Problem, found: Found, measures: Sequence[Expr]) -> tuple[Run, list[ConstraintState]]:
    from compartml.studies.control.mesh import split

    path = found.solution.path
    times = split(path.knots, np.full(len(path.knots) - 1, _POINTS_AN_INTERVAL))
    run = _run(problem, schedule_curves(path.knots, path.controls), times, measures)
    prices = iter(found.solution.prices.tolist())
    states = []
    for k, constraint in enumerate(problem.constraints):
        sides = run.sides[:, 2 * k : 2 * k + 2]
        at_end = constraint.kind != "limit"
        states.append(
            _state(constraint, sides[-1:] if at_end else sides, sides, next(prices) if at_end else None)
        )
    return run, states


def _state(
    constraint: Constraint, sides: np.ndarray, whole: np.ndarray, price: float | None
) -> ConstraintState:
    excess = constraint.excess(*sides.T)
    value, bound = sides[excess.argmax()].tolist()
    relative = float(excess.max() / (np.abs(sides[:, 1]).max() or np.abs(whole[:, 0]).max() or 1.0))
    binds = relative > -_MET
    return ConstraintState(
        constraint, value, bound, relative, relative <= _MET, binds, price if binds else price and 0.0
    )


def _disagreement(found: Found, run: Run) -> float:
    return abs(found.solution.objective - run.objective) / (abs(run.objective) or 1.0)


def _check_start(problem: Problem) -> None:
    flat, controls = problem.open_definition, {control.name for control in problem.controls}
    for limit in problem.constraints_at(end=False):
        sides = (limit.left, limit.right)
        counts = any(isinstance(node, Tally) for side in sides for node in walk(side))
        if counts or flat.events or not controls.isdisjoint(flat.reached_from(*sides)):
            continue
        left, right = (evaluate(flat, side) for side in sides)
        if limit.excess(left, right) > _MET * abs(right):
            raise AnalysisError(
                f"The problem is infeasible: `{limit.text}` is already broken at t = 0, where the value is "
                f"{float(left):.6g}."
            )


def _accuracy_caveats(found: Found, run: Run) -> list[str]:
    caveats = []
    if not _disagreement(found, run) <= _AGREEMENT:
        caveats.append(
            f"The optimiser expected an objective of {found.solution.objective:.7g}. The one given is that "
            "of the schedule when simulated, so a better schedule may exist."
        )
    if np.isinf(found.change):
        caveats.append("The schedule could not be refined on a finer mesh, so a better one may exist.")
    elif found.change > 10 * _AGREEMENT:
        caveats.append(
            f"The objective still moved by {found.change:.1g} of itself at the last refinement of the mesh, "
            "so the least cost may be lower by about as much."
        )
    if found.rivals:
        caveats.append(
            f"Another start ended at a local optimum of {found.rivals[0]:.5g}. The best one is given, but "
            "there may be others: try more starts."
        )
    return caveats


def _constraint_caveats(states: list[ConstraintState]) -> list[str]:
    caveats = []
    for state in states:
        reached = f"`{state.constraint.text}` reaches {state.value:.6g} when the schedule is simulated"
        if not state.excess <= _BROKEN:
            raise AnalysisError(f"The optimiser failed: {reached}. The problem may be infeasible.")
        if not state.is_met:
            caveats.append(f"{reached}, which is slightly past its bound.")
    return caveats


def _problem_caveats(problem: Problem) -> list[str]:
    flat = problem.open_definition
    actions = [action for event in flat.events for action in event.actions]
    amounts = [action.amount if isinstance(action, Move) else action.value for action in actions]
    reached = flat.reached_from(*flat.dynamics, *amounts)
    caveats = [
        f"`{control.name}` does not appear in the model's equations, so it changes only the cost."
        for control in problem.controls
        if control.name not in reached
    ]
    caveats += [
        f"`{control.name}` cannot be 0, so it is {control.idle:g} in the run without control."
        for control in problem.controls
        if control.idle
    ]
    if problem.start_follows_controls:
        caveats.append(
            "The initial values depend on a control. They were kept at those of the model as given."
        )
    return caveats
