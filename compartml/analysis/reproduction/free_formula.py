"""The disease-free state in closed form, with the conditions under which it is the right one."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import sympy

from compartml.analysis.reproduction.assumptions import JUST_ABOVE_ZERO
from compartml.analysis.reproduction.disease_free import (
    DiseaseFree,
    disease_free_state,
    extinct_populations,
    listed,
)
from compartml.analysis.reproduction.susceptibles import destinations
from compartml.language.definition import Definition, written_name
from compartml.language.expression import Ref
from compartml.support.errors import AnalysisError
from compartml.symbolic import rational
from compartml.symbolic.conversion import exact
from compartml.symbolic.model import SymbolicModel, symbolic_model
from compartml.symbolic.signs import sign
from compartml.symbolic.solving import Point, branch_at, solve_near, vanishes
from compartml.symbolic.tidying import value_at


@dataclass(frozen=True)
class FreeFormula:
    """`totals` gives the value of each population name in `state`, and `starts` that value as a formula."""

    state: Mapping[str, sympy.Expr]
    totals: Mapping[sympy.Symbol, float]
    starts: Mapping[sympy.Symbol, sympy.Expr]
    conditions: tuple[sympy.Basic, ...]
    # The parameters that would bring infection in from outside, were they not zero.
    imports: Mapping[sympy.Symbol, sympy.Expr]


def disease_free_formula(definition: Definition, unset: Collection[str] = ()) -> FreeFormula:
    """Unbudgeted. The initial values of the `unset` compartments are stand-ins, and stay out of it."""
    return definition.memo("disease-free formula", lambda: _derive(definition, unset))


def parameter_point(definition: Definition) -> dict[sympy.Symbol, float]:
    model = symbolic_model(definition)
    return model.typical | {symbol: value_at(value, {}) for symbol, value in model.values.items()}


def _derive(definition: Definition, unset: Collection[str]) -> FreeFormula:
    model, found = symbolic_model(definition), disease_free_state(definition)
    if extinct := extinct_populations(definition, found.state):
        raise AnalysisError(f"At these values {listed(extinct)} dies out, and R0 is that of what is left.")
    symbols = list(model.states.values())
    unknowns = [symbols[k] for k in found.free]
    naming = _Naming(model, definition, unset)
    balances = naming.balances(found)
    totals = {symbol: value_at(start, parameter_point(definition)) for symbol, start in naming.starts.items()}
    point = parameter_point(definition) | totals | dict(zip(symbols, found.state.tolist(), strict=True))

    empty = dict.fromkeys(set(symbols) - set(unknowns), sympy.S.Zero)
    nearby = point | dict.fromkeys(empty, JUST_ABOVE_ZERO)
    branches = {x: branch_at(model.equations[x.name], nearby, symbols) for x in unknowns}
    imports = _imports(model, empty, point)
    rates = {x: rate.xreplace(empty | imports) for x, (rate, _) in branches.items()}
    try:
        solution = solve_near((balances.get(x, rates[x]) for x in unknowns), unknowns, point)
    except AnalysisError as error:
        raise AnalysisError(f"The disease-free state has no closed form: {error}.") from None
    state = empty | solution.values

    absent = [x for x in unknowns if state[x] == 0 and x not in balances]
    signed = [*solution.values.values(), *solution.signs, *_repelling(absent, rates, state)]
    conditions = [
        *(sympy.Eq(parameter, 0) for parameter in imports),
        *(c for x in balances for c in _balancing(rates[x].xreplace(state), model, point)),
        *(c for part in signed for c in sign_conditions(part, model, point)),
        *lasting((c for _, assumed in branches.values() for c in assumed), state),
    ]
    values = {x.name: state[x].xreplace(naming.renamed) for x in symbols}
    totals, starts = (
        {s.xreplace(naming.renamed): v for s, v in part.items()} for part in (totals, naming.starts)
    )
    distinct = dict.fromkeys(condition.xreplace(naming.renamed) for condition in conditions)
    return FreeFormula(values, totals, starts, tuple(distinct), imports)


def _imports(
    model: SymbolicModel, empty: Mapping[sympy.Symbol, sympy.Expr], point: Point
) -> dict[sympy.Symbol, sympy.Expr]:
    arrivals = (model.equations[name].xreplace(empty) for name in model.flat.infected)
    finite = (rate for rate in arrivals if rate != 0 and not rate.has(sympy.nan, sympy.zoo))
    parts = [
        part
        for rate in finite
        for part, _ in rational.factors(rate)[1]
        if not part.has(*model.states.values())
    ]
    found = {s for part in parts if not part.is_Pow and vanishes(part, point) for s in part.free_symbols}
    return {symbol: sympy.S.Zero for symbol in sorted(found, key=str) if point[symbol] == 0}


def lasting(assumed: Iterable[sympy.Basic], state: Mapping[sympy.Symbol, sympy.Expr]) -> list[sympy.Basic]:
    """What the choices made at a state ask of the parameters."""
    conditions = (condition.xreplace(state) for condition in assumed)
    return [c for c in conditions if isinstance(c, sympy.Basic) and c.free_symbols and not _is_plain(c)]


def _is_plain(condition: sympy.Basic) -> bool:
    return condition.is_Relational and sign(condition.lhs - condition.rhs, {}) is not None


def sign_conditions(expression: sympy.Expr, model: SymbolicModel, point: Point) -> list[sympy.Basic]:
    """For each factor whose sign cannot be proved, that it has the sign which it has at the point.

    Factors with roots are left out: whoever takes a root states the conditions on its equation.
    """
    conditions = []
    for part, _ in rational.factors(expression)[1]:
        has_root = any(not power.exp.is_Integer and power.base.is_Add for power in part.atoms(sympy.Pow))
        if sign(part, model.ranges) is None and not has_root:
            is_zero = vanishes(part, point)
            turned = part if value_at(part, model.typical if is_zero else point) > 0 else -part
            conditions += [comparison(sympy.Ge if is_zero else sympy.Gt, turned, model)]
    return [condition for condition in conditions if condition is not None]


def comparison(relation: type, difference: sympy.Expr, model: SymbolicModel) -> sympy.Basic | None:
    """`difference > 0` as `a > b`. None if every term is positive once `1 - p` and the like are kept whole."""
    if isinstance(difference, sympy.log):
        return relation(model.tidy(difference.args[0]), 1)
    terms = sympy.Add.make_args(_largest_sum(model.tidy(difference)))
    losses = [-term for term in terms if term.could_extract_minus_sign()]
    if not losses and relation is not sympy.Eq and difference.is_Add:
        return None
    gains, lost = sympy.Add(*terms, *losses), sympy.Add(*losses)
    left, right = model.tidy(gains), model.tidy(lost)
    return relation(left, right).reversed if left.is_number else relation(left, right)


def _largest_sum(expression: sympy.Expr) -> sympy.Expr:
    return (
        rational.cancel(expression)
        if expression.could_extract_minus_sign() and expression.is_Mul
        else expression
    )


def _balancing(rate: sympy.Expr, model: SymbolicModel, point: Point) -> list[sympy.Basic]:
    """What must be so for a total to be conserved, when that rests on values, as with equal births and deaths."""
    if rational.is_zero(rate.xreplace(model.definitions)):
        return []
    zeros = [part for part, power in rational.factors(rate)[1] if power > 0 and vanishes(part, point)]
    return [comparison(sympy.Eq, zeros[0] if zeros else rational.fraction(rate)[0], model)]


def _repelling(
    absent: list[sympy.Symbol],
    rates: Mapping[sympy.Symbol, sympy.Expr],
    state: Mapping[sympy.Symbol, sympy.Expr],
) -> list[sympy.Expr]:
    """Minors whose signs say that the empty compartments stay empty, for those that can grow by themselves."""
    losses = [[-rates[x].diff(y).xreplace(state) for y in absent] for x in absent]
    if any(entry.has(sympy.nan, sympy.zoo) for row in losses for entry in row):
        return []
    return [rational.determinant([row[:size] for row in losses[:size]]) for size in range(1, len(absent) + 1)]


class _Naming:
    """A conserved total is a share of its population, which keeps its name."""

    def __init__(self, model: SymbolicModel, definition: Definition, unset: Collection[str]) -> None:
        self.model, self.definition, self.unset = model, definition, unset
        self.starts: dict[sympy.Symbol, sympy.Expr] = {}
        self.renamed: dict[sympy.Symbol, sympy.Symbol] = {}

    def balances(self, found: DiseaseFree) -> dict[sympy.Symbol, sympy.Expr]:
        """For the pivot of each total, the equation that takes the place of its own."""
        if not len(found.totals):
            return {}
        symbols = list(self.model.states.values())
        start = dict.fromkeys(symbols, sympy.S.Zero)
        for name, target in zip(self.model.states, destinations(self.definition), strict=True):
            if target >= 0:
                start[symbols[target]] += self.model.initial[name]
        balances = {}
        for pivot, weights in zip(found.totals.pivots, found.totals.exact(), strict=True):
            total = sympy.Add(*(exact(weights[k]) * symbols[k] for k in np.flatnonzero(weights)))
            balances[symbols[pivot]] = total - self._size(total, symbols[pivot], start)
        return balances

    def _size(
        self, total: sympy.Expr, pivot: sympy.Symbol, start: Mapping[sympy.Symbol, sympy.Expr]
    ) -> sympy.Expr:
        size = total.xreplace(start)
        if size == 0:
            return size
        name, members = self._population(total)
        share = rational.cancel(size / members.xreplace(start)) if name else None
        if share != 1 and any(x.name.partition("[")[0] in self.unset for x in total.free_symbols):
            # It can only go by the name of its compartment, which is still an unknown here.
            self.renamed[stand_in := sympy.Dummy()] = pivot
            self.starts[stand_in] = size
            return stand_in
        if share is None:
            return size
        self.starts[sympy.Symbol(name)] = members.xreplace(start)
        return share * sympy.Symbol(name)

    def _population(self, total: sympy.Expr) -> tuple[str, sympy.Expr]:
        """The smallest population, or stratum of one, that holds all of the total."""
        flat = self.model.flat
        names = (name for name, formula in flat.intermediates.items() if formula.kind == "total")
        sums = {
            name: self.model.convert(Ref(name))
            for name in names
            if name.partition("[")[0] in flat.populations
        }
        holding = [
            (written_name(n), members)
            for n, members in sums.items()
            if total.free_symbols <= members.free_symbols
        ]
        return min(holding, key=lambda found: len(found[1].free_symbols), default=("", total))
