"""Signs, in the rows of a solution, that it should not be taken on trust."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from compartml.simulation.series import place

if TYPE_CHECKING:
    from compartml.language.definition import Definition

# Rounding leaves a compartment that has emptied a little either side of zero.
_NEGATIVE_SHARE = 1e-6
# In multiples of `atol`: a value that has lost its digits, and one that is clearly more than noise.
_LOST, _RESOLVED = 100, 10_000


def doubts(definition: Definition, times: np.ndarray, values: np.ndarray, atol: float) -> Iterator[str]:
    """`values` is times x compartments, after any leading axis of runs. Only members of populations count."""
    populations = [name for name in definition.populations if definition.members(name)]
    members = [column for name in populations for column in place(definition, name)[1]]
    names, counts = [definition.state_names[column] for column in members], values[..., members]
    largest = np.fmax.reduce(np.abs(counts), axis=(-2, -1), keepdims=True, initial=1)
    if found := _first(counts < -_NEGATIVE_SHARE * largest, names, times):
        yield (
            f"{found[0]} is negative at t = {found[1]:g}. Either a flow or an event takes more than is "
            "there, or the tolerances are too loose."
        )
    resolved = counts > _RESOLVED * atol
    lost = _so_far(resolved) & (np.abs(counts) < _LOST * atol) & (counts != 0)
    if found := _first(_so_far(lost) & resolved, names, times):
        yield (
            f"{found[0]} fell to the level of `atol` and grew again by t = {found[1]:g}. If it grew from "
            "what was left, what follows may be inaccurate: repeat with a smaller `atol`, such as 1e-30."
        )


def undefined_outputs(definition: Definition, times: np.ndarray, outputs: np.ndarray) -> Iterator[str]:
    if found := _first(~np.isfinite(outputs), list(definition.output_names), times):
        yield f"The output {found[0]} is not a finite number at t = {found[1]:g}."


def _so_far(happens: np.ndarray) -> np.ndarray:
    return np.logical_or.accumulate(happens, axis=-2)


def _first(happens: np.ndarray, names: list[str], times: np.ndarray) -> tuple[str, float] | None:
    """The series to which it happens first, with how many more it happens to, and when."""
    happens = np.logical_or.reduce(happens, axis=tuple(range(happens.ndim - 2)))
    if not happens.any():
        return None
    row, column = np.unravel_index(happens.argmax(), happens.shape)
    others = int(happens.any(axis=0).sum()) - 1
    return f"`{names[column]}`" + (f" (and {others} more)" if others else ""), times[row]
