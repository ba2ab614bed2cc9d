"""Where a function of one number crosses a level: a scan, then closer and closer looks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from compartml.analysis.reproduction.batch import Batch
from compartml.symbolic.function import Floats

_DECADES = 9
_CLOSER_LOOKS = 6
_MOST_SUSPECTS = 12
_SECTIONS = 64
_SECTIONINGS = 8


@dataclass(frozen=True)
class Crossings:
    """The level is met at the `values` and leapt at the `jumps`. The scan is `heights` over `grid`."""

    values: tuple[float, ...]
    rising: tuple[bool, ...]
    jumps: tuple[float, ...]
    grid: Floats
    heights: Floats
    reasons: Counter[str]


def search_grid(low: float, high: float, scale: float, fine: bool) -> Floats:
    """Even where there are two ends, and by powers of ten around the `scale` of the parameter's value."""
    sizes = (scale or 1.0) * 10 ** np.linspace(-_DECADES, _DECADES, 2 * _DECADES * 10 + 1)
    if not fine:
        sizes = (scale or 1.0) * 10 ** np.array([-6, -4, -3, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 4, 6])
    points = [0.0, *sizes, *-sizes, low, high]
    if np.isfinite(low) and np.isfinite(high):
        points += np.linspace(low, high, 101 if fine else 11).tolist()
    grid = np.unique(points)
    return grid[np.isfinite(grid) & (grid >= low) & (grid <= high)]


def find_crossings(function: Callable[[Floats], Batch], grid: Floats, level: float, fine: bool) -> Crossings:
    scan = function(grid)
    heights = scan.values
    for _ in range(_CLOSER_LOOKS):
        suspects = _suspects(heights - level, grid)[:_MOST_SUSPECTS]
        if not len(suspects):
            break
        added = np.linspace(grid[suspects], grid[suspects + 1], 18 if fine else 3)[1:-1].ravel()
        grid, order = np.unique([*grid, *added], return_index=True)
        heights = np.concatenate([heights, function(added).values])[order]

    def gap(x: float) -> float:
        return float(function(np.array([x])).values[0]) - level

    sides = np.sign(heights - level)
    found = {
        float(grid[k]): _is_rising(sides, k)
        for k in np.flatnonzero(sides == 0).tolist()
        if _is_isolated(sides, k)
    }
    jumps = []
    for k in np.flatnonzero(sides[:-1] * sides[1:] < 0):
        ends = grid[k], grid[k + 1]
        root = _root_by_sections(lambda x: function(x).values - level, *ends) if fine else _root(gap, *ends)
        if abs(gap(root)) <= 1e-6 * max(1.0, abs(level)):
            found[root] = bool(sides[k] < 0)
        else:
            jumps.append(root)
    values = tuple(sorted(found))
    return Crossings(values, tuple(found[x] for x in values), tuple(jumps), grid, heights, scan.reasons)


def _is_isolated(sides: Floats, k: int) -> bool:
    return (sides[max(0, k - 1) : k + 2] == 0).sum() == 1


def _is_rising(sides: Floats, k: int) -> bool:
    return bool(sides[k + 1] > 0 if k + 1 < len(sides) else sides[k - 1] < 0)


def _suspects(gaps: Floats, grid: Floats) -> np.ndarray:
    """Intervals that may hide a crossing: where it stops being defined, and beside a turn towards it."""
    edges = np.isnan(gaps[:-1]) != np.isnan(gaps[1:])
    # Zero itself is often a case apart, with nothing between it and the next point.
    edges &= ~(np.isnan(gaps) & (grid == 0))[:-1]
    before, here, after = np.abs(gaps[:-2]), np.abs(gaps[1:-1]), np.abs(gaps[2:])
    same_side = (gaps[:-2] * gaps[1:-1] > 0) & (gaps[1:-1] * gaps[2:] > 0)
    turns = same_side & (here <= np.minimum(before, after)) & (here < 0.99 * np.maximum(before, after))
    edges[:-1] |= turns
    edges[1:] |= turns
    return np.flatnonzero(edges)


def _root_by_sections(gaps: Callable[[Floats], Floats], low: float, high: float) -> float:
    """Where many values cost no more than one. A few rounds take less time than importing scipy's solver."""
    for _ in range(_SECTIONINGS):
        grid = np.linspace(low, high, _SECTIONS + 1)
        heights = gaps(grid)
        crossed = np.flatnonzero(np.sign(heights[:-1]) * np.sign(heights[1:]) <= 0)
        if not len(crossed):  # it is undefined in between, or rounding has moved an end across
            break
        low, high = grid[crossed[0] : crossed[0] + 2]
    return float(grid[np.nan_to_num(np.abs(heights), nan=np.inf).argmin()])


def _root(gap: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import brentq

    try:
        return float(brentq(gap, low, high, xtol=1e-14 * (high - low), rtol=1e-13, disp=False))
    except ValueError:  # it is undefined somewhere in between, or rounding has moved an end across
        return float(min(low, high, key=lambda x: abs(gap(x))))
