"""Weighted sums of fast compartments that stay constant, as where births of larvae balance deaths."""

import random
from collections.abc import Sequence

import sympy

from compartml.language.definition import Definition
from compartml.language.diagnostics import ModelError
from compartml.symbolic import rational
from compartml.symbolic.conservation import conserved_totals
from compartml.symbolic.conversion import TIME, exact
from compartml.symbolic.model import SymbolicModel, symbolic_model


def fast_totals(flat: Definition, fast: Sequence[str]) -> dict[sympy.Symbol, tuple[sympy.Expr, bool]]:
    """By the compartment that it alone holds: each sum, and whether it is constant whatever the values.

    None is found in a model that lacks values.
    """
    model, found = symbolic_model(flat), {}
    try:
        totals = conserved_totals(flat, times=(0.0, 17.3, 211.7))
    except ModelError:
        return {}
    states = list(model.states.values())
    for pivot, row in zip(totals.pivots, totals.exact(), strict=True):
        weights = {x: exact(weight) for x, weight in zip(states, row, strict=True) if weight}
        if len(weights) > 1 and all(x.name in fast for x in weights):
            general = _general_weights(model, states[pivot], list(weights))
            total = sympy.Add(*(weight * x for x, weight in (general or weights).items()))
            found[states[pivot]] = total, general is not None
    return found


def _general_weights(
    model: SymbolicModel, pivot: sympy.Symbol, members: Sequence[sympy.Symbol]
) -> dict[sympy.Symbol, sympy.Expr] | None:
    """Formulas that cancel the rates at a few random states, if they do so at every state."""
    others, chance = [x for x in members if x != pivot], random.Random(0)
    rates = {x: model.equations[x.name].xreplace(model.definitions) for x in members}
    points = [
        {x: sympy.Integer(chance.randint(2, 999)) for x in (TIME, *model.states.values())} for _ in others
    ]
    solution = rational.solve_linear(
        [[rates[x].xreplace(point) for x in others] for point in points],
        [[-rates[pivot].xreplace(point)] for point in points],
    )
    if solution is None:
        return None
    weights = {pivot: sympy.S.One} | {x: model.tidy(row[0]) for x, row in zip(others, solution, strict=True)}
    return weights if rational.is_zero(sympy.Add(*(weights[x] * rates[x] for x in members))) else None
