"""Pseudo-arclength continuation: following a curve from one node until it ends."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from compartml.analysis.bifurcation.curve import KINK, Node

_LONGEST_STEP = 0.5
_SHORTEST_STEP = 1e-8
_LEAST_COSINE = 0.98
_MOST_NODES = 4000
_STALLED = 1e-6
_MOST_E_FOLDS = 120
_PAST_A_CORNER = 1e-6


class End(Enum):
    RANGE = auto()
    LOOP = auto()
    # The parameter has stopped moving, while some compartments fall towards zero or grow without bound.
    LIMIT = auto()
    LOST = auto()


@dataclass(frozen=True)
class Trace:
    """The tangents all point along the list. `ends` say why it stops, at its first node and at its last."""

    nodes: list[Node]
    ends: tuple[End, End]

    def passes(self, position: np.ndarray) -> bool:
        places = np.array([node.position for node in self.nodes])
        chords = np.linalg.norm(np.diff(places, axis=0), axis=1)
        near = np.flatnonzero(np.linalg.norm(places[:-1] - position, axis=1) <= 1.1 * chords + 1e-6)
        return any(self.nodes[k].curve.passes(self.nodes[k], self.nodes[k + 1], position) for k in near)


def _turned(node: Node) -> Node:
    return Node(node.curve, node.position, -node.tangent, node.jacobian)


def trace_from(start: Node) -> Trace:
    """One way only, from beside the point at which a branch begins."""
    nodes, end = _followed(start)
    return Trace(nodes, (End.LIMIT, end))


def trace_through(start: Node) -> Trace:
    forward, last = _followed(start)
    if last is End.LOOP:
        return Trace(forward, (last, last))
    backward, first = _followed(_turned(start))
    return Trace([*map(_turned, backward[:0:-1]), *forward], (first, last))


def _followed(start: Node) -> tuple[list[Node], End]:
    nodes, length, (low, high) = [start], _LONGEST_STEP / 8, start.curve.dial.ends
    while len(nodes) < _MOST_NODES:
        here = nodes[-1]
        if (here.position[-1] >= high and here.tangent[-1] > 0) or (
            here.position[-1] <= low and here.tangent[-1] < 0
        ):
            return nodes, End.RANGE
        node = _step(here, length) if length > _SHORTEST_STEP else _round_corner(here)
        if node is None and length <= _SHORTEST_STEP:
            return nodes, End.LOST
        if node is None:
            length /= 2
            continue
        if len(nodes) > 3 and here.curve.passes(here, node, start.position):
            return [*nodes, start], End.LOOP
        nodes.append(node)
        if _has_stalled(nodes):
            return nodes, End.LIMIT
        is_straight = node.tangent @ here.tangent > (3 + _LEAST_COSINE) / 4
        length = min(
            max(length, _PAST_A_CORNER) * (2 if is_straight else 1),
            _LONGEST_STEP / np.abs(node.tangent).max(),
        )
    return nodes, End.LOST


def _step(here: Node, length: float) -> Node | None:
    """A step that would leave the range ends on its edge instead."""
    curve, guess = here.curve, here.position + length * here.tangent
    node = (
        curve.corrected(guess, here.tangent)
        if curve.dial.ends[0] <= guess[-1] <= curve.dial.ends[1]
        else None
    )
    reached = guess if node is None else node.position
    edge = float(np.clip(reached[-1], *curve.dial.ends))
    if edge != reached[-1]:
        guess = here.position + (reached - here.position) * (edge - here.position[-1]) / (
            reached[-1] - here.position[-1]
        )
        guess[-1] = edge
        node = curve.corrected(guess, curve.across, here.tangent)
        if node is not None:
            node.position[-1] = edge
    if node is None or node.tangent @ here.tangent < _LEAST_COSINE:
        return None
    # The chord of a smooth curve lies midway between its tangents; after a jump to another branch, not so.
    chord, turn = node.position - here.position, np.linalg.norm(node.tangent - here.tangent)
    skew = chord - np.linalg.norm(chord) * (node.tangent + here.tangent) / np.linalg.norm(
        node.tangent + here.tangent
    )
    return node if np.linalg.norm(skew) <= (turn / 4 + KINK) * np.linalg.norm(chord) + 1e-11 else None


def _round_corner(here: Node) -> Node | None:
    """At a switch in the rates, the curve goes on along the other side's tangent, one way or the other."""
    curve = here.curve
    curve.corners.append(here.position)
    beyond = curve.tangent_near(here.position + _PAST_A_CORNER * here.tangent, here.tangent)
    for heading in (beyond, -beyond):
        node = curve.corrected(here.position + 10 * _PAST_A_CORNER * heading, heading)
        if node is not None and node.tangent @ heading > 1 - 1e-6 and node.tangent @ here.tangent > -1 + 1e-9:
            return node if np.linalg.norm(node.position - here.position) < 1e3 * _PAST_A_CORNER else None
    return None


def _has_stalled(nodes: list[Node]) -> bool:
    """Whether all has stopped changing but the compartments that fall to zero, or grow, by whole powers."""
    if np.abs(nodes[-1].position[:-1]).max(initial=0) > _MOST_E_FOLDS:
        return True
    if len(nodes) < 3 or np.abs(nodes[-1].position - nodes[-3].position).max() < _LONGEST_STEP:
        return False
    paces = np.abs([node.tangent for node in nodes[-3:]])
    is_still = paces.max(axis=0) < _STALLED
    return bool(is_still[-1] and (is_still | (paces[-1] > 0.02)).all() and paces[-1, -1] <= paces[0, -1])
