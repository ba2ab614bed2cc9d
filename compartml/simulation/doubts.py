"""Signs, in the rows of a solution, that it should not be taken on trust."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from compartml.simulation.series import place

if TYPE_CHECKING:
    from compartml.language.definition import Definition

# Rounding leaves a compartment that has emptied a little either side of zero.
_NEGATIVE_SHARE = 1e-6
# In multiples of `atol`: a value that has lost its digits, and one that is clearly more than noise.
_LOST, _RESOLVED = 100, 10_000

_NEGATIVE = (
    "{name} is negative{when}. Either a flow or an event takes more than is there, or the tolerances are "
    "too loose."
)
_REFILLED = (
    "{name} fell to the level of `atol` and grew again{when}. If it grew from what was left, what follows "
    "may be inaccurate: repeat with `atol` at 1e-200."
)
_RETURNING = (
    "{name} is zero{when}, where it may be able to spread. What falls below 1e-280 is taken as extinct, but "
    "in the equations it could return, and the result would then differ. A small import keeps it in range."
)


class Doubt(NamedTuple):
    """`text` says where it first shows in the first of the `runs`; `remark` is true of them all."""

    runs: np.ndarray
    text: str
    remark: str


@dataclass(frozen=True)
class Solutions:
    """`values` is runs x times x compartments."""

    definition: Definition
    times: np.ndarray
    values: np.ndarray
    varied: Mapping[str, np.ndarray]
    start: float
    atol: float

    def doubts(self) -> list[Doubt]:
        # Every doubt needs a value near or below zero, other than at the start. Most runs have none.
        later = self.values[:, int(self.times[0] == self.start < self.times[-1]) :]
        runs = np.flatnonzero(np.fmin.reduce(later, axis=(1, 2)) < _LOST * self.atol)
        if not runs.size:
            return []
        varied = {name: column[runs] for name, column in self.varied.items()}
        suspects = replace(self, values=self.values[runs], varied=varied)
        return [doubt._replace(runs=runs[doubt.runs]) for doubt in suspects._search()]

    def _search(self) -> Iterator[Doubt]:
        from compartml.simulation.extinction import could_return, regrowing_states

        definition = self.definition
        populations = [name for name in definition.populations if definition.members(name)]
        members = [column for name in populations for column in place(definition, name)[1]]
        counts = self.values[..., members]
        largest = np.fmax.reduce(np.abs(counts), axis=(1, 2), keepdims=True, initial=1)
        yield from self._doubt(counts < -_NEGATIVE_SHARE * largest, members, _NEGATIVE, "at")

        regrowing = regrowing_states(definition)
        others = sorted(set(members) - set(regrowing))
        counts = self.values[..., others]
        resolved = counts > _RESOLVED * self.atol
        lost = _so_far(resolved) & (np.abs(counts) < _LOST * self.atol) & (counts != 0)
        yield from self._doubt(_so_far(lost) & resolved, others, _REFILLED, "by")

        returning = could_return(definition, self.times, self.values, self.varied, self.start)
        yield from self._doubt(returning, regrowing, _RETURNING, "by")

    def _doubt(self, happens: np.ndarray, columns: list[int], words: str, when: str) -> Iterator[Doubt]:
        runs = np.flatnonzero(happens.any(axis=(1, 2)))
        if runs.size:
            names = [self.definition.state_names[column] for column in columns]
            name, time = _first(happens[runs[0]], names, self.times)
            text = words.format(name=name, when=f" {when} t = {time:g}")
            yield Doubt(runs, text, words.format(name="a compartment", when=""))


def undefined_outputs(definition: Definition, times: np.ndarray, outputs: np.ndarray) -> Iterator[str]:
    if not np.isfinite(outputs).all():
        name, time = _first(~np.isfinite(outputs), definition.output_names, times)
        yield f"The output {name} is not a finite number at t = {time:g}."


def _so_far(happens: np.ndarray) -> np.ndarray:
    return np.logical_or.accumulate(happens, axis=1)


def _first(happens: np.ndarray, names: Sequence[str], times: np.ndarray) -> tuple[str, float]:
    """The series to which it happens first, with how many more it happens to, and when."""
    row, column = np.unravel_index(happens.argmax(), happens.shape)
    others = int(happens.any(axis=0).sum()) - 1
    return f"`{names[int(column)]}`" + (f" (and {others} more)" if others else ""), times[row]
