"""An equilibrium in closed form, with the conditions under which it is the right one."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from compartml.analysis.reproduction import conditions, matrices
from compartml.analysis.reproduction.disease_free import (
    JUST_ABOVE_ZERO,
    disease_free_state,
    extinct_populations,
    listed,
)
from compartml.analysis.reproduction.named_totals import NamedTotals
from compartml.language.definition import Definition
from compartml.support.errors import AnalysisError
from compartml.symbolic import rational
from compartml.symbolic.conservation import Totals
from compartml.symbolic.function import Floats
from compartml.symbolic.model import SymbolicModel, symbolic_model
from compartml.symbolic.solving import Point, branch_at, solve_near
from compartml.symbolic.tidying import value_at

BySymbol = Mapping[sympy.Symbol, sympy.Expr]


@dataclass(frozen=True)
class StateFormula:
    """`totals` gives the value of each population name in `state`, and `starts` that value as a formula."""

    state: Mapping[str, sympy.Expr]
    totals: Mapping[sympy.Symbol, float]
    starts: BySymbol
    conditions: tuple[sympy.Basic, ...]
    # The parameters that would bring infection in from outside, were they not zero.
    imports: BySymbol


def parameter_point(definition: Definition) -> dict[sympy.Symbol, float]:
    model = symbolic_model(definition)
    return model.typical | {symbol: value_at(value, {}) for symbol, value in model.values.items()}


def disease_free_formula(definition: Definition, unset: Collection[str] = ()) -> StateFormula:
    """Unbudgeted. The initial values of the `unset` compartments are stand-ins, and stay out of it."""

    def derive() -> StateFormula:
        found = disease_free_state(definition)
        if extinct := extinct_populations(definition, found.state):
            raise AnalysisError(f"At these values {listed(extinct)} dies out.")
        what = "The disease-free state"
        return closed_form(definition, what, found.state, found.free, found.totals, unset)

    return definition.memo("disease-free formula", derive)


def closed_form(
    definition: Definition,
    what: str,
    numbers: Floats,
    free: Sequence[int] | np.ndarray,
    conserved: Totals,
    unset: Collection[str] = (),
) -> StateFormula:
    """The equilibrium whose values are `numbers`, with all but the `free` states held at zero."""
    model, named = symbolic_model(definition), NamedTotals(definition, conserved, unset)
    symbols, point = list(model.states.values()), parameter_point(definition)
    totals = {name: value_at(start, point) for name, start in named.starts.items()}
    point |= totals | dict(zip(symbols, numbers.tolist(), strict=True))
    unknowns = [symbols[k] for k in free]
    empty = dict.fromkeys(set(symbols) - set(unknowns), sympy.S.Zero)

    nearby = point | dict.fromkeys(empty, JUST_ABOVE_ZERO)
    branches = {x: branch_at(model.equations[x.name], nearby, symbols) for x in unknowns}
    imports = _imports(model, empty, point)
    rates = {x: rate.xreplace(empty | imports) for x, (rate, _) in branches.items()}
    equations = rates | named.balances
    try:
        solution = solve_near(equations.values(), unknowns, point)
    except AnalysisError as error:
        raise AnalysisError(f"{what} has no closed form: {error}.") from None
    state = empty | solution.values

    signed = [*solution.values.values(), *solution.signs]
    if model.states.keys() & set(model.flat.infected) <= {x.name for x in empty}:
        signed += _stability(equations, state)
    asked = [
        *(sympy.Eq(parameter, 0) for parameter in imports),
        *(c for x in named.balances for c in conditions.balancing(rates[x].xreplace(state), model, point)),
        *(c for part in signed for c in conditions.keeping_sign(part, model, point)),
        *conditions.from_choices((c for _, assumed in branches.values() for c in assumed), state, model),
    ]
    return StateFormula(
        {x.name: state[x].xreplace(named.renamed) for x in symbols},
        {named.renamed.get(name, name): size for name, size in totals.items()},
        {named.renamed.get(name, name): start for name, start in named.starts.items()},
        tuple(dict.fromkeys(condition.xreplace(named.renamed) for condition in asked)),
        imports,
    )


def _imports(model: SymbolicModel, empty: BySymbol, point: Point) -> dict[sympy.Symbol, sympy.Expr]:
    arrivals = (model.equations[name].xreplace(empty) for name in model.flat.infected)
    rates = (
        rate for name, rate in zip(model.flat.infected, arrivals, strict=True) if model.states[name] in empty
    )
    finite = (rate for rate in rates if rate != 0 and not rate.has(sympy.nan, sympy.zoo))
    return {symbol: sympy.S.Zero for rate in finite for symbol in conditions.switched_off(rate, model, point)}


def _stability(equations: BySymbol, state: BySymbol) -> Iterator[sympy.Expr]:
    """The determinant of each block of the Jacobian. Where one changes sign, another state takes over."""
    slopes = [[equation.diff(x).xreplace(state) for x in equations] for equation in equations.values()]
    links = np.array([[entry != 0 for entry in row] for row in slopes], bool).reshape(
        len(slopes), len(slopes)
    )
    for block in matrices.blocks(links):
        rows = [[slopes[i][j] for j in block] for i in block]
        if not any(entry.has(sympy.nan, sympy.zoo) for row in rows for entry in row):
            yield rational.determinant(rows)
