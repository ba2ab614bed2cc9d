"""The way in to stochastic runs: check the request, and work out what every run starts from."""

from __future__ import annotations

import math
import secrets
from collections.abc import Callable, Iterator
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from compartml.backends.stochastic.process import Process, as_process
from compartml.language.algebra import ZERO, fold, is_zero, substitute
from compartml.language.declarations import Event, Move
from compartml.language.definition import Definition
from compartml.language.expression import Expr, Ref
from compartml.language.limits import EVENT_FIRINGS
from compartml.language.values import constant_vector, evaluate, initial_vector
from compartml.simulation import request
from compartml.simulation.stochastic.kernel import Kernel
from compartml.simulation.stochastic.result import StochasticRuns
from compartml.support.errors import AnalysisError, InputError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

METHODS = ("exact", "tau")
MAX_STEPS = 200_000_000
_LARGEST_COUNT = 9e15
_ROUNDING = 4 * np.finfo(float).eps
_SMALLEST_OUTBREAK = 20


def stochastic(
    definition: Definition,
    times: ArrayLike,
    *,
    runs: int = 100,
    seed: int | None = None,
    method: str = "exact",
    start: float = 0.0,
    outbreak: int | None = None,
    stop_at_extinction: bool = True,
    max_steps: int | None = None,
    threads: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> StochasticRuns:
    request.check_choice("method", method, METHODS)
    request.check_start(start)
    copy, runs, seed = (
        request.checked_times(times, start),
        request.checked_count("runs", runs),
        _checked_seed(seed),
    )
    request.check_size(runs, len(copy), len(definition.state_names))
    steps = MAX_STEPS if max_steps is None else request.checked_count("max_steps", max_steps)
    process = definition.structure_memo("jump process", lambda: as_process(definition))
    constants, initial = constant_vector(definition), _whole_numbers(definition, start)
    if outbreak is None:
        outbreak = max(_SMALLEST_OUTBREAK, round(initial.sum() ** (2 / 3)))
    outbreak, workers = request.checked_count("outbreak", outbreak), request.checked_threads(threads)

    can_return = definition.memo("infection can return", lambda: _can_return(process.model, constants))
    is_seeded = any(
        count
        for name, count in zip(definition.state_names, initial, strict=True)
        if name in process.model.infected
    )
    ends = bool(stop_at_extinction) and not can_return
    due_times, due_events = _schedule(definition, copy, start)
    kernel = definition.structure_memo("jump kernel", lambda: Kernel(process))
    values, outputs, extinction_times, infections = kernel.run(
        {
            "parameters": constants,
            "initial": initial,
            "times": copy,
            "due_times": due_times,
            "due_events": due_events,
        },
        {
            "max_steps": steps,
            "leaps": method == "tau",
            "ends_at_extinction": ends,
            "seed": seed,
            "start": start,
        },
        runs,
        workers,
        progress,
    )
    has_infection = is_seeded or can_return
    return StochasticRuns(
        definition,
        copy,
        values,
        outputs,
        seed=seed,
        method=method,
        extinction_times=extinction_times if has_infection else np.full(runs, np.nan),
        infections=infections,
        outbreak=outbreak,
        _has_infection=has_infection,
        _can_return=can_return,
        _is_cut_short=ends and _changes_without_infection(process, constants),
    )


def _checked_seed(seed: int | None) -> int:
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, bool) or not isinstance(seed, Integral) or not 0 <= seed < 2**64:
        raise InputError(f"`seed` must be a whole number from 0 to 2^64 - 1, not {seed!r}.")
    return int(seed)


def _whole_numbers(definition: Definition, start: float) -> np.ndarray:
    initial = initial_vector(definition, start=start)
    counts = np.round(initial)
    is_count = np.isclose(initial, counts, rtol=1e-13, atol=1e-9) & (counts >= 0) & (counts < _LARGEST_COUNT)
    if not is_count.all():
        index = int(is_count.argmin())
        name, value = definition.state_names[index], initial[index]
        advice = f"Round it, as with --set '{name}={counts[index]:.0f}'."
        if not 1 <= value < _LARGEST_COUNT:
            advice = "Give numbers of individuals, not fractions or densities."
        raise AnalysisError(
            f"The model cannot be read as counts: `{name}` starts at {value:.10g}, which is not a whole "
            f"number of individuals. {advice}"
        )
    return counts + 0.0


def _schedule(definition: Definition, times: np.ndarray, start: float) -> tuple[np.ndarray, np.ndarray]:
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


def _without_infection(model: Definition, constants: np.ndarray) -> Callable[[Expr], bool]:
    """A test of whether an expression is surely zero, at any time, while no one is infected."""
    off = (name for name, value in zip(model.constant_names, constants, strict=True) if value == 0)
    zeros = dict.fromkeys({*model.infected, *(set(off) - model.assigned_parameters)}, ZERO)

    def vanishes(expr: Expr) -> bool:
        return is_zero(fold(substitute(expr, zeros)))

    for name, formula in model.intermediates.items():
        if vanishes(formula.value):
            zeros[name] = ZERO
    return vanishes


def _can_return(model: Definition, constants: np.ndarray) -> bool:
    """Whether a flow or an event might infect someone when no one is infected."""
    vanishes, infected = _without_infection(model, constants), set(model.infected)
    gains: list[tuple[Ref | None, Ref | None, Expr]] = [
        (t.source, t.target, t.amount) for t in model.transfers
    ]
    for action in (action for event in model.events for action in event.actions):
        gains.append(
            (action.source, action.target, action.amount)
            if isinstance(action, Move)
            else (None, action.target, action.value)
        )
    return any(
        target
        and target.name in infected
        and not (source and source.name in infected)
        and not vanishes(amount)
        for source, target, amount in gains
    )


def _changes_without_infection(process: Process, constants: np.ndarray) -> bool:
    model = process.model
    rates = [*(transfer.amount for transfer in model.transfers), *process.expressions()["integrands"]]
    return bool(model.events) or not all(map(_without_infection(model, constants), rates))
