"""Choosing a course for each arrow and a spot for each label, each in turn the cheapest given the others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from compartml.publishing.diagram.shapes import STEP, Rectangle, Route, around

_MARGIN = 220.0
_NEAR = np.array([x + 1j * y for x in (-1, 0, 1) for y in (-1, 0, 1)]) * STEP
_ROUTES_TRIED = 7
_SHARES = (0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8)

# What it costs for each step of a line, or each cell of a label, to lie on something else.
_LENGTH, _LINE_ON_LINE, _LINE_ON_LABEL, _LINE_ON_BOX = 0.16, 8.0, 14.0, 150.0
_LABEL_ON_LINE, _LABEL_ON_SOLID, _OFF_BAND = 2.5, 60.0, 40.0


@dataclass
class Connector:
    """An arrow to be routed. It keeps between the heights of `band`; `label_size` is zero without a label."""

    routes: Sequence[Route]
    label_size: complex = 0
    band: tuple[float, float] = (-np.inf, np.inf)
    loose_end: int | None = None  # the index of the point that is outside the model
    route: Route = field(init=False)
    label: Rectangle | None = field(init=False, default=None)
    cost: float = field(init=False, default=np.inf)  # infinite until it is placed


class Sheet:
    """Counts what lies on each small cell of the page."""

    def __init__(self, boxes: Sequence[Rectangle]) -> None:
        page = around(np.array([corner for box in boxes for corner in (box.low, box.high)])).grown(_MARGIN)
        self._origin = page.low
        self._shape = (int(page.size.real / STEP), int(page.size.imag / STEP))
        self._boxes, self._labels, self._lines, self._rims = (
            np.zeros(self._shape, np.int16) for _ in range(4)
        )
        for box in boxes:
            self._boxes[self._area(box.grown(1))] = 1
            self._rims[self._area(box.grown(7))] = 1

    def settle(self, connectors: Sequence[Connector], passes: int) -> None:
        for _ in range(passes):
            for connector in connectors:
                if connector.cost < np.inf:
                    self._mark(connector, -1)
                self._choose(connector)
                self._mark(connector, 1)

    def lift_labels(self, connectors: Sequence[Connector]) -> None:
        """Take the labels off the sheet, until their arrows next settle."""
        self._labels[:] = 0
        for connector in connectors:
            connector.label = None

    def clashes(self, connectors: Sequence[Connector]) -> float:
        """A score for labels that touch something and lines that cross a box; zero if there are none."""
        score = 0.0
        for connector in connectors:
            score += self._boxes[self._cells(connector.route.points[4:-4])].any()
            if connector.label:
                area = self._area(connector.label.grown(-3))
                score += self._lines[area].any() * 0.5
                score += 10 * (self._boxes[area].any() or self._labels[self._area(connector.label)].max() > 1)
        return score

    def _choose(self, connector: Connector) -> None:
        ranked = sorted(
            ((self._route_cost(r, connector), r) for r in connector.routes), key=lambda pair: pair[0]
        )
        best = np.inf
        for cost, route in ranked[:_ROUTES_TRIED]:
            if cost >= best:
                break
            spots = (
                (ugly + self._label_cost(spot, connector), spot) for spot, ugly in _spots(route, connector)
            )
            label_cost, label = min(spots, key=lambda pair: pair[0], default=(0.0, None))
            if cost + label_cost < best:
                best, connector.route, connector.label = cost + label_cost, route, label
        connector.cost = best

    def _route_cost(self, route: Route, connector: Connector) -> float:
        x, y = cells = self._cells(route.points)
        top, bottom = connector.band
        return (
            route.ugliness
            + _LENGTH * len(route.points)
            + _LINE_ON_LINE * self._lines[cells].sum()
            + _LINE_ON_LABEL * self._labels[cells].sum()
            + _LINE_ON_BOX * self._boxes[x[3:-3], y[3:-3]].sum()
            + _LINE_ON_LINE * self._rims[x[8:-8], y[8:-8]].sum()
            + _OFF_BAND * np.count_nonzero((route.points.imag < top) | (route.points.imag > bottom))
        )

    def _label_cost(self, spot: Rectangle, connector: Connector) -> float:
        area = self._area(spot.grown(1))
        top, bottom = connector.band
        return (
            _LABEL_ON_SOLID * (self._boxes[area].sum() + self._labels[area].sum())
            + _LABEL_ON_LINE * self._lines[area].sum()
            + 0.12 * self._lines[self._area(spot.grown(5))].sum()  # a label near another line seems to be its
            + 1.5 * self._labels[self._area(spot.grown(7))].sum()
            + _OFF_BAND * (max(top - spot.low.imag, 0) + max(spot.high.imag - bottom, 0))
        )

    def _mark(self, connector: Connector, count: int) -> None:
        self._lines[self._cells((connector.route.points[:, None] + _NEAR).ravel())] += count
        if connector.label:
            self._labels[self._area(connector.label)] += count

    def _cells(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = (points - self._origin) / STEP
        x, y = places.real.astype(int), places.imag.astype(int)
        return np.minimum(np.maximum(x, 0), self._shape[0] - 1), np.minimum(
            np.maximum(y, 0), self._shape[1] - 1
        )

    def _area(self, rectangle: Rectangle) -> tuple[slice, slice]:
        low, high = (rectangle.low - self._origin) / STEP, (rectangle.high - self._origin) / STEP
        return (
            slice(max(int(low.real), 0), max(int(high.real) + 1, 0)),
            slice(max(int(low.imag), 0), max(int(high.imag) + 1, 0)),
        )


def _spots(route: Route, connector: Connector) -> Iterator[tuple[Rectangle, float]]:
    """Where a label could go, with the ugliness of each: beside the arrow, or beyond its loose end."""
    if not connector.label_size:
        return
    label = Rectangle(0, connector.label_size)
    if connector.loose_end is not None:
        tip, other = route.points[connector.loose_end], route.points[-1 - connector.loose_end]
        outward = (tip - other) / abs(tip - other)
        yield Rectangle(tip + outward * (label.reach(outward) + 3), label.size), 0 if outward.imag == 0 else 3
    for share in _SHARES:
        point, direction = route.at(share)
        for normal in (direction * 1j, direction * -1j):
            spot = Rectangle(point + normal * (label.reach(normal) + 4), label.size)
            is_below_or_left = normal.imag > 0.3 or (abs(normal.imag) <= 0.3 and normal.real < 0)
            if not spot.grown(1).holds(route.points).any():
                yield spot, 1 + 25 * abs(share - 0.5) + 3 * is_below_or_left
    point, direction = route.at(0.5)
    for normal in (direction * 1j, direction * -1j):
        yield Rectangle(point + normal * (label.reach(normal) + 14), label.size), 120
