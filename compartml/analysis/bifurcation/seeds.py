"""Equilibria at values across the range, from which every branch that they lie on is followed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartml.analysis.bifurcation.dial import Dial
from compartml.analysis.equilibria.exact import exact_rests
from compartml.analysis.equilibria.finding import MOST_FOR_ELIMINATION, require_sizes
from compartml.analysis.equilibria.pieces import NotExact
from compartml.analysis.equilibria.rests import Rest
from compartml.analysis.equilibria.search import searched_rests
from compartml.analysis.equilibria.system import steady_system
from compartml.analysis.reproduction.varying import with_numbers
from compartml.language.definition import Definition
from compartml.symbolic.budget import OutOfTime, within

_SHARES = (0.002, 0.0131, 0.0617, 0.171, 0.293, 0.419, 0.541, 0.667, 0.787, 0.907, 0.9993)
_MOST_FOR_EVERY_SEARCH = 30


@dataclass(frozen=True)
class Seeds:
    """The equilibria by value of the parameter; `are_all` if each list is proved complete."""

    rests: dict[float, list[Rest]]
    are_all: bool


def seed_values(dial: Dial) -> list[float]:
    """Across the range, closer near its start, and the model's own. Short decimals keep the algebra quick."""
    digits = 3 + max(0, round(np.log10(max(abs(dial.low), abs(dial.high)) / dial.width) + 1))
    values = [float(f"{dial.low + share * dial.width:.{digits}g}") for share in _SHARES]
    return [*([dial.current] if dial.current and dial.low < dial.current < dial.high else []), *values]


def find_seeds(dial: Dial, values: Sequence[float], budget: float) -> Seeds:
    require_sizes(dial.system)
    models = {value: with_numbers(dial.definition, {dial.name: value}) for value in values}
    if len(dial.system.kept) <= MOST_FOR_ELIMINATION:
        try:
            return Seeds(within(budget, _exact, models), are_all=True)
        except (NotExact, OutOfTime):
            pass
    chosen = values if len(dial.system.kept) <= _MOST_FOR_EVERY_SEARCH else values[::-4]
    return Seeds(
        {value: searched_rests(steady_system(models[value]), brief=True) for value in chosen}, are_all=False
    )


def _exact(models: dict[float, Definition]) -> dict[float, list[Rest]]:
    return {value: exact_rests(model, judge=False) for value, model in models.items()}
