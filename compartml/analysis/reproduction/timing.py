"""Whether a model changes with time, and the model with its inputs held as they are at one time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from compartml.language.algebra import ONE, ZERO, number, rewrite
from compartml.language.declarations import Assignment, Event, Formula, Parameter
from compartml.language.definition import Definition
from compartml.language.expansion import expand
from compartml.language.expression import Choice, Expr, Steps, Time, mentions_time
from compartml.language.values import evaluate
from compartml.support.errors import AnalysisError, InputError
from compartml.symbolic.graph import steps_as_choices

Named = TypeVar("Named", Parameter, Formula)
_MOST_FIRINGS = 10_000
_CONDITION_SAMPLES = 100_001


def varies_in_time(definition: Definition) -> bool:
    """A single move, such as seeding the infection, does not count; nor does what the state triggers."""
    return definition.depends_on_time or any(changes_inputs(definition, e) for e in definition.events)


def is_timed(definition: Definition, event: Event) -> bool:
    return event.when is None or definition.reached_from(event.when).isdisjoint(definition.compartments)


def changes_inputs(definition: Definition, event: Event) -> bool:
    used = definition.reached_from(*definition.dynamics) & definition.assigned_parameters
    sets_input = any(
        isinstance(action, Assignment) and action.target.name in used for action in event.actions
    )
    return is_timed(definition, event) and (sets_input or event.every is not None)


def event_label(event: Event) -> str:
    return event.name or f"the event on line {event.span.line}"


def frozen_at(definition: Definition, time: float) -> Definition:
    """The model with no events and no time in it: each input is as it is at `time`."""
    if not math.isfinite(time):
        raise InputError(f"The time must be a finite number, not {time}.")
    return definition.memo(("frozen", time), lambda: _frozen(_after_events(definition, time), time))


def _frozen(definition: Definition, time: float) -> Definition:
    def held(node: Expr) -> Expr | None:
        if isinstance(node, Steps):
            return rewrite(steps_as_choices(node), held)
        return number(time) if isinstance(node, Time) else None

    def all_held(items: Mapping[str, Named]) -> dict[str, Named]:
        return {name: replace(x, value=rewrite(x.value, held)) if x.value else x for name, x in items.items()}

    return replace(
        definition,
        period=None,
        events=(),
        parameters=all_held(definition.parameters),
        formulas=all_held(definition.formulas),
        flows=tuple(replace(flow, rate=rewrite(flow.rate, held)) for flow in definition.flows),
        equations=tuple(replace(line, value=rewrite(line.value, held)) for line in definition.equations),
    )


def _after_events(definition: Definition, time: float) -> Definition:
    """With each parameter as the timed events up to then have left it."""
    if any(definition.dimensions_of(name) for name in definition.assigned_parameters):
        definition = expand(definition)
    setting = [e for e in definition.events if is_timed(definition, e) and _settings(definition, e)]
    firings = [(at, k) for k, event in enumerate(setting) for at in firing_times(definition, event, time)]
    for at, k in sorted(firings):
        parameters = dict(definition.parameters)
        for action in _settings(definition, setting[k]):
            value = _lasting_value(definition, action, at)
            parameters[action.target.name] = replace(parameters[action.target.name], value=value)
        definition = replace(definition, parameters=parameters)
    return definition


def _settings(definition: Definition, event: Event) -> list[Assignment]:
    return [a for a in event.actions if isinstance(a, Assignment) and a.target.name in definition.parameters]


def _lasting_value(definition: Definition, action: Assignment, time: float) -> Expr:
    """The expression itself where that cannot change later, so that it still follows its parameters."""
    reached = definition.reached_from(action.value)
    if not reached.isdisjoint(definition.compartments):
        raise AnalysisError(
            f"An event sets `{action.target.name}` from the state, so its later value is known only from a "
            "run. Ask for the effective reproduction number along one (`--until T`)."
        )
    is_lasting = reached <= definition.constants.keys() - definition.assigned_parameters
    if is_lasting and not mentions_time(action.value):
        return action.value
    return number(float(evaluate(definition, action.value, time=time)))


def firing_times(definition: Definition, event: Event, end: float) -> list[float]:
    """When a timed event fires, from 0 to `end` inclusive."""
    if event.when is not None:
        grid = np.linspace(0, end, _CONDITION_SAMPLES)
        holds = np.broadcast_to(evaluate(definition, Choice(event.when, ONE, ZERO), time=grid), grid.shape)
        return grid[np.diff(holds, prepend=0) > 0].tolist()
    firsts = [float(evaluate(definition, time)) for time in event.times]
    if event.every is None:
        return [first for first in firsts if 0 <= first <= end]
    gap = float(evaluate(definition, event.every))
    end = end if event.until is None else min(end, float(evaluate(definition, event.until)))
    if not (end - min(firsts)) * len(firsts) <= gap * _MOST_FIRINGS:
        raise AnalysisError(f"`{event_label(event)}` fires more than {_MOST_FIRINGS:,} times by t = {end:g}.")
    repeats = (first + gap * np.arange(math.floor((end - first) / gap + 1e-9) + 1) for first in firsts)
    return [time for times in repeats for time in times.tolist() if time >= 0]
