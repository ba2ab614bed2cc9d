"""The courses that an arrow could take. Points are complex numbers, in printer's points, with y downwards."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

STEP = 2.0
UP, DOWN, LEFT, RIGHT = -1j, 1j, -1 + 0j, 1 + 0j
_STUB, _CORNER = 27.0, 9.0
_BENDING, _FAR = 170.0, 200.0
_CURVE = np.linspace(0, 1, 40)


@dataclass(frozen=True)
class Rectangle:
    centre: complex
    size: complex

    @property
    def low(self) -> complex:
        return self.centre - self.size / 2

    @property
    def high(self) -> complex:
        return self.centre + self.size / 2

    def grown(self, margin: float) -> "Rectangle":
        return Rectangle(self.centre, self.size + 2 * margin * (1 + 1j))

    def holds(self, points: np.ndarray) -> np.ndarray:
        apart = points - self.centre
        return (np.abs(apart.real) < self.size.real / 2) & (np.abs(apart.imag) < self.size.imag / 2)

    def overlaps(self, other: "Rectangle") -> bool:
        return bool(Rectangle(self.centre, self.size + other.size).holds(np.array(other.centre)))

    def reach(self, direction: complex) -> float:
        """How far the rectangle extends from its centre, measured along a unit vector."""
        return (abs(direction.real) * self.size.real + abs(direction.imag) * self.size.imag) / 2

    def port(self, side: complex, shift: float = 0.0) -> complex:
        """A point on one side, `shift` of the way from its middle to a corner."""
        along = RIGHT if side.real == 0 else DOWN
        return self.centre + side * self.reach(side) + shift * along * self.reach(along)


def around(points: np.ndarray) -> Rectangle:
    low, high = complex(points.real.min(), points.imag.min()), complex(points.real.max(), points.imag.max())
    return Rectangle((low + high) / 2, high - low)


@dataclass(frozen=True, eq=False)
class Route:
    """`ugliness` is what this course costs even when nothing is in its way."""

    outline: np.ndarray
    ugliness: float = 0.0

    @cached_property
    def points(self) -> np.ndarray:
        """Evenly spaced, about STEP apart."""
        distances = np.concatenate([[0], np.abs(np.diff(self.outline)).cumsum()])
        return np.interp(
            np.linspace(0, distances[-1], max(3, int(distances[-1] / STEP))), distances, self.outline
        )

    def at(self, share: float) -> tuple[complex, complex]:
        """The point so far along, and the direction there."""
        last = len(self.points) - 1
        index = min(int(share * last), last - 1)
        step = self.points[index + 1] - self.points[index]
        return self.points[index] + (share * last - index) * step, step / abs(step)

    def reversed(self) -> "Route":
        return Route(self.outline[::-1], self.ugliness)


def _bezier(a: complex, b: complex, c: complex, d: complex, t: np.ndarray = _CURVE) -> np.ndarray:
    return (1 - t) ** 3 * a + 3 * (1 - t) ** 2 * t * b + 3 * (1 - t) * t**2 * c + t**3 * d


def _rounded(*corners: complex) -> np.ndarray:
    parts = [np.array([corners[0]])]
    for before, corner, after in zip(corners, corners[1:], corners[2:], strict=False):
        start, end = (
            corner + (p - corner) * _CORNER / max(abs(p - corner), 2 * _CORNER) for p in (before, after)
        )
        parts.append(_bezier(start, (start + corner) / 2, (corner + end) / 2, end, _CURVE[::3]))
    return np.concatenate([*parts, [corners[-1]]])


def _clipped(points: np.ndarray, *boxes: Rectangle) -> np.ndarray:
    return points[~np.any([box.holds(points) for box in boxes], axis=0)]


def between(a: Rectangle, b: Rectangle, has_opposite: bool) -> Iterator[Route]:
    """Straight if it can be; else round one corner, round two, or in an arc."""
    span = b.centre - a.centre
    normal = span / abs(span) * 1j
    fine = np.linspace(0, 1, int(abs(span)) * 2)
    for shift, ugliness in ((-5.5, 0), (5.5, 6)) if has_opposite else ((0, 0), (-7, 10), (7, 10)):
        yield Route(_clipped(a.centre + shift * normal + span * fine, a, b)[[0, -1]], ugliness)
    for bend in (24, -24, 44, -44, 70, -70, 105, -105, 150, -150):
        near, far = (a.centre + share * span + bend * normal for share in (0.2, 0.8))
        yield Route(_clipped(_bezier(a.centre, near, far, b.centre, fine), a, b), 42 + abs(bend) / 4)
    if abs(span.real) > a.size.real and abs(span.imag) > a.size.imag:
        across, down = np.sign(span.real) * RIGHT, np.sign(span.imag) * DOWN
        for shift in (0, 0.5, -0.5):
            start, end = a.port(across, shift), b.port(-down, shift)
            yield Route(_rounded(start, complex(end.real, start.imag), end), 22 + 8 * abs(shift))
            start, end = a.port(down, shift), b.port(-across, shift)
            yield Route(_rounded(start, complex(start.real, end.imag), end), 22 + 8 * abs(shift))
    sides = ((UP, DOWN) if abs(span.real) > a.size.real else ()) + ((LEFT, RIGHT) if span.imag else ())
    for side, distance, first, last in product(sides, (20, 39, 60, 82), (0, 0.55, -0.55), (0, 0.55, -0.55)):
        start, end = a.port(side, first), b.port(side, last)
        lead = ((end - start) / side).real
        corners = start + side * (distance + max(lead, 0)), end + side * (distance + max(-lead, 0))
        yield Route(_rounded(start, *corners, end), 28 + 5 * (abs(first) + abs(last)) + 3 * (side != UP))


def loops(box: Rectangle) -> Iterator[Route]:
    """From a box to itself, for a flow between its strata."""
    for side, ugliness in ((UP, 0), (DOWN, 3), (RIGHT, 8), (LEFT, 8)):
        start, end = box.port(side, -0.42), box.port(side, 0.42)
        spread = (end - start) * 0.55
        yield Route(_bezier(start, start + 28 * side - spread, end + 28 * side + spread, end), ugliness)


def stubs(box: Rectangle, liked: tuple[complex, ...]) -> Iterator[Route]:
    """From a box to the outside, by the sides in the order that they are liked."""
    for rank, side in enumerate(liked):
        for shift in (0, 0.55, -0.55) if side in (UP, DOWN) else (0,):
            start = box.port(side, shift)
            yield Route(np.array([start, start + _STUB * side]), 14 * rank + 19 * abs(shift))
    for across, down in product((RIGHT, LEFT), (UP, DOWN)):
        corner = box.port(down) + across * box.reach(across) - 1.5 * (across + down)
        yield Route(
            np.array([corner, corner + 0.7 * _STUB * (across + down)]), 32 + 8 * (down not in liked[:2])
        )


def influences(box: Rectangle, arrow: Route) -> Iterator[Route]:
    """From an infectious compartment to the middle of an arrow, which it meets square on if it is near."""
    ports = [*product((UP, DOWN), (0, 0.6, -0.6)), *product((LEFT, RIGHT), (0, 0.6))]
    for (side, shift), share, turn in product(ports, (0.47, 0.27, 0.67), (1j, -1j)):
        point, direction = arrow.at(share)
        start, end = box.port(side, shift), point + 2 * turn * direction
        square, far = turn * direction, abs(start - end)
        arrivals = [(stiffness, square) for stiffness in (30.0, 52.0, 90.0)]
        if far > _FAR:
            arrivals += [(140, square), (far / 4, (square + (start - end) / far) / 2)]
        for stiffness, arrival in arrivals:
            curve = _bezier(start, start + stiffness * side, end + stiffness * arrival, end)
            yield Route(
                curve,
                6 * abs(shift) + 14 * abs(side.real) + 30 * abs(share - 0.47) + _BENDING * _bending(curve),
            )


def _bending(curve: np.ndarray) -> float:
    """The energy of a springy rod of this shape: small for a sweep, and large for a hook."""
    steps = np.diff(curve) + 1e-9
    return float((np.angle(steps[1:] / steps[:-1]) ** 2 / np.abs(steps[1:])).sum())
