"""Points in the unit cube. Any stretch of them can be had without holding the rest."""

from __future__ import annotations

import warnings

import numpy as np

METHODS = {
    "lhs": "Latin hypercube sample",
    "sobol": "scrambled Sobol sequence",
    "random": "random sample",
    "saltelli": "Saltelli design on a scrambled Sobol sequence",
}
# A share of exactly 0 or 1 would be infinite under most distributions.
_MARGIN = 2.0**-53


class UnitSample:
    """A Saltelli design has a block of `dimensions + 2` rows for each of its `count` points.

    They are A, then B, then A with each coordinate in turn taken from B.
    """

    def __init__(self, method: str, count: int, dimensions: int, seed: int) -> None:
        self.method, self.count, self.dimensions, self.seed = method, count, dimensions, seed
        self.block = dimensions + 2 if method == "saltelli" else 1
        generator, ordered = np.random.default_rng([seed, 0]), np.arange(count, dtype=np.int32)
        self._strata = [generator.permutation(ordered) for _ in range(dimensions if method == "lhs" else 0)]

    def __len__(self) -> int:
        return self.count * self.block

    def rows(self, first: int, last: int) -> np.ndarray:
        if self.method == "saltelli":
            points = self._blocks(first, last)
        elif self.method == "sobol":
            points = self._sobol(first, last, self.dimensions)
        else:
            points = self._random(first, last)
        return np.clip(points, _MARGIN, 1 - _MARGIN, out=points)

    def _random(self, first: int, last: int) -> np.ndarray:
        stream = np.random.PCG64([self.seed, 1]).advance(first * self.dimensions)
        points = np.random.Generator(stream).random((last - first, self.dimensions))
        for column, strata in enumerate(self._strata):
            points[:, column] = (strata[first:last] + points[:, column]) / self.count
        return points

    def _sobol(self, first: int, last: int, dimensions: int) -> np.ndarray:
        from scipy.stats import qmc

        engine = qmc.Sobol(dimensions, seed=self.seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about counts that are no power of two
            return (engine.fast_forward(first) if first else engine).random(last - first)

    def _blocks(self, first: int, last: int) -> np.ndarray:
        block, size = self.block, self.dimensions
        pairs = self._sobol(first // block, -(-last // block), 2 * size)[:, None]
        from_b = np.vstack([np.zeros(size, bool), np.ones(size, bool), np.eye(size, dtype=bool)])
        points = np.where(from_b, pairs[..., size:], pairs[..., :size]).reshape(-1, size)
        return points[first % block :][: last - first]
