"""R0 at the best fit, with the interval that its own profile gives."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from compartml.analysis.reproduction.batch import r0_batch
from compartml.studies.fitting import checks
from compartml.studies.fitting.fit import Estimate
from compartml.studies.fitting.profile import REACH, Profile
from compartml.studies.fitting.surface import Point, Surface
from compartml.support.errors import AnalysisError

_STEP = 1e-5


class _LogR0:
    """Differences over one batch serve for initial values and seasonal models as well as for parameters."""

    def __init__(self, surface: Surface) -> None:
        self._scale, self._likelihood = surface.scale, surface.likelihood

    def at(self, positions: np.ndarray) -> tuple[np.ndarray, str]:
        """R0 at each position, and why not where it is NaN."""
        names = (each.name for each in self._likelihood.unknowns)
        varied = dict(zip(names, self._scale.values(positions).T, strict=True))
        try:
            batch = r0_batch(self._likelihood.predictor.definition, varied)
        except AnalysisError as error:
            return np.full(len(positions), np.nan), str(error)
        return batch.values, next(iter(batch.reasons), "")

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        steps = np.where(position + _STEP < self._scale.high, _STEP, -_STEP)
        with np.errstate(all="ignore"):
            logarithms = np.log(self.at(np.vstack([position, position + np.diag(steps)]))[0])
            changes = logarithms[1:] - logarithms[0]
        return float(logarithms[0]), np.where(np.abs(changes) < 1e-13, 0.0, changes) / steps


def estimate_r0(
    surface: Surface, best: Point, limit: float | None, rivals: Sequence[Point], *, watchful: bool
) -> tuple[Estimate | None, list[str]]:
    """With no `limit`, without an interval. None, and the reason, where the model has no R0."""
    if not surface.likelihood.definition.forces:
        return None, []
    measure = _LogR0(surface)
    (value, *others), reason = measure.at(np.array([point.position for point in (best, *rivals)]))
    if not math.isfinite(value):
        return None, [f"R0 is not given. {reason}"]
    gradient = measure(best.position)[1]
    if limit is None or not np.isfinite(gradient).all():
        return Estimate("R0", float(value), None, "estimated"), []
    if not gradient.any():
        return Estimate("R0", float(value), None, "fixed"), []
    profile = Profile(surface, best, measure, limit, watchful=watchful)
    ends = profile.end(-1, REACH), profile.end(1, REACH)
    low, high = (
        math.exp(end.value) if end.reason in ("data", "range") else far
        for end, far in zip(ends, (0.0, math.inf), strict=True)
    )
    estimate = Estimate.from_profile(
        "R0", float(value), (low, high), ends, list(filter(math.isfinite, others)), False
    )
    return estimate, list(checks.about_estimates([estimate], []))
