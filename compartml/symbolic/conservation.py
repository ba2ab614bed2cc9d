"""Weighted sums of compartments that the equations keep constant.

They are found from values of the right-hand side, not from the flows, so that they are also seen in models
typed as equations, and where births happen to balance deaths.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from compartml.language.definition import Definition
from compartml.language.values import constant_vector
from compartml.symbolic.function import Floats, Function
from compartml.symbolic.numeric import numeric_model

# Rounding leaves about 1e-16 of each rate. A leak this much slower than the rest is taken for none.
_TOLERANCE = 1e-12
_SPARE_SAMPLES = 24
_SIZES = (1e-2, 1.0, 1e2, 1e4, 1e6, 1e8)
_MOST_IN_ONE_PIECE = 200


@dataclass(frozen=True)
class Totals:
    """`weights @ state` is constant. Total k alone holds the state `pivots[k]`, with weight 1."""

    weights: Floats
    pivots: np.ndarray

    def __len__(self) -> int:
        return len(self.pivots)

    @property
    def holds(self) -> np.ndarray:
        """Which states are in some total."""
        return np.count_nonzero(self.weights, axis=0) > 0

    def exact(self) -> list[list[Fraction]]:
        return [
            [Fraction(weight).limit_denominator(10**9) for weight in row] for row in self.weights.tolist()
        ]


def conserved_totals(
    definition: Definition,
    constants: Floats | None = None,
    among: Iterable[int] | None = None,
    times: Iterable[float] = (0.0,),
) -> Totals:
    """The totals of the states `among`, with all others held at zero, that hold at each of the `times`."""
    model = numeric_model(definition)
    constants = constant_vector(definition) if constants is None else constants
    free = np.arange(len(model.states)) if among is None else np.array(list(among), np.intp)
    rates = model.rhs.rows(free).on_face(free)
    found = []
    for piece in _pieces(rates, constants):
        samples = _samples(rates.rows(piece), piece, constants, np.array(list(times)))
        for pivot, weights in _dependencies(samples):
            row = np.zeros(len(model.states))
            row[free[piece]] = weights
            found.append((free[piece[pivot]], row))
    found.sort(key=lambda total: total[0])
    weights = np.array([row for _, row in found]).reshape(len(found), len(model.states))
    return Totals(weights, np.array([pivot for pivot, _ in found], np.intp))


def _pieces(rates: Function, constants: Floats) -> list[np.ndarray]:
    """Groups of states that do not touch each other, less those that plainly have no total."""
    size = len(rates.outputs)
    if size <= _MOST_IN_ONE_PIECE:
        return [np.arange(size)] if size else []
    from scipy.sparse.csgraph import connected_components

    jacobian = rates.sparse_by_state(np.random.default_rng(0).uniform(1, 2, size), constants)
    count, labels = connected_components(jacobian != 0, directed=False)
    pieces = (np.flatnonzero(labels == label) for label in range(count))
    return [piece for piece in pieces if not _is_regular(jacobian[piece][:, piece])]


def _is_regular(jacobian: np.ndarray) -> bool:
    from scipy.sparse.linalg import splu

    try:
        pivots = np.abs(splu(jacobian.tocsc()).U.diagonal())  # type: ignore[attr-defined]
    except RuntimeError:
        return False
    return bool(pivots.min() > 1e-9 * pivots.max())


def _samples(rates: Function, piece: np.ndarray, constants: Floats, times: Floats) -> Floats:
    """Rates at states of many sizes, a row for each compartment. No sample outweighs another."""
    random = np.random.default_rng(0)
    count = max(2 * len(piece) + _SPARE_SAMPLES, len(times))
    states = np.ones((count, len(rates.inputs[0])))
    states[:, piece] = random.uniform(0.05, 1, (count, len(piece))) * np.resize(_SIZES, count)[:, None]
    moments = np.resize(times, count)
    values = rates(states, constants, moments)
    usable = np.isfinite(values).all(axis=1)
    if usable.sum() <= len(piece):
        return np.eye(len(piece))
    values = np.where(_is_rounding(rates, states, constants, moments, values), 0.0, values)[usable]
    largest = np.abs(values).max(axis=1, keepdims=True)
    return (values / np.where(largest > 0, largest, 1)).T


def _is_rounding(
    rates: Function, states: Floats, constants: Floats, times: Floats, values: Floats
) -> np.ndarray:
    """Rates such as `b*S - mu*S`, with b and mu equal but for rounding: a nudge dwarfs them."""
    nudge = 1e-6
    nudged = constants * (1 + nudge * np.random.default_rng(1).uniform(-1, 1, len(constants)))
    with np.errstate(invalid="ignore"):
        return np.abs(values) * nudge <= _TOLERANCE * np.abs(rates(states, nudged, times) - values)


def _dependencies(samples: Floats) -> list[tuple[int, Floats]]:
    """For each row that is a combination of later rows, the weights that cancel it, by Gram-Schmidt."""
    size = len(samples)
    basis, recipes = np.zeros_like(samples), np.zeros((size, size))
    lengths = np.linalg.norm(samples, axis=1)
    rank, found = 0, []
    for row in reversed(range(size)):
        rest, recipe = samples[row], np.eye(1, size, row)[0]
        for _ in range(2):
            shares = basis[:rank] @ rest
            rest, recipe = rest - shares @ basis[:rank], recipe - shares @ recipes[:rank]
        length = np.linalg.norm(rest)
        if length <= _TOLERANCE * (np.abs(recipe) @ lengths):
            found.append((row, _cleaned(recipe, samples, lengths)))
        else:
            basis[rank], recipes[rank] = rest / length, recipe / length
            rank += 1
    return found


def _cleaned(weights: Floats, samples: Floats, lengths: Floats) -> Floats:
    """Weights are nearly always whole numbers, which slow rates beside fast ones blur."""
    for digits in (0, 3, 6, 9):
        rounded = np.round(weights, digits) + 0.0
        if np.linalg.norm(rounded @ samples) <= _TOLERANCE * (np.abs(rounded) @ lengths):
            return rounded
    return weights
