"""Which sets of values are run: a grid, samples or given sets, or a grid at each sample or set."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from compartml.analysis.ranges import declared_range
from compartml.language.definition import Definition
from compartml.language.values import bounds
from compartml.simulation.request import check_choice, checked_count, is_finite
from compartml.studies.sweeps.distributions import Distribution, Uniform, truncated
from compartml.studies.sweeps.samples import METHODS, UnitSample
from compartml.studies.sweeps.sets import range_problem, read_sets
from compartml.support.errors import InputError

MOST_RUNS = 100_000_000
GRID_POINTS = 11
SAMPLES = 1024
_MOST_TIDIED = 10_000

Columns = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Design:
    """Samples or sets change slowest, and the last axis of the grid fastest."""

    names: tuple[str, ...]
    axes: Columns
    distributions: Mapping[str, Distribution]
    sample: UnitSample | None
    sets: Columns
    caveats: tuple[str, ...]

    @property
    def grid_size(self) -> int:
        return math.prod(map(len, self.axes.values()))

    @property
    def draws(self) -> int:
        return len(self.sample or next(iter(self.sets.values()), [None]))

    def __len__(self) -> int:
        return self.draws * self.grid_size

    def rows(self, first: int, last: int) -> Columns:
        draws, places = np.divmod(np.arange(first, last), self.grid_size)
        columns = {name: column[draws] for name, column in self.sets.items()}
        for name, axis in reversed(self.axes.items()):
            places, steps = np.divmod(places, len(axis))
            columns[name] = axis[steps]
        if self.sample is not None:
            shares = self.sample.rows(int(draws[0]), int(draws[-1]) + 1)
            for column, (name, distribution) in enumerate(self.distributions.items()):
                columns[name] = distribution.quantiles(shares[:, column])[draws - draws[0]]
        return {name: columns[name] for name in self.names}

    def __str__(self) -> str:
        grid = "a grid of " + " x ".join(str(len(axis)) for axis in self.axes.values()) + " values"
        if self.sample is not None:
            drawn = f"a {METHODS[self.sample.method]} of {self.sample.count:,} (seed {self.sample.seed})"
        elif self.sets:
            drawn = f"{self.draws:,} given sets"
        else:
            return grid
        return f"{drawn}, each on {grid}" if self.axes else drawn


def plan(
    definition: Definition, vary: Any, sets: Any, samples: int | None, method: str | None, seed: int
) -> Design:
    """A range without a count is sampled if anything asks for samples, and is otherwise an axis of a grid."""
    caveats: list[str] = []
    given = {} if sets is None else read_sets(definition, sets, caveats)
    caveats += _below_zero(definition, given)
    wishes = {
        name: declared_range(definition, name) if wish is None else wish
        for name, wish in _by_name(vary, given).items()
    }
    is_sampled = samples is not None or method is not None or any(map(_is_distribution, wishes.values()))
    axes: Columns = {}
    distributions: dict[str, Distribution] = {}
    for name, wish in wishes.items():
        if _is_distribution(wish):
            range_problem(definition, name, np.empty(0))
            distributions[name] = truncated(definition, name, wish, caveats)
        elif is_sampled and isinstance(wish, tuple) and len(wish) == 2:
            distributions[name] = Uniform(*_axis(definition, name, (*wish, 2), caveats))
        else:
            axes[name] = _axis(definition, name, wish, caveats)
    if is_sampled and (given or not distributions):
        raise InputError(
            "Given sets cannot be combined with samples."
            if given
            else "There is nothing to sample. Give a range without a count, or a distribution."
        )
    grid = math.prod(map(len, axes.values()))
    sample = _sample(samples, method or "lhs", len(distributions), seed, grid) if is_sampled else None
    _check_runs(grid * len(next(iter(given.values()), [None])))
    return Design((*given, *wishes), axes, distributions, sample, given, tuple(caveats))


def _by_name(vary: Any, given: Columns) -> dict[str, Any]:
    if not isinstance(vary, Mapping | None) or not (vary or given):
        raise InputError(
            "Say what to vary, as in `--vary beta=0.1:0.5`, or `{'beta': (0.1, 0.5)}` in Python."
        )
    wishes = {str(name).replace(" ", ""): wish for name, wish in (vary or {}).items()}
    names = [*given, *(str(name).replace(" ", "") for name in vary or ())]
    for name in names:
        whole = name.partition("[")[0]
        if names.count(name) > 1 or (whole != name and whole in names):
            raise InputError(f"`{name}` is varied twice.")
    return wishes


def _is_distribution(wish: Any) -> bool:
    return isinstance(wish, str) or (hasattr(wish, "ppf") and hasattr(wish, "cdf"))


def _axis(definition: Definition, name: str, wish: Any, caveats: list[str]) -> np.ndarray:
    values = _range(name, wish) if isinstance(wish, tuple) else _listed(name, wish)
    if problem := range_problem(definition, name, values):
        raise InputError(problem[1])
    caveats += _below_zero(definition, {name: values})
    return values


def _below_zero(definition: Definition, columns: Columns) -> list[str]:
    return [
        f"`{name}` goes below 0, and the model takes it to be positive: those rows may mean nothing."
        for name, values in columns.items()
        if values.min() < bounds(definition, name)[0]
    ]


def _range(name: str, wish: tuple[Any, ...]) -> np.ndarray:
    if len(wish) not in (2, 3) or not all(map(is_finite, wish)) or not wish[0] < wish[1]:
        raise InputError(f"The range of `{name}` must be (low, high) or (low, high, count), not {wish!r}.")
    low, high, count = (*wish, GRID_POINTS)[:3]
    _check_runs(steps := checked_count(f"the count of {name}", count) - 1)
    if not steps:
        raise InputError(f"A grid from {low:g} to {high:g} needs at least 2 values of `{name}`.")
    values = np.linspace(low, high, steps + 1)
    if steps <= _MOST_TIDIED:  # 0.3, not 0.30000000000000004
        values[1:-1] = [float(f"{value:.15g}") for value in values[1:-1]]
    return values


def _listed(name: str, wish: Any) -> np.ndarray:
    try:
        values = np.array(wish, float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim > 1 or not values.size:
        raise InputError(f"Give `{name}` a range as a tuple, a list of values, or a distribution.")
    return values.ravel()


def _sample(count: int | None, method: str, dimensions: int, seed: int, grid: int) -> UnitSample:
    check_choice("design", method, tuple(METHODS))
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"`seed` must be a whole number from 0 up, not {seed!r}.")
    count = SAMPLES if count is None else checked_count("samples", count)
    if method == "saltelli":
        if grid > 1:
            raise InputError("Sobol indices need everything to be sampled. Leave the counts off the ranges.")
        count = 1 << (count - 1).bit_length()
    _check_runs(count * grid * (dimensions + 2 if method == "saltelli" else 1))
    return UnitSample(method, count, dimensions, int(seed))


def _check_runs(count: int) -> None:
    if count > MOST_RUNS:
        raise InputError(
            f"That is {count:,} runs, and the limit is {MOST_RUNS:,}. "
            "For many parameters at once, take samples (`--samples N`) in place of a grid."
        )
