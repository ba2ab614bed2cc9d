"""SBML's events as the language's, which differ at the start of a run and when two fire together."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace

from compartml.interchange.importing.mathml import as_number, joined
from compartml.interchange.importing.network import Network, Trigger
from compartml.language.algebra import ONE, ZERO
from compartml.language.declarations import Assignment, Event, Parameter
from compartml.language.definition import Definition
from compartml.language.diagnostics import ModelError
from compartml.language.expression import Binary, Choice, Expr, Not, Ref, Time, mentions_time
from compartml.language.values import evaluate
from compartml.support.wording import listed

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "=="}


def with_events(definition: Definition, network: Network) -> Definition:
    triggers = _merged(sorted(network.triggers, key=lambda trigger: -trigger.priority))
    # With plain events, the definition can say what is constant and what holds at the start.
    plain = replace(definition, events=tuple(Event(None, _actions(each.assignments)) for each in triggers))
    writer = _Writer(plain, network)
    events = tuple(event for trigger in triggers for event in writer.events(trigger))
    network.caveats += writer.races(triggers)
    return replace(definition, parameters={**definition.parameters, **writer.latches}, events=events)


def _actions(assignments: Mapping[str, Expr]) -> tuple[Assignment, ...]:
    return tuple(Assignment(Ref(name), value) for name, value in assignments.items())


def _merged(triggers: list[Trigger]) -> list[Trigger]:
    """Events on one trigger that all read the state from before any of them are one event."""
    merged: dict[object, Trigger] = {}
    for place, trigger in enumerate(triggers):
        is_shared = trigger.reads_early and trigger.is_persistent
        key = (trigger.condition, trigger.fires_at_start) if is_shared else place
        first = merged.get(key, trigger)
        merged[key] = replace(first, assignments={**first.assignments, **trigger.assignments})
    return list(merged.values())


def _conjuncts(condition: Expr) -> list[Expr]:
    if isinstance(condition, Binary) and condition.operator == "and":
        return _conjuncts(condition.left) + _conjuncts(condition.right)
    return [condition]


class _Writer:
    def __init__(self, definition: Definition, network: Network) -> None:
        self.definition, self.namer = definition, network.namer
        self.latches: dict[str, Parameter] = {}

    def events(self, trigger: Trigger) -> Iterator[Event]:
        event = Event(trigger.name, _actions(trigger.assignments), description=trigger.description)
        is_held_back = not trigger.fires_at_start and self._value(as_number(trigger.condition)) != 0
        time = self._moment(trigger.condition, ">=") or self._moment(trigger.condition, "==")
        if is_held_back:
            yield from self._latched(event, trigger.condition)
        elif time is not None and (self._value(time) or -1) >= 0:
            yield replace(event, times=(time,))
        else:
            yield self._at_instant(event, trigger) or replace(event, when=trigger.condition)

    def _value(self, expr: Expr) -> float | None:
        try:
            return float(evaluate(self.definition, expr))
        except ModelError:
            return None

    def _moment(self, condition: Expr, *relations: str) -> Expr | None:
        """The constant that time is compared with, by one of the `relations`."""
        if not isinstance(condition, Binary) or Time() not in (condition.left, condition.right):
            return None
        is_mirrored = condition.right == Time()
        other = condition.left if is_mirrored else condition.right
        relation = _MIRRORED.get(condition.operator) if is_mirrored else condition.operator
        fixed = self.definition.constants.keys() - self.definition.assigned_parameters
        is_fixed = not mentions_time(other) and self.definition.reached_from(other) <= fixed
        return other if relation in relations and is_fixed else None

    def _at_instant(self, event: Event, trigger: Trigger) -> Event | None:
        """`t == 5 and ...` holds for no length of time, so the time is named, and the rest tested then."""
        parts = _conjuncts(trigger.condition)
        for place, part in enumerate(parts):
            if (time := self._moment(part, "==")) is not None:
                rest = joined("and", parts[:place] + parts[place + 1 :])
                guarded = {name: Choice(rest, new, Ref(name)) for name, new in trigger.assignments.items()}
                return replace(event, times=(time,), actions=_actions(guarded))
        return None

    def _latched(self, event: Event, condition: Expr) -> Iterator[Event]:
        """A `when` that is true at the start fires. In SBML it must first have been false."""
        name = self.namer.fresh(f"{event.name or 'event'}_armed")
        self.latches[name] = Parameter(name, ZERO, description="1 once the event's condition has been false")
        yield Event(None, _actions({name: ONE}), when=Not(condition))
        yield replace(event, when=Binary("and", condition, Binary("==", Ref(name), ONE)))

    def races(self, triggers: list[Trigger]) -> list[str]:
        """Here an event sees what an earlier one of the same moment did, and is never called off by it."""
        reach = self.definition.reached_from
        moments = [self._first_moment(each.condition) for each in triggers]
        reads = [
            reach(*(each.assignments.values() if each.reads_early else ()))
            | reach(*(() if each.is_persistent else (each.condition,)))
            for each in triggers
        ]
        found = []
        for first, second in itertools.combinations(range(len(triggers)), 2):
            are_apart = None not in (moments[first], moments[second]) and moments[first] != moments[second]
            if not are_apart and (shared := reads[second] & triggers[first].assignments.keys()):
                found += sorted(shared)
        return [_RACE.format(names=listed(dict.fromkeys(found)))] if found else []

    def _first_moment(self, condition: Expr) -> float | None:
        """When the condition turns true, if nothing but time moves it."""
        model = self.definition
        if not model.reached_from(condition) <= model.constants.keys() - model.assigned_parameters:
            return None
        starts = [self._moment(part, ">", ">=", "==") for part in _conjuncts(condition)]
        times = [self._value(start) for start in starts if start is not None]
        return times[0] if len(times) == 1 else None


_RACE = (
    "One event reads {names}, which another sets. If the two ever fire at the same moment, the later one "
    "sees the change here, and the result may differ from SBML's."
)
