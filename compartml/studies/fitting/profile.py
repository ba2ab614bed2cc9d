"""Profile likelihood: how far a parameter, or R0, can be moved before the best fit is significantly worse."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtri, stdtrit

from compartml.studies.fitting.surface import Measure, Point, Pull, Surface

# "data": the fit has become too bad. "range": a range ends first. "open": the fit is still good far out.
# "lost": the profile could not be followed any further.
Reason = Literal["data", "range", "open", "lost"]
REACH = math.log(1000)
_MOST_STEPS = 30
_ACCURACY = 2e-3
_TOLERANCE = 1e-4
# Fits whose log-likelihoods are closer than this are the same.
SAME_FIT = 0.01


@dataclass(frozen=True)
class End:
    """With `is_detached`, it belongs to a separate optimum, beyond values that the data reject."""

    value: float
    reason: Reason
    is_detached: bool = False


class BetterFit(Exception):
    """A profile came upon a fit that beats the best, from which everything has to start again."""

    def __init__(self, point: Point) -> None:
        self.point = point


def threshold(confidence: float, size: int, estimated: int, *, spread_is_estimated: bool) -> float:
    """The most that twice the log-likelihood may fall.

    With an estimated spread this is the F test's, which is exact for a linear model with normal errors; the
    chi-squared one covers too seldom on short series.
    """
    if not spread_is_estimated:
        return float(ndtri((1 + confidence) / 2) ** 2)
    freedom = size - estimated
    return size * math.log1p(stdtrit(freedom, (1 + confidence) / 2) ** 2 / freedom)


def covariance(point: Point, prior_width: float) -> np.ndarray:
    """The inverse of the information, with `prior_width` as the deviation in directions that have none."""
    _, strengths, directions = np.linalg.svd(point.jacobian, full_matrices=False)
    return directions.T / (strengths**2 + prior_width**-2) @ directions


class Profile:
    """Every minimum of the cost plus a spring on the measure lies on the profile, wherever it settles."""

    def __init__(self, surface: Surface, best: Point, measure: Measure, limit: float, floor: float) -> None:
        """A cost clearly below `floor` raises `BetterFit`."""
        self._surface, self._best, self._measure, self._floor = surface, best, measure, floor
        self._goal = math.sqrt(limit)
        self._centre, gradient = measure(best.position)
        moves = covariance(best, 1.0) @ gradient
        self._deviation = math.sqrt(gradient @ moves)
        self._heading = moves / (self._deviation**2 or 1.0)

    def end(self, sign: int, farthest: float) -> End:
        """Followed up (+1) or down (-1)."""
        reach = sign * (farthest - self._centre)
        if not (reach > 0 and self._deviation > 0):
            return End(self._centre, "open")
        slack, heading = 0.03 * self._deviation, sign * self._heading
        inner = _Step(0.0, 0.0, 0.0, self._best.position)
        outer: _Step | None = None
        distance = min(self._goal * self._deviation, 1.0, reach)
        for _ in range(_MOST_STEPS):
            step = self._step(
                sign, distance, slack, inner.position + heading * (distance - inner.moved), inner
            )
            if step.height < self._goal:
                if step.moved - inner.moved > slack:
                    heading = (step.position - inner.position) / (step.moved - inner.moved)
                inner = step
            else:
                outer = step
            if abs(step.height - self._goal) < _ACCURACY * self._goal:
                value = self._centre + sign * step.moved * self._goal / step.height
                return End(value, "data" if step.converged else "lost")
            if step is inner and distance - step.moved > 20 * slack:
                return End(self._centre + sign * step.moved, "range")
            if outer is None and distance >= reach:
                return End(self._centre + sign * step.moved, "open")
            if outer is not None and outer.distance - inner.distance < _ACCURACY * outer.distance:
                return self._across_jump(sign, slack, inner, outer)
            distance = self._next(inner, outer, reach)
        return End(self._centre + sign * inner.moved, "lost")

    def _across_jump(self, sign: int, slack: float, inner: _Step, outer: _Step) -> End:
        """The fit worsens in a jump. That may be real, or the search may have slipped off the ridge."""
        again = self._step(sign, outer.distance, slack, inner.position, inner)
        is_real = again.converged and again.height >= self._goal * (1 - 10 * _ACCURACY)
        return End(self._centre + sign * inner.moved, "data" if is_real else "lost")

    def _next(self, inner: _Step, outer: _Step | None, reach: float) -> float:
        if outer is None:
            ahead = inner.distance * min(self._goal / max(inner.height, 1e-9), 3.0)
            return min(ahead, inner.distance + 1.5, reach)
        share = 0.5
        if math.isfinite(outer.height):
            # Interpolation crawls where the far end is much too high.
            least = 0.02 if outer.height < 2 * self._goal else 0.3
            share = min(max((self._goal - inner.height) / (outer.height - inner.height), least), 0.98)
        return inner.distance + share * (outer.distance - inner.distance)

    def _step(self, sign: int, distance: float, slack: float, guess: np.ndarray, inner: _Step) -> _Step:
        pull = Pull(self._measure, self._centre + sign * distance, slack)
        found = self._surface.descend(guess, tolerance=_TOLERANCE, pull=pull)
        found = found or self._surface.descend(inner.position, tolerance=_TOLERANCE, pull=pull)
        if found is None:
            return _Step(distance, distance, math.inf, guess, converged=False)
        point, converged = found
        if point.cost < self._floor - SAME_FIT:
            raise BetterFit(point)
        moved = sign * (self._measure(point.position)[0] - self._centre)
        return _Step(
            distance, moved, math.sqrt(2 * max(point.cost - self._best.cost, 0.0)), point.position, converged
        )


@dataclass(frozen=True)
class _Step:
    """Pulled to `distance`, the measure `moved` so far; `height` is the root of twice the rise in cost."""

    distance: float
    moved: float
    height: float
    position: np.ndarray
    converged: bool = True
