"""R0 at the best fit, with the interval that its own profile gives."""

from __future__ import annotations

import math

import numpy as np

from compartml.analysis.reproduction.batch import r0_batch
from compartml.studies.fitting import checks
from compartml.studies.fitting.fit import Estimate
from compartml.studies.fitting.profile import REACH
from compartml.studies.fitting.region import Region
from compartml.studies.fitting.surface import Surface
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


def estimate_r0(region: Region, *, with_interval: bool) -> tuple[Estimate | None, list[str]]:
    """With its caveats. None where the model has no R0."""
    if not region.surface.likelihood.definition.forces:
        return None, []
    measure, position = _LogR0(region.surface), region.best.position
    values, reason = measure.at(position[None, :])
    if not math.isfinite(value := float(values[0])):
        return None, [f"R0 is not given. {reason}"]
    centre, gradient = measure(position)
    if not with_interval or not np.isfinite(gradient).all():
        return Estimate("R0", value, None, "estimated"), []
    if not gradient.any():
        return Estimate("R0", value, None, "fixed"), []
    ends = region.ends(measure, centre - REACH, centre + REACH)
    low, high = (
        math.exp(end.value) if end.reason in ("data", "range") else far
        for end, far in zip(ends, (0.0, math.inf), strict=True)
    )
    estimate = Estimate.from_profile("R0", value, (low, high), ends)
    return estimate, list(checks.about_estimates([estimate], []))
