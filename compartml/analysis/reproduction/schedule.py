"""One period of a model, cut at every time where an input jumps or bends, or an event fires."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartml.analysis.reproduction.timing import event_label, firing_times, is_timed
from compartml.language.algebra import add, subtract
from compartml.language.declarations import Assignment, Event, Move
from compartml.language.definition import Definition
from compartml.language.expression import COMPARISONS, Expr, Interpolation, Ref
from compartml.language.values import evaluate
from compartml.support.errors import AnalysisError
from compartml.symbolic.function import STATE, Floats, Function
from compartml.symbolic.numeric import NumericModel, numeric_model

_GRID = 8193
_RESOLUTION = 1e-13
_MOST_CUTS = 5000


@dataclass(frozen=True)
class Piece:
    """The `jumps` apply at its start, in order. Each gives the new state and then the new constants."""

    start: float
    end: float
    jumps: Sequence[Function]

    def inside(self, t: float) -> float:
        """At its very ends an input has the value of the neighbouring piece."""
        margin = min(20 * _RESOLUTION * self.end + 1e-11, (self.end - self.start) / 2)
        return min(max(t, self.start + margin), self.end - margin)


def repeats(definition: Definition, event: Event) -> bool:
    timed_condition = event.when is not None and is_timed(definition, event)
    return timed_condition or (event.every is not None and event.until is None)


def pieces_of(definition: Definition, constants: Floats, period: float) -> list[Piece]:
    model = numeric_model(definition)
    firings = [
        (time, _jump(model, flat))
        for event, flat in zip(definition.events, model.flat.events, strict=True)
        if repeats(definition, event)
        for time in _phases(definition, event, period)
    ]
    gap = 100 * _RESOLUTION * period
    cuts = np.sort([0.0, *(time for time, _ in firings), *_switches(model.rhs, constants, period)])
    cuts = cuts[(np.diff(cuts, prepend=-np.inf) > gap) & (cuts < period - gap)]
    jumps: list[list[Function]] = [[] for _ in cuts]
    for time, jump in firings:
        jumps[np.searchsorted(cuts, time, side="right") - 1].append(jump)
    return [Piece(*parts) for parts in zip(cuts.tolist(), [*cuts[1:].tolist(), period], jumps, strict=True)]


def _phases(definition: Definition, event: Event, period: float) -> list[float]:
    """When in the period a repeating event fires, once it has begun."""
    if event.every is None:
        # A period earlier or later the condition turns true at the same phases, but for a start in its midst.
        return [t - period for t in firing_times(definition, event, 2 * period) if period <= t < 2 * period]
    gap = float(evaluate(definition, event.every))
    count = round(period / gap)
    if not (1 <= count <= _MOST_CUTS and np.isclose(count * gap, period, rtol=1e-9)):
        raise AnalysisError(
            f"`{event_label(event)}` repeats every {gap:g}, which does not fit the period, {period:g}. "
            f"Declare a period that is a whole multiple of it, at most {_MOST_CUTS} times."
        )
    firsts = (float(evaluate(definition, time)) % gap for time in event.times)
    return [first + k * gap for first in firsts for k in range(count)]


def _jump(model: NumericModel, event: Event) -> Function:
    after: dict[str, Expr] = {name: Ref(name) for name in (*model.states, *model.constants)}
    after |= {action.target.name: action.value for action in event.actions if isinstance(action, Assignment)}
    for move in (action for action in event.actions if isinstance(action, Move)):
        if move.source is not None:
            after[move.source.name] = subtract(after[move.source.name], move.amount)
        if move.target is not None:
            after[move.target.name] = add((after[move.target.name], move.amount))
    return model.function(list(after.values()))


def _switches(rates: Function, constants: Floats, period: float) -> list[float]:
    """By bisection. Each one found joins the grid, which shows a short pulse that begins there."""
    modes, state = _modes(rates), np.zeros(len(rates.inputs[STATE]))
    grid = np.linspace(0, period, _GRID)
    while modes.outputs:
        values = np.nan_to_num(modes(state, constants, grid))
        changes = np.flatnonzero((values[1:] != values[:-1]).any(axis=1))
        if len(changes) > _MOST_CUTS:
            raise AnalysisError(f"The inputs switch more than {_MOST_CUTS} times in a period.")
        wide = changes[grid[changes + 1] - grid[changes] > _RESOLUTION * period]
        if not len(wide):
            return grid[changes + 1].tolist()
        low, high = grid[wide], grid[wide + 1]
        while (high - low).max() > _RESOLUTION * period:
            middle = (low + high) / 2
            same = (np.nan_to_num(modes(state, constants, middle)) == values[wide]).all(axis=1)
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        grid = np.unique([*grid, *low, *high])
    return []


def _modes(rates: Function) -> Function:
    """Whole numbers, free of the state, one of which changes wherever the rates are not smooth in time."""
    graph, moving, modes = rates.graph, set(rates.inputs[STATE]), []
    for node in graph.needed_for(rates.outputs):
        operation, arguments = graph.operations[node], graph.arguments[node]
        if not moving.isdisjoint(arguments):
            moving.add(node)
        elif isinstance(operation, Interpolation):
            counting = Interpolation(operation.argument, operation.times, tuple(range(len(operation.times))))
            modes += [graph.apply("floor", graph.apply(counting, *arguments))]
            modes += [graph.apply("<", *arguments, graph.number(operation.times[0]))]
        elif operation in (*COMPARISONS, "floor"):
            modes.append(node)
        elif operation in ("min", "max", "abs"):
            modes.append(graph.apply("<", *(*arguments, graph.zero)[:2]))
    return Function(graph, rates.inputs, modes)
