"""Fitting: descents from several starts, then a profile for each parameter and for R0."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from compartml.simulation.request import checked_count
from compartml.studies.fitting import checks
from compartml.studies.fitting.fit import Estimate, Fit
from compartml.studies.fitting.identifiability import Tangle, find_tangles, without_effect
from compartml.studies.fitting.likelihood import Likelihood
from compartml.studies.fitting.profile import REACH, BetterFit, End, Profile, threshold
from compartml.studies.fitting.reproduction import estimate_r0
from compartml.studies.fitting.surface import Measure, Point, Surface
from compartml.support.errors import AnalysisError, InputError

Progress = Callable[[int, int], None]
MOST_STARTS = 1_000
_SCREENED_EACH = 8
_MOST_RESTARTS = 4
# In log-likelihood: fits closer than the first are the same; a bound that costs under the second is taken.
_SAME_FIT, _NO_WORSE = 0.01, 1e-4


def fit(
    likelihood: Likelihood,
    *,
    starts: int,
    seed: int,
    level: float,
    intervals: bool,
    progress: Progress | None,
) -> Fit:
    _check_request(likelihood, starts, seed, level)
    return _Fitter(likelihood, int(starts), level, intervals, progress).run(seed)


def _check_request(likelihood: Likelihood, starts: int, seed: int, level: float) -> None:
    if checked_count("starts", starts) > MOST_STARTS:
        raise InputError(f"`starts` may be at most {MOST_STARTS:,}.")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"`seed` must be a whole number from 0 up, not {seed!r}.")
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"`level` must lie between 0 and 1, as in 0.95, not {level!r}.")
    size, count = likelihood.observations.size, len(likelihood.unknowns)
    if size <= count:
        raise InputError(
            f"The data have {size} values, too few to estimate {count} parameters. Estimate fewer."
        )


@dataclass(frozen=True)
class _Best:
    point: Point
    converged: bool


class _Fitter:
    def __init__(
        self, likelihood: Likelihood, starts: int, level: float, intervals: bool, progress: Progress | None
    ) -> None:
        self._likelihood, self._surface = likelihood, Surface(likelihood)
        self._starts, self._level, self._intervals, self._progress = starts, level, intervals, progress
        self._count = count = len(likelihood.unknowns)
        self._limit = threshold(
            level, likelihood.observations.size, count, spread_is_estimated=len(likelihood.names) > count
        )
        self._minima: list[Point] = []

    def _report(self, done: int) -> None:
        if self._progress:
            self._progress(done, self._starts + (self._count + 1) * self._intervals)

    def run(self, seed: int) -> Fit:
        self._minima = self._descents(seed)
        point = self._minima[0]
        for _ in range(_MOST_RESTARTS):
            try:
                return self._assess(self._polished(point), watchful=True)
            except BetterFit as better:
                point = better.point
        return self._assess(_Best(self._polished(point).point, converged=False), watchful=False)

    def _descents(self, seed: int) -> list[Point]:
        """From the model's own values, and from the most promising of many scattered ones. The best first."""
        surface = self._surface
        scattered = surface.scale.scattered(_SCREENED_EACH * (self._starts - 1), seed)
        screened = sorted(filter(None, map(surface.at, scattered)), key=lambda point: point.cost)
        minima = []
        for done, start in enumerate(
            [surface.scale.start, *(p.position for p in screened[: self._starts - 1])]
        ):
            if found := surface.descend(start, tolerance=1e-4):
                minima.append(found[0])
            self._report(done + 1)
        if not minima:
            reason = self._likelihood.predictor.failure(surface.scale.values(surface.scale.start))
            raise AnalysisError(
                f"The model cannot be compared with the data from any start. At its own values: {reason}"
            )
        return sorted(minima, key=lambda point: point.cost)

    def _polished(self, rough: Point) -> _Best:
        """To full accuracy, and onto any bound that the descent was only creeping towards."""
        surface, scale = self._surface, self._surface.scale
        point, converged = surface.descend(rough.position, tolerance=1e-10, precise=True) or (rough, False)
        for k in np.flatnonzero(~without_effect(point)):
            for bound in (scale.low[k], scale.high[k]):
                moved = (
                    surface.at(np.where(np.arange(self._count) == k, bound, point.position), precise=True)
                    if self._may_be_on(point, k, bound)
                    else None
                )
                if moved is not None and moved.cost < point.cost + _NO_WORSE:
                    point = moved
                    break
        return _Best(point, converged)

    def _may_be_on(self, point: Point, k: int, bound: float) -> bool:
        """Whether the step to a declared bound would, to first order, hardly change the predictions."""
        scale, unknown = self._surface.scale, self._likelihood.unknowns[k]
        step = (unknown.low if bound == scale.low[k] else unknown.high) - scale.values(point.position)[k]
        return bool(abs(step) * np.linalg.norm(point.jacobian[:, k]) / scale.slopes(point.position)[k] < 0.1)

    def _assess(self, best: _Best, *, watchful: bool) -> Fit:
        point, likelihood = best.point, self._likelihood
        rivals = [each for each in self._minima if 2 * (each.cost - point.cost) < self._limit]
        ends = [self._ends(point, k, watchful) for k in range(self._count)] if self._intervals else []
        unbounded = [any(end.reason != "data" for end in pair) for pair in ends] or [False] * self._count
        tangles = find_tangles(point, unbounded)
        estimates = [
            self._estimate(point, k, ends[k] if ends else None, tangles, rivals) for k in range(self._count)
        ]
        limit = self._limit if self._intervals else None
        r0, r0_caveats = estimate_r0(self._surface, point, limit, rivals, watchful=watchful)
        self._report(self._starts + (self._count + 1) * self._intervals)
        agreeing = sum(each.cost < point.cost + _SAME_FIT for each in self._minima)
        caveats = [
            *checks.about_search(best.converged, agreeing, self._starts),
            *checks.about_estimates(estimates, tangles),
            *r0_caveats,
            *checks.about_residuals(likelihood, point),
            *likelihood.observations.caveats,
        ]
        return Fit(
            likelihood,
            tuple(estimates),
            r0,
            point,
            self._level,
            self._starts,
            agreeing,
            tuple(tangles),
            tuple(caveats),
        )

    def _ends(self, point: Point, k: int, watchful: bool) -> tuple[End, End]:
        scale, here = self._surface.scale, point.position[k]
        profile = Profile(self._surface, point, _coordinate(k, self._count), self._limit, watchful=watchful)
        is_signed = self._likelihood.unknowns[k].low < 0
        # A little past a bound, so that the spring presses the parameter onto it.
        down = min(here - scale.low[k] + 1, here - min(here, 0) + REACH if is_signed else math.inf)
        up = min(scale.high[k] - here + 1, max(here, scale.start[k]) - here + REACH)
        ends = profile.end(-1, down * (here > scale.low[k])), profile.end(1, up * (here < scale.high[k]))
        self._report(self._starts + k + 1)
        return ends

    def _estimate(
        self, point: Point, k: int, ends: tuple[End, End] | None, tangles: list[Tangle], rivals: list[Point]
    ) -> Estimate:
        scale, unknown = self._surface.scale, self._likelihood.unknowns[k]

        def value_at(position: float) -> float:
            return float(scale.values(np.full(self._count, position))[k])

        here = point.position[k]
        value = {scale.low[k]: unknown.low, scale.high[k]: unknown.high}.get(here, value_at(here))
        if any(k in tangle.members for tangle in tangles):
            return Estimate(unknown.name, value, None, "confounded")
        is_on_bound = value in (unknown.low, unknown.high)
        if ends is None:
            status = (
                "undetermined" if without_effect(point)[k] else "on bound" if is_on_bound else "estimated"
            )
            return Estimate(unknown.name, value, None, status)
        low, high = (
            value_at(end.value) if end.reason == "data" else bound
            for end, bound in zip(ends, (unknown.low, unknown.high), strict=True)
        )
        others = [value_at(rival.position[k]) for rival in rivals]
        return Estimate.from_profile(unknown.name, value, (low, high), ends, others, is_on_bound)


def _coordinate(k: int, count: int) -> Measure:
    gradient = np.eye(count)[k]
    return lambda position: (float(position[k]), gradient)
