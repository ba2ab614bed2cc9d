"""The scale on which parameters are searched: logarithmic over many decades, yet reaching zero."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# A positive parameter's scale turns linear at this share of its typical value.
_KNEE = 1e-5
# A range without an end is searched up to this multiple of the typical value.
_FARTHEST = 1e6
_SPREAD_OF_STARTS = np.log(30)


@dataclass(frozen=True)
class Unknown:
    """A parameter or an initial value to estimate. `value` is the model's own, if it has one."""

    name: str
    low: float
    high: float
    value: float | None

    @property
    def start(self) -> float:
        if self.value is not None and self.low < self.value < self.high:
            return self.value
        if self.value is not None and self.value == self.high:
            return self.high - 0.05 * min(self.high - self.low, abs(self.high) or 1.0)
        if np.isfinite(self.high - self.low):
            return self.low + (self.high - self.low) * (0.1 if self.low >= 0 else 0.5)
        if np.isfinite(self.low):
            return self.low + max(abs(self.low), 1.0)
        return self.high - max(abs(self.high), 1.0) if np.isfinite(self.high) else 0.0


class Scale:
    """A position is asinh(value / unit). `low` and `high` are the finite box of positions to search."""

    def __init__(self, unknowns: Sequence[Unknown]) -> None:
        self._ranges = np.array([(each.low, each.high) for each in unknowns]).T
        low, high = self._ranges
        starts = np.array([each.start for each in unknowns])
        typical = np.where(starts != 0, np.abs(starts), np.minimum(high / 2 - low / 2, 1.0))
        self._units = np.where(low >= 0, _KNEE * typical, typical)
        self.low = self.position(np.where(np.isfinite(low), low, -_FARTHEST * typical))
        self.high = self.position(np.where(np.isfinite(high), high, _FARTHEST * typical))
        self.start = self.position(starts)

    def position(self, values: np.ndarray) -> np.ndarray:
        return np.arcsinh(values / self._units)

    def values(self, position: np.ndarray) -> np.ndarray:
        return np.clip(np.sinh(position) * self._units, *self._ranges)

    def slopes(self, position: np.ndarray) -> np.ndarray:
        return np.cosh(position) * self._units

    def scattered(self, count: int, seed: int) -> np.ndarray:
        """A Latin hypercube: around the model's values, with every other point over whole finite ranges."""
        generator, size = np.random.default_rng(seed), len(self.start)
        shares = (generator.random((count, size)).argsort(axis=0) + generator.random((count, size))) / count
        low = np.maximum(self.low, self.start - _SPREAD_OF_STARTS)
        high = np.minimum(self.high, self.start + _SPREAD_OF_STARTS)
        positions = low + shares * (high - low)
        finite = np.isfinite(self._ranges).all(axis=0)
        least, most = np.where(finite, self._ranges, 0.0)
        positions[::2] = np.where(finite, self.position(least + shares[::2] * (most - least)), positions[::2])
        return positions
