"""Who wins, over the plane of two parameters: the states that no absent strain can invade."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from compartml.analysis.bifurcation.dial import checked_range, value_now
from compartml.analysis.equilibria.naming import strains_in
from compartml.analysis.equilibria.system import Face, SteadySystem, autonomous, steady_system
from compartml.analysis.invasion.choice import require_strains, telling_ranges
from compartml.analysis.invasion.residents import Residents, residents_on_grid
from compartml.analysis.invasion.result import InvasionMap
from compartml.analysis.reproduction.batch import r0_batch
from compartml.analysis.reproduction.case import Target, known_case
from compartml.analysis.reproduction.generation import next_generation, strain_indices
from compartml.analysis.reproduction.varying import with_numbers
from compartml.language.definition import Definition
from compartml.language.values import constant_vector, initial_vector
from compartml.support.errors import AnalysisError, InputError
from compartml.symbolic.function import Floats

_MOST_ENTRIES = 50_000_000
_INSIDE = 1e-9


def invasion_map(
    definition: Definition,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    *,
    points: int | tuple[int, int] = 61,
    at: float | None = None,
) -> InvasionMap:
    require_strains(definition)
    definition = autonomous(definition, at)
    (first, x), (second, y) = _axes(
        definition, telling_ranges(definition) if ranges is None else ranges, points
    )
    # On the very edge, a rate of zero may empty a compartment that is occupied everywhere else.
    grids = np.meshgrid(
        *(np.clip(v, v[0] + _INSIDE * np.ptp(v), v[-1] - _INSIDE * np.ptp(v)) for v in (x, y))
    )
    varied, shape = {first: grids[0].ravel(), second: grids[1].ravel()}, grids[0].shape
    typical = {first: x[0] + 0.4142136 * np.ptp(x), second: y[0] + 0.7320508 * np.ptp(y)}
    system = steady_system(with_numbers(definition, typical))
    constants, levels = (
        constant_vector(definition, varied),
        initial_vector(definition, varied) @ system.totals.weights.T,
    )

    numbers = {s: r0_batch(definition, varied, Target(strain=s)).values for s in definition.strains}
    residents = {
        s: residents_on_grid(_alone(system, s), constants, levels, shape) for s in definition.strains
    }
    invasion = {
        (invader, host): _invading(system, invader, own.states, constants).reshape(shape)
        for host, own in residents.items()
        for invader in definition.strains
        if invader != host
    }
    r0 = {strain: values.reshape(shape) for strain, values in numbers.items()}
    caveats, own = (
        tuple(_caveats(numbers, residents)),
        (value_now(definition, first), value_now(definition, second)),
    )
    return InvasionMap((first, second), x, y, r0, invasion, caveats, own)


def _axes(
    definition: Definition, ranges: Mapping[str, tuple[float, float]], points: int | tuple[int, int]
) -> list[tuple[str, Floats]]:
    if len(ranges) != 2:
        raise InputError(
            "A map needs two parameters, each with a range, as in `--vary beta_1=0:1 --vary beta_2=0:1`."
        )
    counts = np.array(points if np.ndim(points) else [points, points])
    if counts.shape != (2,) or counts.dtype.kind != "i" or counts.min() < 2:
        raise InputError("The number of points along each side must be a whole number, 2 or more.")
    most = _MOST_ENTRIES // max(10, len(definition.state_names)) ** 2
    if int(counts[0]) * int(counts[1]) > most:
        raise InputError(
            f"For this model the map may have at most {most:,} points. Ask for fewer, as in P=LO:HI:21."
        )
    pairs = zip(ranges.items(), counts, strict=True)
    return [
        (name, np.linspace(*checked_range(definition, name, between), count))
        for (name, between), count in pairs
    ]


def _alone(system: SteadySystem, strain: str) -> Face:
    """The face with this strain and no other. It is the smallest in which the strain is passed on.

    Some of its compartments, such as those of second infections, fill only after another strain.
    """
    definition = system.definition
    rivals = [k for other in definition.strains if other != strain for k in strain_indices(definition, other)]
    own, healthy = (
        np.setdiff1d(strain_indices(definition, strain), rivals),
        np.flatnonzero(known_case(definition).state),
    )
    faces = (system.closure([*healthy, k]) for k in own)
    alone = [
        face for face in faces if strains_in(definition, face.whole(np.ones(len(face.present)))) == (strain,)
    ]
    if not alone:
        raise AnalysisError(
            f"`{strain}` never occurs alone, as it gives rise to another strain, so there is nothing to invade. "
            "`bifurcate` follows the equilibria that there are."
        )
    receiving = [k for k in own if system.model.new_infections.outputs[k] != system.model.rhs.graph.zero]
    return min(alone, key=lambda face: (not np.isin(receiving, face.present).any(), len(face.present)))


def _invading(system: SteadySystem, strain: str, states: Floats, constants: Floats) -> Floats:
    numbers, known = np.full(len(states), np.nan), ~np.isnan(states[:, 0])
    if known.any():
        infected = strain_indices(system.definition, strain)
        at = system.off_empty(states[known])
        numbers[known] = next_generation(system.definition, at, constants[known], infected=infected).radius
    return numbers


def _caveats(numbers: Mapping[str, Floats], residents: Mapping[str, Residents]) -> Iterator[str]:
    for strain, own in residents.items():
        if count := int(own.cycles.sum()):
            yield (
                f"At {count:,} points the equilibrium of `{strain}` alone is unstable even with no invader. It may "
                "cycle there, and the invasion numbers then do not decide the outcome."
            )
        if count := int(((numbers[strain] > 1 + 1e-6) & np.isnan(own.states[:, 0])).sum()):
            yield f"At {count:,} points `{strain}` can spread, but no isolated equilibrium of it was found."
    if count := int(np.isnan(list(numbers.values())).any(axis=0).sum()):
        yield f"At {count:,} points R0 is not defined."
