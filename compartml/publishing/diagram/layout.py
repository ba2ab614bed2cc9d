"""From a graph and the sizes of its labels to where everything goes: a band for each population."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise, permutations

import numpy as np

from compartml.publishing.diagram import shapes
from compartml.publishing.diagram.graph import Arrow, Graph
from compartml.publishing.diagram.placement import Link, place
from compartml.publishing.diagram.routing import Connector, Sheet
from compartml.publishing.diagram.shapes import DOWN, LEFT, RIGHT, UP, Rectangle, around

_GAP, _LANE, _BETWEEN_BANDS = 56.0, 84.0, 132.0
_SPREADS = (1.0, 1.25, 1.55, 2.0)
_MOST_BANDS_REORDERED, _MOST_BOXES_FORKED = 5, 16
_SLIGHT_PULL, _STRONG_PULL = 0.6, 3.0


@dataclass(frozen=True)
class Layout:
    """`arrows` and `infections` are in the graph's order."""

    boxes: dict[str, Rectangle]
    bands: dict[str | None, Rectangle]
    arrows: list[Connector]
    infections: list[Connector]
    clashes: float


def lay_out(graph: Graph, box_sizes: Mapping[str, complex], label_sizes: Sequence[complex]) -> Layout:
    """The tightest layout in which nothing clashes, or else the one with the fewest clashes."""
    plans = [_grids(graph, _onward(graph), _SLIGHT_PULL)]
    strains = list(dict.fromkeys(box.strain for box in graph.boxes.values() if box.strain))
    if len(strains) == 2 and len(graph.boxes) <= _MOST_BOXES_FORKED:
        plans.append(_grids(graph, _forked(graph, strains[0]), _STRONG_PULL))
    tried = []
    for spread in _SPREADS:
        tried += [
            _routed(graph, _boxes(graph, g, box_sizes, label_sizes, spread), label_sizes) for g in plans
        ]
        if not min(layout.clashes for layout in tried):
            break
    return min(
        tried, key=lambda layout: (layout.clashes, sum(c.cost for c in layout.arrows + layout.infections))
    )


def _onward(graph: Graph) -> dict[Link, int]:
    return dict.fromkeys(_links(graph), 1)


def _forked(graph: Graph, leftward: str) -> dict[Link, int]:
    """The susceptibles in the middle, with a strain to either side."""

    def heading(source: str | None, target: str | None) -> int:
        return 0 if target is None or source not in (None, target) else -1 if target == leftward else 1

    return {(a, b): heading(graph.boxes[a].strain, graph.boxes[b].strain) for a, b in _links(graph)}


def _links(graph: Graph) -> list[Link]:
    return [(arrow.source, arrow.target) for arrow in graph.arrows if arrow.source and arrow.target]


def _ties(graph: Graph) -> list[Link]:
    """The pairs of boxes in different populations that an arrow or a dashed line joins."""
    driven = [(name, graph.arrows[number]) for name, number in graph.infections]
    dashed = [(name, end) for name, arrow in driven for end in (arrow.source, arrow.target) if end]
    return [(a, b) for a, b in (*_links(graph), *dashed) if graph.boxes[a].band != graph.boxes[b].band]


def _grids(graph: Graph, headings: dict[Link, int], pull: float) -> list[dict[str, complex]]:
    """A grid for each population, from the top down, with those that infect each other side by side."""
    band = {name: box.band for name, box in graph.boxes.items()}
    order, ties = tuple(dict.fromkeys(band.values())), _ties(graph)
    if len(order) <= _MOST_BANDS_REORDERED:
        order = min(
            permutations(order), key=lambda o: sum(abs(o.index(band[a]) - o.index(band[b])) for a, b in ties)
        )
    pulls = dict.fromkeys(band, 0)
    for a, b in ties:
        downwards = order.index(band[b]) - order.index(band[a])
        pulls[a] += downwards
        pulls[b] -= downwards
    forces = {name: pull * float(np.sign(total)) for name, total in pulls.items()}
    return [place([name for name in band if band[name] == own], headings, forces) for own in order]


def _boxes(
    graph: Graph,
    grids: list[dict[str, complex]],
    box_sizes: Mapping[str, complex],
    label_sizes: Sequence[complex],
    spread: float,
) -> dict[str, Rectangle]:
    centres: dict[str, complex] = {}
    ties = [pair for a, b in _ties(graph) for pair in ((a, b), (b, a))]
    top = 0.0
    for grid in grids:
        columns = _columns(graph, grid, box_sizes, label_sizes, spread)
        own = {name: complex(columns[int(p.real)], top + p.imag * _LANE * spread) for name, p in grid.items()}
        offsets = [(centres[b] - own[a]).real for a, b in ties if a in own and b in centres]
        shift = sum(offsets) / len(offsets) if offsets else 0.0
        centres |= {name: centre + shift for name, centre in own.items()}
        top = max(centre.imag for centre in own.values()) + _BETWEEN_BANDS * spread
    return {name: Rectangle(centre, box_sizes[name]) for name, centre in centres.items()}


def _columns(
    graph: Graph,
    grid: dict[str, complex],
    box_sizes: Mapping[str, complex],
    label_sizes: Sequence[complex],
    spread: float,
) -> list[float]:
    """The middle of each column, with room between neighbours for the labels of their arrows."""
    count = int(max(p.real for p in grid.values())) + 1
    widths = [max(box_sizes[name].real for name, p in grid.items() if p.real == k) for k in range(count)]
    gaps = [_GAP] * count
    for arrow, size in zip(graph.arrows, label_sizes, strict=True):
        ends = sorted(int(grid[end].real) for end in (arrow.source, arrow.target) if end in grid)
        if ends and ends[-1] - ends[0] == 1:
            gaps[ends[0]] = max(gaps[ends[0]], size.real + 26)
        elif ends and ends[-1] == ends[0]:
            gaps[ends[0]] = max(gaps[ends[0]], size.real - 10)
    steps = ((widths[k] + widths[k + 1]) / 2 + gaps[k] * spread for k in range(count - 1))
    return list(accumulate(steps, initial=0.0))


def _limits(graph: Graph, boxes: dict[str, Rectangle]) -> dict[str | None, tuple[float, float]]:
    """The heights between which each population's arrows stay."""
    heights: dict[str | None, list[float]] = {}
    for name, box in boxes.items():
        heights.setdefault(graph.boxes[name].band, []).append(box.centre.imag)
    rows = list(heights.values())
    borders = [-np.inf, *((max(a) + min(b)) / 2 for a, b in pairwise(rows)), np.inf]
    return {population: (borders[k] + 9, borders[k + 1] - 9) for k, population in enumerate(heights)}


def _population(graph: Graph, arrow: Arrow) -> set[str | None]:
    return {graph.boxes[end].band for end in (arrow.source, arrow.target) if end}


def _connector(graph: Graph, arrow: Arrow, label_size: complex, boxes: dict[str, Rectangle]) -> Connector:
    ends = [boxes[end] for end in (arrow.source, arrow.target) if end]
    limits = _limits(graph, boxes)
    populations = _population(graph, arrow)
    band = limits[next(iter(populations))] if len(populations) == 1 else (-np.inf, np.inf)
    if len(ends) == 2 and arrow.source != arrow.target:
        has_opposite = (arrow.target, arrow.source) in _links(graph)
        return Connector(list(shapes.between(ends[0], ends[1], has_opposite)), label_size, band)
    if len(ends) == 2:
        return Connector(list(shapes.loops(ends[0])), label_size, band)
    if arrow.source is None:
        inflows = [route.reversed() for route in shapes.stubs(ends[0], (LEFT, UP, DOWN, RIGHT))]
        return Connector(inflows, label_size, band, loose_end=0)
    lanes = [box.centre.imag for box in boxes.values() if band[0] < box.centre.imag < band[1]]
    is_on_top = ends[0].centre.imag == min(lanes) < max(lanes)
    sides = (UP, DOWN, RIGHT, LEFT) if is_on_top else (DOWN, UP, RIGHT, LEFT)
    return Connector(list(shapes.stubs(ends[0], sides)), label_size, band, loose_end=-1)


def _routed(graph: Graph, boxes: dict[str, Rectangle], label_sizes: Sequence[complex]) -> Layout:
    arrows = [_connector(graph, *pair, boxes) for pair in zip(graph.arrows, label_sizes, strict=True)]
    # Short arrows between boxes have the first choice, and those to and from outside the last.
    in_turn = sorted(arrows, key=lambda c: (c.loose_end is not None, len(c.routes[0].points)))
    sheet = Sheet(list(boxes.values()))
    sheet.settle(in_turn, passes=2)
    infections = []
    for name, number in graph.infections:
        driven = arrows[number]
        driven.routes = [driven.route]
        infections.append(Connector(list(shapes.influences(boxes[name], driven.route))))
    # Labels give way to the dashed lines, which have fewer courses to choose from.
    sheet.lift_labels(arrows)
    sheet.settle([*infections, *in_turn], passes=3)
    return Layout(boxes, _bands(graph, boxes, arrows, infections), arrows, infections, sheet.clashes(arrows))


def extent(boxes: Sequence[Rectangle], connectors: Sequence[Connector]) -> Rectangle:
    rectangles = [*boxes, *(connector.label for connector in connectors if connector.label)]
    corners = np.array([corner for rectangle in rectangles for corner in (rectangle.low, rectangle.high)])
    return around(np.concatenate([corners, *(connector.route.points for connector in connectors)]))


def _bands(
    graph: Graph, boxes: dict[str, Rectangle], arrows: list[Connector], infections: list[Connector]
) -> dict[str | None, Rectangle]:
    whole = extent(list(boxes.values()), [*arrows, *infections]).grown(12)
    bands = {}
    for population, (top, bottom) in _limits(graph, boxes).items():
        low = complex(whole.low.real, max(top - 5, whole.low.imag))
        high = complex(whole.high.real, min(bottom + 5, whole.high.imag))
        bands[population] = Rectangle((low + high) / 2, high - low)
    return bands
