"""The intervals that time is cut into, and the Radau polynomial that stands for the state on each."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from compartml.studies.control.problem import Problem
from compartml.studies.control.system import System
from compartml.support.errors import AnalysisError

# Radau IIA of order 5, which stays stable however fast the mosquitoes are beside the humans.
NODES = np.array([(4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0])
MOST_INTERVALS = 2_000
# An interval's last node is read just before its end, where an input may jump.
_INSIDE = np.minimum(NODES, 1 - 1e-9)
_COEFFICIENTS = np.linalg.inv(np.vander(np.array([0.0, *NODES]), increasing=True))
_SCANNED_TIMES = 4_001
_SAME_TIME = 1e-10


def basis(shares: np.ndarray) -> np.ndarray:
    """The weights of an interval's start and nodes in the state at each share of the way through it."""
    return np.vander(shares, 4, increasing=True) @ _COEFFICIENTS


def slope_basis(shares: np.ndarray) -> np.ndarray:
    return np.vander(shares, 3, increasing=True) * np.arange(1, 4) @ _COEFFICIENTS[1:]


def node_times(knots: np.ndarray) -> np.ndarray:
    return (knots[:-1, None] + np.diff(knots)[:, None] * _INSIDE).ravel()


@dataclass(frozen=True)
class Path:
    """`controls` is knots x controls. `states` is intervals x 4 x state: the start, then each node.

    `least_sizes`, of each state and then of the objective, keep their scales from shrinking to nothing.
    """

    knots: np.ndarray
    controls: np.ndarray
    states: np.ndarray
    least_sizes: np.ndarray

    def controls_at(self, times: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(times, self.knots, column) for column in self.controls.T])

    def on(self, knots: np.ndarray) -> Path:
        """The same path over a finer mesh."""
        times = np.column_stack([knots[:-1], node_times(knots).reshape(-1, 3)])
        parents = np.searchsorted(self.knots, times[:, 1]) - 1
        shares = (times - self.knots[parents, None]) / np.diff(self.knots)[parents, None]
        states = basis(shares.ravel()).reshape(-1, 4, 4) @ self.states[parents]
        return replace(self, knots=knots, controls=self.controls_at(knots), states=states)


def event_times(system: System, problem: Problem) -> list[tuple[float, int]]:
    """Each firing from 0 to the end, with the number of its event, in the order that they happen."""
    firings: set[tuple[float, int]] = set()
    for number, event in enumerate(problem.open_definition.events):
        last = min(problem.until, system.constant(event.until)) if event.until else problem.until
        for first in map(system.constant, event.times):
            times = [first]
            if event.every is not None:
                every = system.constant(event.every)
                skipped = max(0, math.ceil(-first / every - _SAME_TIME))
                count = math.floor((last - first) / every + _SAME_TIME) + 1
                _check_count(count - skipped)
                times = [min(first + k * every, last) for k in range(skipped, count)]
            firings.update((time, number) for time in times if 0 <= time <= last)
    return sorted(firings)


def first_knots(system: System, problem: Problem, intervals: int) -> np.ndarray:
    """Even intervals, cut wherever an event fires or an input jumps."""
    until = problem.until
    events = [time for time, _ in event_times(system, problem)]
    stops = np.unique([0.0, *events, until])
    for time in _switch_times(system, until):
        if np.abs(stops - time).min() > _SAME_TIME * until:
            stops = np.append(stops, time)
    stops.sort()
    _check_count(len(stops))
    return split(stops, np.ceil(np.diff(stops) * intervals / until - 1e-6).clip(1).astype(int))


def _check_count(count: int) -> None:
    if count > MOST_INTERVALS // 2:
        raise AnalysisError(
            f"Events fire or inputs jump more than {MOST_INTERVALS // 2:,} times, which is the limit of a "
            "control problem. Shorten the period."
        )


def _switch_times(system: System, until: float) -> list[float]:
    """Found by scanning and halving. Each comparison is watched alone, so a short pulse is not missed."""

    def differ(early: np.ndarray, late: np.ndarray) -> np.ndarray:
        before, after = (np.nan_to_num(system.switches(times[None, :]).full()) for times in (early, late))
        return (before != after).any(axis=0)

    times = np.linspace(0, until, _SCANNED_TIMES)
    early, late = times[:-1], times[1:]
    while (changes := differ(early, late)).any():
        early, late = early[changes], late[changes]
        _check_count(len(early))
        if (late - early).max() < 1e-14 * until:
            return [float(f"{time:.13g}") for time in late]
        middle = (early + late) / 2
        early, late = np.concatenate([early, middle]), np.concatenate([middle, late])
    return []


def split(knots: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """Cut each interval into so many even pieces."""
    parts = (np.linspace(a, b, n, endpoint=False) for a, b, n in zip(knots, knots[1:], pieces, strict=False))
    return np.concatenate([*parts, knots[-1:]])


def state_errors(system: System, path: Path, floors: np.ndarray) -> np.ndarray:
    """Each interval's relative error, from how badly its polynomial meets the equations between nodes."""
    shares, widths = np.array([0.4, 0.85]), np.diff(path.knots)[:, None, None]
    times = (path.knots[:-1, None] + widths[:, 0] * shares).ravel()
    states = basis(shares) @ path.states
    arguments = states.reshape(-1, system.size).T, path.controls_at(times).T, times[None, :]
    rates, stiffness = (
        f(*arguments).full().T.reshape(states.shape) for f in (system.rates, system.stiffness)
    )
    # A fast compartment forgets its error before the interval ends.
    defects = np.abs(slope_basis(shares) @ path.states - widths * rates) / (1 + widths * stiffness)
    sizes = np.maximum(np.abs(path.states).max(axis=1, keepdims=True), floors)
    return np.nan_to_num(defects / sizes, nan=1.0).max(axis=(1, 2))


def control_errors(path: Path) -> np.ndarray:
    """Each interval's share of the mean square error of drawing the controls as straight lines."""
    widths, controls = np.diff(path.knots), path.controls
    share = (widths[:-1] / (widths[:-1] + widths[1:]))[:, None]
    bends = np.abs(controls[1:-1] - (1 - share) * controls[:-2] - share * controls[2:])
    worst = np.pad((bends / np.maximum(np.abs(controls).max(axis=0), 1e-300)).max(axis=1), 1)
    return np.maximum(worst[:-1], worst[1:]) ** 2 * widths / widths.sum()
