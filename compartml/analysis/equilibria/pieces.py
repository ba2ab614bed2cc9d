"""A model at its values as polynomial systems: one for each side of each switch, and each extinction."""

from __future__ import annotations

import random
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import flint
import sympy
from sympy.core.relational import Relational

from compartml.analysis.equilibria.elimination import Case
from compartml.analysis.equilibria.polynomials import Polynomial, common_sign, irreducible_factors, variables
from compartml.analysis.equilibria.system import SteadySystem
from compartml.support.errors import AnalysisError
from compartml.symbolic.field import Field, Ratio
from compartml.symbolic.model import symbolic_model
from compartml.symbolic.printing import formula_text
from compartml.symbolic.signs import sign

_DIGITS = 25
Guard = tuple[sympy.Expr, int]


class NotExact(AnalysisError):
    """Exact elimination does not apply. The message is a clause that says why."""


@dataclass(frozen=True)
class Piece:
    """`rates` are those of the kept states, whose generators are at `places`. `totals` vanish, as do the
    `empty` generators, and each guard has the sign beside it."""

    system: SteadySystem
    field: Field
    places: list[int]
    rates: list[Ratio]
    weights: list[list[sympy.Rational]]
    totals: list[Polynomial]
    guards: list[tuple[Ratio, int]]
    empty: frozenset[int] = frozenset()

    @property
    def is_smooth(self) -> bool:
        return not self.empty and all(side for _, side in self.guards)

    def cases(self, absent: Iterable[int]) -> list[Case]:
        """Clearing a denominator adds solutions at which it vanishes, so each is required not to."""
        system, generator = self.system, self.field.context.gen
        place = dict(zip(system.kept.tolist(), self.places, strict=True))
        zeros = [generator(k) for k in (*self.empty, *(place[state] for state in absent if state in place))]
        ties = [guard.top for guard, side in self.guards if side == 0]
        rates = dict(zip(place, self.rates, strict=True))
        summed = list((rates | population_sums(system, self.field, place, rates)).values())
        balances = [rate.top for rate in _with_linear_sums(self.field, self.places, summed)]
        order = sorted(place, key=lambda state: (system.is_infected[state], -state))
        case = Case(tuple(place[state] for state in order), (*zeros, *ties, *self.totals, *balances))
        divisors = [ratio.bottom for ratio in (*self.rates, *(guard for guard, _ in self.guards))]
        return case.given_nonzero([*divisors, *(guard.top for guard, side in self.guards if side)])


def polynomial_pieces(system: SteadySystem) -> Iterator[Piece]:
    model = symbolic_model(system.definition)
    names = [system.model.states[k] for k in system.kept]
    states = [model.states[name] for name in names]
    rates = [_rounded(model.equations[name].xreplace(model.values)) for name in names]
    weights = [[sympy.Rational(row[k]) for k in system.kept] for row in system.totals.exact()]
    changes = [x - _rounded(model.initial[x.name].xreplace(model.values)) for x in states if weights]
    totals = [sympy.Add(*(w * change for w, change in zip(row, changes, strict=True))) for row in weights]
    for smooth, guards in _sides(rates, [], model.ranges):
        field = Field([*states, *smooth, *(guard for guard, _ in guards)])
        if others := [part for part in field.generators if part not in states]:
            raise NotExact(f"`{formula_text(sympy.N(others[0], 7))}` is not a rational function")
        ratios = [field.ratio(rate) for rate in smooth]
        if any(combination(field, row, ratios) for row in weights):
            raise NotExact("a total is conserved only to within rounding")
        places = [field.generators.index(x) for x in states]
        signed = [(field.ratio(guard), side) for guard, side in guards]
        held = [field.ratio(total).top for total in totals]
        yield from _with_extinctions(Piece(system, field, places, ratios, weights, held, signed))


def combination(field: Field, weights: Iterable[sympy.Expr], ratios: Iterable[Ratio]) -> Ratio:
    return sum((field.ratio(w) * ratio for w, ratio in zip(weights, ratios, strict=True) if w), field.zero)


def _rounded(expression: sympy.Expr) -> sympy.Expr:
    """A constant such as exp(-1/2) becomes a nearby fraction, the same one wherever it stands."""
    constants = [
        part for part in expression.atoms(sympy.Function, sympy.Pow, sympy.NumberSymbol) if part.is_number
    ]
    return expression.xreplace({c: sympy.Rational(str(c.evalf(_DIGITS))) for c in constants if c.is_real})


def _sides(rates: list[sympy.Expr], guards: list[Guard], ranges: dict) -> Iterator[tuple[list, list[Guard]]]:
    """The rates on either side of each switch, and on the switch itself, with the signs that lead there."""
    kinds = (Relational, sympy.Min, sympy.Max, sympy.Abs)
    switches = {switch for rate in rates for switch in rate.atoms(*kinds)}
    innermost = [switch for switch in switches if not any(part.has(*kinds) for part in switch.args)]
    if not innermost:
        yield rates, guards
        return
    switch = min(innermost, key=sympy.default_sort_key)
    gap = switch.args[0] - (0 if isinstance(switch, sympy.Abs) else switch.args[1])
    always = None if switch.is_Relational else sign(gap, ranges)
    for side in (1, -1, 0) if always is None else (always,):
        chosen = [rate.xreplace({switch: _outcome(switch, side)}) for rate in rates]
        yield from _sides(chosen, [*guards, (gap, side)] if always is None else guards, ranges)


def _outcome(switch: sympy.Basic, side: int) -> sympy.Basic:
    if switch.is_Relational:
        return switch.func(side, 0)
    if isinstance(switch, sympy.Abs):
        return side * switch.args[0]
    first_wins = (side > 0) == isinstance(switch, sympy.Max)
    return switch.func(switch.args[0 if first_wins else 1], *switch.args[2:])


def _with_extinctions(piece: Piece) -> Iterator[Piece]:
    """Where a denominator such as a population is empty, the rates are taken at their limits."""
    infected = {
        place for place, k in zip(piece.places, piece.system.kept, strict=True) if piece.system.is_infected[k]
    }
    pending: list[frozenset[int]] = [frozenset()]
    for empty in pending:
        order = sorted(empty, key=lambda place: (place not in infected, place))
        try:
            rates = [limit_at_zero(rate, order) for rate in piece.rates]
            guards = [(limit_at_zero(guard, order), side) for guard, side in piece.guards]
        except AnalysisError:  # a rate is infinite there
            continue
        yield replace(piece, rates=rates, guards=guards, empty=empty)
        divisors = (ratio.bottom for ratio in (*rates, *(guard for guard, _ in guards)))
        for factor in (f for divisor in divisors for f in irreducible_factors(divisor) if common_sign(f)):
            pending += [more for zeros in _emptying(factor) if (more := empty | zeros) not in pending]


def limit_at_zero(ratio: Ratio, order: Sequence[int]) -> Ratio:
    """As each of these generators goes to zero in turn. Raises AnalysisError if that is infinite."""
    for place in order:
        ratio = Ratio(ratio.top.subs({place: 0}), ratio.bottom.subs({place: 0}))
    return ratio


def _emptying(polynomial: Polynomial) -> set[frozenset[int]]:
    """Sets of variables that, being zero, leave no term."""
    if polynomial.is_zero():
        return {frozenset()}
    shortest = variables(polynomial.context().term(1, min(polynomial.monoms(), key=sum)))
    return {rest | {place} for place in shortest for rest in _emptying(polynomial.subs({place: 0}))}


def population_sums(
    system: SteadySystem, field: Field, place: Mapping[int, int], rates: Mapping[int, Ratio]
) -> dict[int, Ratio]:
    """A population's sum, in which infection cancels, by the state whose more involved rate it can replace."""
    sums = {}
    for members in _summed_groups(system, place, rates):
        total = sum((rates[k] for k in members), field.zero)
        if _size(total) < _size(rates[members[0]]):
            sums[members[0]] = total
    return sums


def _summed_groups(
    system: SteadySystem, place: Mapping[int, int], rates: Mapping[int, Ratio]
) -> list[list[int]]:
    """The populations; and of the compartments in none, those whose sum is a denominator, then the rest."""
    declared = (
        system.model.indices(system.definition.members(name)) for name in system.definition.populations
    )
    divisors = (
        f for rate in rates.values() for f in irreducible_factors(rate.bottom) if f.total_degree() == 1
    )
    summed = ([k for k in place if place[k] in variables(divisor)] for divisor in divisors)
    left, groups = list(place), []
    for group in (*declared, *sorted(summed, key=len, reverse=True), list(place)):
        groups.append([k for k in left if k in group])
        left = [k for k in left if k not in group]
    return [group for group in groups if len(group) > 1]


def _with_linear_sums(field: Field, places: list[int], rates: list[Ratio]) -> list[Ratio]:
    sums = _linear_combinations(field, places, rates)
    return [combination(field, sums[k], rates) if k in sums else rate for k, rate in enumerate(rates)]


def _size(ratio: Ratio) -> tuple[int, int]:
    return ratio.top.total_degree(), len(ratio.top)


def _linear_combinations(field: Field, places: list[int], rates: list[Ratio]) -> dict[int, list[sympy.Expr]]:
    """Weights, by the rate that each sum may replace. Random points only suggest them: any would be valid."""
    draw, rows = random.Random(0), []
    point = [draw.randrange(1, 2**30) for _ in range(field.context.nvars())]
    for _ in range(len(rates) + len(places) + 3):
        for place in places:
            point[place] = draw.randrange(1, 2**30)
        values = [flint.fmpq(rate.top(*point), rate.bottom(*point) or 1) for rate in rates]
        rows.append([1, *(point[place] for place in places), *reversed(values)])
    echelon, rank = flint.fmpq_mat(rows).rref()
    table, skipped, last = echelon.tolist()[:rank], len(places) + 1, len(rows[0]) - 1
    leads = {next(k for k, entry in enumerate(row) if entry): row for row in table}
    found = {}
    for column in set(range(skipped, last + 1)).difference(leads):
        sizes = [
            -leads[k][column] if k in leads else flint.fmpq(k == column) for k in range(last, skipped - 1, -1)
        ]
        found[last - column] = [sympy.Rational(int(size.p), int(size.q)) for size in sizes]
    return found
