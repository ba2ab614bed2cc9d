"""When the timed events of a run fire."""

import math
from collections.abc import Iterator

import numpy as np

from compartml.language.declarations import Event
from compartml.language.definition import Definition
from compartml.language.expression import Expr
from compartml.language.limits import EVENT_FIRINGS
from compartml.language.values import evaluate
from compartml.support.errors import InputError

_ROUNDING = 4 * np.finfo(float).eps


def schedule(definition: Definition, times: np.ndarray, start: float) -> tuple[np.ndarray, np.ndarray]:
    """When each timed event fires, in order, and which it is."""
    firings = [
        (due, np.full(len(due), number, np.int64))
        for number, event in enumerate(definition.events)
        for due in _firings(definition, event, start, times[-1])
    ]
    due = np.concatenate([np.zeros(0), *(due for due, _ in firings)])
    events = np.concatenate([np.zeros(0, np.int64), *(events for _, events in firings)])
    # 3 * 0.1 counts as an output time of 0.3.
    due = np.minimum(due, times[np.searchsorted(times, due - _ROUNDING * np.abs(due))])
    order = np.argsort(due, kind="stable")
    return due[order], events[order]


def _firings(definition: Definition, event: Event, start: float, end: float) -> Iterator[np.ndarray]:
    def value(expr: Expr) -> float:
        return float(evaluate(definition, expr))

    last = min(end, value(event.until)) if event.until else end
    for first in map(value, event.times):
        due = np.array([first])
        if event.every:
            every = value(event.every)
            if not (every > 0 and (last - max(start, first)) / every <= EVENT_FIRINGS):
                raise InputError(
                    f"{event.span}: this event would fire more than {EVENT_FIRINGS:,} times in a run."
                )
            due = first + every * np.arange(
                max(0, math.floor((start - first) / every)), (last - first) / every + 1
            )
        slack = _ROUNDING * np.abs(due)
        yield due[(due + slack >= start) & (due - slack <= last)]
