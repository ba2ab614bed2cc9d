"""Which parameters the data cannot tell apart, from the information at the best fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartml.studies.fitting.profile import covariance
from compartml.studies.fitting.region import Region
from compartml.studies.fitting.surface import Point

# How many times less certain a parameter is for the others being unknown: a lot, and beyond rounding error.
_ENTANGLED, _REDUNDANT = 10.0, 1e5
# A standard deviation of this on the logarithmic scale leaves a factor of 50 between the ends of an interval.
_VAGUE = 1.0
_NO_EFFECT = 1e-11


@dataclass(frozen=True)
class Tangle:
    """Parameters that trade off. For two, the data fix about the first times the second to `power`."""

    members: tuple[int, ...]
    power: float | None


def without_effect(point: Point) -> np.ndarray:
    strengths = np.linalg.norm(point.jacobian, axis=0)
    return strengths <= _NO_EFFECT * strengths.max()


def find_tangles(region: Region, unbounded: Sequence[bool]) -> list[Tangle]:
    """`unbounded` marks the parameters whose profile did not close on both sides."""
    point = region.best
    live = np.flatnonzero(~without_effect(point))
    if len(live) < 2:
        return []
    strengths = np.linalg.norm(point.jacobian[:, live], axis=0)
    _, singular, directions = np.linalg.svd(point.jacobian[:, live] / strengths, full_matrices=False)
    inverse = directions.T / np.maximum(singular, 0.01 / _REDUNDANT) ** 2 @ directions
    inflation = np.sqrt(np.diag(inverse))
    is_vague = (inflation / strengths > _VAGUE) | np.asarray(unbounded)[live]
    tangled = (inflation > _REDUNDANT) | ((inflation > _ENTANGLED) & is_vague)
    linked = (np.abs(inverse) > 0.3 * np.outer(inflation, inflation)) & np.outer(tangled, tangled)
    for _ in range(len(live).bit_length()):
        linked = linked @ linked
    groups = dict.fromkeys(tuple(live[row].tolist()) for row in linked if row.sum() > 1)
    return [Tangle(group, _power(region, group)) for group in groups]


def _power(region: Region, group: tuple[int, ...]) -> float | None:
    """Close to the best fit a sum looks like a product too, so the product is tried further off."""
    if len(group) != 2:
        return None
    best, scale = region.best, region.surface.scale
    _, axes = np.linalg.eigh(covariance(best, 100.0)[np.ix_(group, group)])
    first, second = axes[:, 0]
    if not 0.1 * abs(first) < abs(second) < 10 * abs(first):
        return None
    along = np.zeros(len(best.position))
    along[list(group)] = axes[:, 1]
    trials = (best.position + step * along for step in (1.5, -1.5, 0.5, -0.5, 0.1, -0.1))
    trial = next((each for each in trials if np.all((scale.low <= each) & (each <= scale.high))), None)
    there = None if trial is None else region.surface.at(trial)
    return float(second / first) if there and 2 * (there.cost - best.cost) < region.limit else None
