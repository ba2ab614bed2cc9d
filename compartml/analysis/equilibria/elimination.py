"""Splitting polynomial equations in non-negative unknowns into solved cases, with no solution lost.

Each rule replaces a case by cases that together have exactly its non-negative solutions, and share none.
Nothing is divided by until the case in which it is zero has been split off.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from compartml.analysis.equilibria.polynomials import (
    Polynomial,
    coefficients,
    common_sign,
    degree,
    irreducible_factors,
    positive_roots,
    pseudo_remainder,
    substituted,
    variables,
)
from compartml.symbolic.field import Ratio


@dataclass(frozen=True)
class Step:
    """`variable = top / bottom`, in the unknowns that were left after this step."""

    variable: int
    top: Polynomial
    bottom: Polynomial

    def applied(self, polynomial: Polynomial) -> Polynomial:
        return substituted(polynomial, self.variable, self.top, self.bottom)


@dataclass(frozen=True)
class Case:
    """The `equations` and the `fresh` ones vanish, and the `nonzero` do not. Only the fresh may be reducible.

    Any generator that is not among the `unknowns` is a positive parameter. Of two equal choices, the unknown
    listed first is eliminated; `kept` goes last of all.
    """

    unknowns: tuple[int, ...]
    fresh: tuple[Polynomial, ...]
    equations: tuple[Polynomial, ...] = ()
    nonzero: tuple[Polynomial, ...] = ()
    steps: tuple[Step, ...] = ()
    kept: int | None = None
    ranking: tuple[int, ...] = ()

    def unknowns_in(self, polynomial: Polynomial) -> set[int]:
        return variables(polynomial).intersection(self.unknowns)

    @cached_property
    def minimal(self) -> dict[int, Polynomial]:
        """The equations that hold a single unknown, by that unknown."""
        held = ((self.unknowns_in(equation), equation) for equation in self.equations)
        return {min(own): equation for own, equation in held if len(own) == 1}

    @cached_property
    def _may_vanish(self) -> set[int]:
        positive = (min(variables(factor)) for factor in self.nonzero if len(factor) == 1)
        return set(self.unknowns).difference(positive)

    def excludes(self, factor: Polynomial) -> bool:
        """Whether an irreducible polynomial is known not to vanish."""
        own = self.unknowns_in(factor)
        if not own or factor in self.nonzero:
            return True
        if len(own) == 1 and self.minimal.get(min(own), factor) != factor:
            return True
        return bool(common_sign(factor)) and any(
            not any(powers[place] for place in self._may_vanish) for powers in factor.monoms()
        )

    def given_nonzero(self, polynomials: Iterable[Polynomial]) -> list[Case]:
        """This case with more conditions, or nothing if they cannot hold."""
        nonzero = list(self.nonzero)
        for polynomial in polynomials:
            if polynomial.is_zero():
                return []
            nonzero += [
                f for f in irreducible_factors(polynomial) if self.unknowns_in(f) and f not in nonzero
            ]
        return [replace(self, nonzero=tuple(nonzero))]

    def solved(self, ratio: Ratio) -> Ratio:
        """In the unknowns that are left."""
        for step in self.steps:
            if ratio:
                excess = degree(ratio.bottom, step.variable) - degree(ratio.top, step.variable)
                ratio = (
                    Ratio(step.applied(ratio.top), step.applied(ratio.bottom)) * Ratio(step.bottom) ** excess
                )
        return ratio

    def given_zero(self, *polynomials: Polynomial, instead_of: Polynomial | None = None) -> Case:
        others = tuple(equation for equation in self.equations if equation is not instead_of)
        return replace(self, equations=others, fresh=(*self.fresh, *polynomials))


def solved_cases(case: Case, *, generic: bool = False) -> Iterator[Case]:
    """Cases that no rule applies to. One with isolated solutions has at most one unknown and one equation.

    With `generic`, there are parameters, and the special cases in which a divisor vanishes are passed over.
    """
    pending = [case]
    while pending:
        case = pending.pop()
        following = _absorbed(case, generic) if case.fresh else _advanced(case, generic)
        if following is None:
            yield case
        else:
            pending.extend(reversed(following))


def _absorbed(case: Case, generic: bool) -> list[Case]:
    """Factor the shortest fresh equation: one case for each factor that can vanish."""
    equation, *others = sorted(case.fresh, key=len)
    case = replace(case, fresh=tuple(others))
    for variable, minimal in case.minimal.items():
        if case.unknowns_in(equation) == {variable}:
            return [case] if case.unknowns_in(equation.gcd(minimal)) else []
    if equation.is_zero():
        return [case]
    factors = sorted((f for f in irreducible_factors(equation) if not case.excludes(f)), key=len)
    if any(factor in case.equations for factor in factors):
        return [case]
    cases = []
    for position, factor in enumerate(factors):
        apart = replace(case, nonzero=(*case.nonzero, *factors[:position]))
        own = case.unknowns_in(factor)
        if len(factor) > 1 and common_sign(factor):
            cases.append(apart.given_zero(*(factor.context().term(1, powers) for powers in factor.monoms())))
        elif generic or len(own) > 1 or len(factor) == 1 or positive_roots(factor, min(own)):
            cases.append(replace(apart, equations=(*case.equations, factor)))
    return cases


def _advanced(case: Case, generic: bool) -> list[Case] | None:
    if any(case.excludes(equation) for equation in case.equations):
        return []
    if pivot := _best_pivot(case):
        return _eliminated(case, *pivot, generic)
    if len(case.equations) < 2:
        return None
    if not case.ranking:
        return [replace(case, ranking=_ranking(case))]
    groups: dict[int, list[Polynomial]] = {}
    for equation in case.equations:
        groups.setdefault(max(case.unknowns_in(equation), key=case.ranking.index), []).append(equation)
    leaders = sorted(groups, key=case.ranking.index)
    for variable in leaders:
        if len(groups[variable]) > 1:
            divisor, other, *_ = sorted(groups[variable], key=lambda e: (degree(e, variable), len(e)))
            return _reduced(case, variable, divisor, other, generic)
    lower, upper = leaders[:2]
    if generic or not case.unknowns_in(groups[lower][0] * groups[upper][0]) <= {lower, upper}:
        return None
    return _sheared(case, lower, upper)


def _ranking(case: Case) -> tuple[int, ...]:
    """The unknown of lowest degree ranks highest, and is the first to go."""

    def staying_power(variable: int) -> tuple[bool, bool, int]:
        highest = max(degree(equation, variable) for equation in case.equations)
        return variable in case.minimal, variable == case.kept, highest

    return tuple(sorted(case.unknowns, key=staying_power, reverse=True))


def _best_pivot(case: Case) -> tuple[Polynomial, int] | None:
    """An equation and an unknown in which it is linear, chosen so that the others swell least."""
    degrees = [equation.degrees() for equation in case.equations]
    options = []
    for position, equation in enumerate(case.equations):
        own = case.unknowns_in(equation)
        linear = [variable for variable in own if degrees[position][variable] == 1]
        shape = _without_parameters(case, equation) if linear else equation
        for variable in linear:
            lead = shape.derivative(variable)
            swell = sum(int(powers[variable]) for powers in degrees) * max(shape.total_degree() - 1, 0)
            is_last = variable == case.kept and len(own) > 1
            cost = (
                is_last,
                shape.total_degree(),
                not common_sign(lead),
                lead.total_degree(),
                swell,
                len(shape),
            )
            options.append((cost, case.unknowns.index(variable), position))
    if not options:
        return None
    _, place, position = min(options)
    return case.equations[position], case.unknowns[place]


def _without_parameters(case: Case, polynomial: Polynomial) -> Polynomial:
    """With arbitrary numbers for the parameters, so that only the unknowns count towards its size."""
    numbers = {place: 3 + place**3 for place in variables(polynomial).difference(case.unknowns)}
    return polynomial.subs(numbers) if numbers else polynomial


def _where_lead_vanishes(case: Case, equation: Polynomial, variable: int, generic: bool) -> list[Case]:
    lead = coefficients(equation, variable)[-1]
    if generic or all(map(case.excludes, irreducible_factors(lead))):
        return []
    tail = equation - lead * equation.context().gen(variable) ** degree(equation, variable)
    return [case.given_zero(lead, tail, instead_of=equation)]


def _eliminated(case: Case, equation: Polynomial, variable: int, generic: bool) -> list[Case]:
    constant, lead = coefficients(equation, variable)
    rest = replace(
        case.given_zero(instead_of=equation), unknowns=tuple(k for k in case.unknowns if k != variable)
    )
    solved = _stepped(rest, Step(variable, -constant, lead))
    return [*solved, *_where_lead_vanishes(case, equation, variable, generic)]


def _stepped(case: Case, step: Step) -> list[Case]:
    def apart(polynomials: Iterable[Polynomial]) -> tuple[tuple[Polynomial, ...], tuple[Polynomial, ...]]:
        holding = [(degree(polynomial, step.variable) > 0, polynomial) for polynomial in polynomials]
        return tuple(p for holds, p in holding if not holds), tuple(
            step.applied(p) for holds, p in holding if holds
        )

    (equations, fresh), (nonzero, changed) = apart(case.equations), apart(case.nonzero)
    moved = replace(case, equations=equations, fresh=fresh, nonzero=nonzero, steps=(*case.steps, step))
    return moved.given_nonzero((*changed, step.bottom))


def _reduced(case: Case, variable: int, divisor: Polynomial, other: Polynomial, generic: bool) -> list[Case]:
    """One step of Euclid's algorithm. With two unknowns the resultant comes first, as it settles most cases."""
    partners = (case.unknowns_in(divisor) | case.unknowns_in(other)) - {variable}
    if len(partners) == 1 and partners.isdisjoint(case.minimal):
        return [case.given_zero(divisor.resultant(other, variable))]
    remainder = pseudo_remainder(other, divisor, variable)
    for partner in partners.intersection(case.minimal):
        remainder = pseudo_remainder(remainder, case.minimal[partner], partner)
    usual = case.given_zero(remainder, instead_of=other).given_nonzero([coefficients(divisor, variable)[-1]])
    return [*usual, *_where_lead_vanishes(case, divisor, variable, generic)]


def _sheared(case: Case, lower: int, upper: int) -> list[Case]:
    """Solutions that share a value of `lower` are told apart by `lower + k * upper`, which takes its place."""
    context = case.equations[0].context()
    shifted = context.gen(lower) - (len(case.steps) + 1) * context.gen(upper)
    return _stepped(case, Step(lower, shifted, context.constant(1)))
