"""The curve of equilibria on one face, in the logarithms of its compartments and the dial's coordinate.

In these coordinates a branch cannot jump to one with fewer compartments, however close the two come, and
one step size suits a state with a million susceptibles and a thousandth of a case.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compartml.analysis.bifurcation.dial import Dial
from compartml.analysis.equilibria.system import Face
from compartml.analysis.reproduction import matrices
from compartml.symbolic.function import CONSTANTS, Floats

_MOST_CORRECTIONS = 9
_MOST_SECANTS = 80
_SAME = 1e-6


@dataclass(frozen=True, eq=False)
class Node:
    """A point of a curve. The dial's coordinate is the last of `position` and of the unit `tangent`."""

    curve: Curve
    position: Floats
    tangent: Floats
    jacobian: Floats

    @cached_property
    def value(self) -> float:
        return self.curve.dial.value(self.position[-1])

    @cached_property
    def constants(self) -> Floats:
        return self.curve.dial.given(self.value)[0]

    @cached_property
    def state(self) -> Floats:
        return self.curve.face.whole(np.exp(self.position[:-1]))

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """Those within the face, the largest real part first."""
        values = matrices.eigenvalues(self.curve.face.reduced(self.jacobian))
        return values[np.argsort(-values.real, kind="stable")]

    @cached_property
    def invasion(self) -> Floats:
        """The Jacobian among the absent compartments, which decides whether they can fill."""
        system, absent = self.curve.face.system, self.curve.absent
        rows = system.model.rhs.rows(absent).by_state(system.off_empty(self.state), self.constants)[:, absent]
        return np.where(np.abs(rows) < 1e-60, 0, rows)


class Curve:
    def __init__(self, face: Face, dial: Dial) -> None:
        self.face, self.dial = face, dial
        self.absent = np.setdiff1d(face.system.kept, face.present)
        self._inflows = face.system.model.rhs.rows(self.absent).on_face(face.present)
        self.across = np.eye(len(face.present) + 1)[-1]

    def _linearised(self, position: Floats, normal: Floats) -> tuple[Floats, Floats, Floats]:
        """Newton's matrix with `normal` as its last row, the imbalance in the same scale, and the Jacobian."""
        face, x, value = self.face, np.exp(position[:-1]), self.dial.value(position[-1])
        (constants, levels), (by_constant, by_level) = self.dial.given(value), self.dial.slopes(value)
        jacobian, imbalance = face.rates.by_state(x, constants), face.imbalance(x, constants, levels)
        push = face.rates.along(CONSTANTS)(x, constants, 0.0, by_constant)
        push[face.totals.pivots] = -face.levels(by_level)
        matrix = np.empty((len(position), len(position)))
        matrix[:-1, :-1] = face.in_logarithms(x, jacobian, imbalance)
        matrix[:-1, -1], matrix[-1] = push * self.dial.pace(position[-1]), normal
        scale = np.abs(matrix).sum(axis=1)
        return matrix / scale[:, None], np.append(imbalance, 0.0) / scale, jacobian

    def corrected(self, guess: Floats, normal: Floats, heading: Floats | None = None) -> Node | None:
        """Where the curve meets the plane through `guess`. The tangent points with `heading`, or the normal."""
        position = guess
        with np.errstate(all="ignore"):
            for _ in range(_MOST_CORRECTIONS):
                matrix, imbalance, jacobian = self._linearised(position, normal)
                step, tangent = matrices.solve(matrix, np.column_stack([imbalance, self.across])).T
                length = np.abs(step).max()
                if not length < 2:
                    return None
                if length < 1e-12 or (length < _SAME and np.abs(imbalance).max() < 2e-15):
                    side = 1 if heading is None or tangent @ heading >= 0 else -1
                    return self._if_closed(
                        Node(self, position, side * tangent / np.linalg.norm(tangent), jacobian)
                    )
                position = position - step
        return None

    def tangent_near(self, position: Floats, heading: Floats) -> Floats:
        """That which the curve would have if it went through this position."""
        with np.errstate(all="ignore"):
            tangent = matrices.solve_vector(self._linearised(position, heading)[0], self.across)
            return tangent / np.linalg.norm(tangent)

    def _if_closed(self, node: Node) -> Node | None:
        """Past a threshold, a flow may start into a compartment that this face takes to be empty."""
        return None if self._inflows(node.state[self.face.present], node.constants).any() else node

    def at(self, state: Floats, value: float) -> Node | None:
        """The node of a known equilibrium, heading up the range."""
        return self.corrected(
            np.append(np.log(state[self.face.present]), self.dial.coordinate(value)), self.across
        )

    def between(self, first: Node, second: Node, share: float) -> Node | None:
        chord = second.position - first.position
        return self.corrected(first.position + share * chord, chord / np.linalg.norm(chord))

    def passes(self, first: Node, second: Node, position: Floats) -> bool:
        """Whether the stretch between two neighbours goes through a position."""
        chord, offset = second.position - first.position, position - first.position
        share = offset @ chord / (chord @ chord)
        if not -1e-6 <= share <= 1 + 1e-6 or np.linalg.norm(offset - share * chord) > np.linalg.norm(chord):
            return False
        node = self.between(first, second, share)
        return node is not None and bool(np.abs(node.position - position).max() < _SAME)

    def root(self, first: Node, second: Node, test: Callable[[Node], float]) -> Node:
        """Where a test changes sign between two neighbours, by the Illinois rule."""
        (low, at_low), (high, at_high) = (0.0, test(first)), (1.0, test(second))
        best = first if abs(at_low) < abs(at_high) else second
        for _ in range(_MOST_SECANTS):
            if abs(high - low) < 1e-12 or at_high == 0:
                break
            share = high - at_high * (high - low) / (at_high - at_low)
            if (node := self.between(first, second, share)) is None:
                # Newton's method cannot land on a point where two branches cross, but comes very near it.
                return self._beside(first, second, share) or best
            best, height = node, test(node)
            low, at_low = (high, at_high) if height * at_high < 0 else (low, at_low / 2)
            high, at_high = share, height
        return best

    def _beside(self, first: Node, second: Node, share: float) -> Node | None:
        nodes = (self.between(first, second, share + offset) for offset in (1e-8, 1e-7, 1e-6))
        return next((node for node in nodes if node is not None), None)
