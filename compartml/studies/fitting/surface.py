"""Minus the log-likelihood over the search scale, with each series' spread at its best, and descent on it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from compartml.studies.fitting.likelihood import Likelihood
from compartml.studies.fitting.scale import Scale

# A number that depends on the position, with its gradient.
Measure = Callable[[np.ndarray], tuple[float, np.ndarray]]
_EVALUATIONS_EACH = 60


@dataclass(frozen=True, eq=False)
class Point:
    """`residuals` and `jacobian` are in standard deviations, so that J'r is the gradient of `cost` and J'J
    is the Fisher information."""

    position: np.ndarray
    cost: float
    spreads: tuple[float, ...]
    means: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray


@dataclass(frozen=True)
class Pull:
    """A spring that holds `measure` within about `slack` of `target`."""

    measure: Measure
    target: float
    slack: float


class Surface:
    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.scale = likelihood, Scale(likelihood.unknowns)
        self._least_cost = sum(noise.least_cost for noise in likelihood.noises) - 1

    def at(self, position: np.ndarray, *, precise: bool = False) -> Point | None:
        """None where the model cannot be solved."""
        predicted = self.likelihood.predictor.predict(self.scale.values(position), precise=precise)
        if predicted is None:
            return None
        with np.errstate(all="ignore"):
            scored = self.likelihood.score(*predicted)
            jacobian = scored.jacobian * self.scale.slopes(position)
            is_finite = math.isfinite(scored.value + np.sum(jacobian**2) + np.sum(scored.residuals**2))
        return (
            Point(position, -scored.value, scored.spreads, scored.means, scored.residuals, jacobian)
            if is_finite
            else None
        )

    def descend(
        self, start: np.ndarray, *, tolerance: float, pull: Pull | None = None, precise: bool = False
    ) -> tuple[Point, bool] | None:
        """The local minimum, and whether it was reached. It stops once a step gains less than `tolerance`.

        This is Fisher scoring within scipy's trust-region method for least squares: the residuals give the
        steps, and one more entry carries the true cost, which `_true_cost` picks out to judge them by.
        """
        size = self.likelihood.observations.size + 2
        seen: dict[bytes, tuple[Point | None, float, np.ndarray]] = {}

        def visit(shift: np.ndarray) -> tuple[Point | None, float, np.ndarray]:
            if (key := shift.tobytes()) not in seen:
                position = (origin + shift).clip(self.scale.low, self.scale.high)
                stretch, slope = 0.0, np.zeros(len(shift))
                if pull is not None:
                    value, gradient = pull.measure(position)
                    stretch, slope = (value - pull.target) / pull.slack, gradient / pull.slack
                usable = math.isfinite(stretch + slope.sum())
                seen[key] = self.at(position, precise=precise) if usable else None, stretch, slope
            return seen[key]

        def residuals(shift: np.ndarray) -> np.ndarray:
            point, stretch, _ = visit(shift)
            if point is None:
                return np.full(size, np.inf)
            return np.append(
                point.residuals, (stretch, math.sqrt(2 * (point.cost - self._least_cost) + stretch**2))
            )

        def jacobian(shift: np.ndarray) -> np.ndarray:
            point, _, slope = visit(shift)
            assert point is not None
            return np.vstack([point.jacobian, slope, np.zeros(len(slope))])

        # Measured from the start, so that the first trust region is a factor of e whatever the units.
        margin = 1e-7 * (self.scale.high - self.scale.low)
        origin, zero = start.clip(self.scale.low + margin, self.scale.high - margin), np.zeros(len(start))
        if (first := visit(zero)[0]) is None:
            return None
        with np.errstate(all="ignore"):
            result = least_squares(
                residuals,
                zero,
                jacobian,
                bounds=(self.scale.low - origin, self.scale.high - origin),
                loss=_true_cost,
                ftol=max(tolerance / (first.cost - self._least_cost), 1e-15),
                xtol=1e-8,
                gtol=1e-8,
                max_nfev=_EVALUATIONS_EACH * (len(start) + 1),
            )
        return visit(result.x)[0] or first, result.status > 0


def _true_cost(squares: np.ndarray) -> np.ndarray:
    """A loss that counts only the last entry, and leaves the residuals and their Jacobian as they are."""
    loss = np.zeros((3, len(squares)))
    loss[0, -1], loss[1] = squares[-1], 1.0
    return loss
