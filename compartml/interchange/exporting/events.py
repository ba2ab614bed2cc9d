"""The language's events in SBML's terms: each one trigger, with assignments only."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from compartml.interchange.exporting.identifiers import plain_id
from compartml.interchange.sbml import Namer
from compartml.language.algebra import ONE, add, multiply, negate, number
from compartml.language.declarations import Assignment, Event, Move, Parameter
from compartml.language.definition import Definition
from compartml.language.expression import Binary, Expr, Ref, Time
from compartml.language.values import evaluate


@dataclass(frozen=True)
class Firing:
    """A repeating event has a `counter` of its firings, which moves its trigger on."""

    event: Event
    condition: Expr
    assignments: dict[str, Expr]
    counter: Parameter | None = None


def firings(definition: Definition, namer: Namer) -> Iterator[Firing]:
    for event in definition.events:
        assignments = _assignments(event)
        if event.when is not None:
            yield Firing(event, event.when, assignments)
        for time in event.times:
            if event.every is not None:
                yield _repeating(
                    definition, event, time, namer.fresh(plain_id(f"{event.name or 'event'}_count"))
                )
            elif evaluate(definition, time) >= 0:  # SBML would fire an earlier one at the start
                yield Firing(event, _due(event, time), assignments)


def _assignments(event: Event) -> dict[str, Expr]:
    """Moves add to what was assigned, and all read the state from before the event."""
    values = {a.target.name: [a.value] for a in event.actions if isinstance(a, Assignment)}
    for move in (action for action in event.actions if isinstance(action, Move)):
        for end, change in ((move.source, negate(move.amount)), (move.target, move.amount)):
            if end is not None:
                values.setdefault(end.name, [end]).append(change)
    return {name: add(parts) for name, parts in values.items()}


def _due(event: Event, time: Expr) -> Expr:
    reached = Binary(">=", Time(), time)
    return reached if event.until is None else Binary("and", reached, Binary("<=", time, event.until))


def _repeating(definition: Definition, event: Event, first: Expr, name: str) -> Firing:
    assert event.every is not None
    skipped = max(0, math.ceil(-evaluate(definition, first) / evaluate(definition, event.every)))
    counter = Parameter(name, number(skipped), description="How often the event has come round")
    time = add((first, multiply(Ref(name), event.every)))
    return Firing(event, _due(event, time), {**_assignments(event), name: add((Ref(name), ONE))}, counter)
