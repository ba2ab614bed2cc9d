"""The equilibria of one face with the parameters left as symbols. Unbudgeted.

The elimination is that of the exact solver, for general parameters: special values, at which a divisor
vanishes, are passed over.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy

from compartml.analysis.equilibria.elimination import Case, solved_cases
from compartml.analysis.equilibria.naming import main_compartment
from compartml.analysis.equilibria.notation import Notation
from compartml.analysis.equilibria.pieces import limit_at_zero, population_sums
from compartml.analysis.equilibria.polynomials import coefficients
from compartml.support.errors import AnalysisError
from compartml.symbolic.field import Field, Ratio
from compartml.symbolic.function import Floats
from compartml.symbolic.solving import Point
from compartml.symbolic.tidying import value_at

_AGREES = 1e-6
# Naming the sums of rates hides some cancellation, so it is kept for formulas that need it.
_FEW_TERMS = 24
_MOST_TERMS = 4000


@dataclass(frozen=True)
class FaceSolution:
    """`state` is in the parameters and the `free` compartments. If there is a `polynomial`, highest power
    first, the one free compartment is its root; otherwise each may have any value."""

    state: Mapping[str, sympy.Expr]
    free: tuple[sympy.Symbol, ...] = ()
    polynomial: tuple[sympy.Expr, ...] = ()

    def holds_at(self, point: Point) -> bool:
        sizes = [
            value_at(c, point) * point[self.free[0]] ** k for k, c in enumerate(reversed(self.polynomial))
        ]
        if not abs(sum(sizes)) <= _AGREES * sum(map(abs, sizes)):
            return False
        values = [(value_at(value, point), point[sympy.Symbol(name)]) for name, value in self.state.items()]
        size = max(known for _, known in values)
        return all(abs(value - known) <= _AGREES * known + 1e-12 * size for value, known in values)


def face_solutions(names: Notation, present: np.ndarray) -> list[FaceSolution]:
    """Those in which all the `present` are positive. Raises AnalysisError, with a clause, for want of one."""
    face = _FaceEquations(names, present.tolist())
    cases = face.solved(abbreviated=True)
    if names.exits and all(_last_size(case) <= _FEW_TERMS for case in cases):
        cases = face.solved(abbreviated=False)
    return [face.solution(case) for case in cases]


def _last_size(case: Case) -> int:
    last = case.equations or [part for step in case.steps[-1:] for part in (step.top, step.bottom)]
    return sum(map(len, last))


class _FaceEquations:
    def __init__(self, names: Notation, present: list[int]) -> None:
        self.names, self.system, self.present = names, names.system, present
        symbols = names.states
        self.absent = sorted(set(symbols).difference(present), key=lambda k: not self.system.is_infected[k])
        empty = {symbols[k]: sympy.S.Zero for k in self.absent}
        self.rates = {k: _inside_functions(names.model.equations[x.name], empty) for k, x in symbols.items()}
        totals = (total - size for total, size in names.totals)
        self.totals = dict(zip(self.system.totals.pivots.tolist(), totals, strict=True))
        self.field = Field(
            [*symbols.values(), *self.rates.values(), *self.totals.values(), *names.abbreviations]
        )
        if any(not part.is_Symbol and part.has(*symbols.values()) for part in self.field.generators):
            raise AnalysisError("the rates are not rational functions of the compartments")
        self.place = {k: self.field.generators.index(x) for k, x in symbols.items()}

    def solved(self, abbreviated: bool) -> list[Case]:
        field, zeros = self.field, [self.place[k] for k in self.absent]
        rates = {k: limit_at_zero(field.ratio(rate), zeros) for k, rate in self.rates.items()}
        sums = population_sums(self.system, field, self.place, rates)
        for k, (name, rate) in self.names.exits.items():
            if abbreviated and k in self.present:
                rates[k] += field.ratio((rate - name) * self.names.states[k])
        totals = {k: limit_at_zero(field.ratio(total), zeros) for k, total in self.totals.items()}
        balances = [*(rate for k, rate in (rates | sums).items() if k not in totals), *totals.values()]
        order = sorted(self.present, key=lambda k: (self.system.is_infected[k], -k))
        unknowns, main = (
            tuple(self.place[k] for k in order),
            self.place.get(main_compartment(self.system, self.present)),
        )
        start = Case(unknowns, tuple(balance.top for balance in balances), kept=main)
        nonzero = [*(rate.bottom for rate in rates.values()), *map(field.context.gen, unknowns)]
        return list(solved_cases(start.given_nonzero(nonzero)[0], generic=True))

    def solution(self, case: Case) -> FaceSolution:
        """A long closed form is given once, with the other compartments in terms of it."""
        if case.equations and (len(case.equations) > 1 or len(case.unknowns) > 1):
            raise AnalysisError("the equations do not reduce to one polynomial")
        if _last_size(case) > _MOST_TERMS:
            raise AnalysisError(f"the formula has over {_MOST_TERMS:,} terms")
        field = self.field
        if not case.unknowns and _last_size(case) > _FEW_TERMS:
            last = case.steps[-1]
            linear = last.bottom * field.context.gen(last.variable) - last.top
            case = replace(case, unknowns=(last.variable,), equations=(linear,), steps=case.steps[:-1])
        values = {k: case.solved(Ratio(field.context.gen(self.place[k]))) for k in self.present}
        state = {x.name: field.expression(values.get(k, field.zero)) for k, x in self.names.states.items()}
        parts = (
            part for equation in case.equations for part in coefficients(equation, case.unknowns[0])[::-1]
        )
        free = tuple(field.generators[place] for place in case.unknowns)
        return FaceSolution(state, free, tuple(map(field.expression, parts)))


def _inside_functions(rate: sympy.Expr, empty: Mapping[sympy.Symbol, sympy.Expr]) -> sympy.Expr:
    """With the empty compartments at zero inside functions, which may leave a rational rate."""
    return rate.xreplace(
        {part: part.xreplace(empty) for part in Field([rate]).generators if not part.is_Symbol}
    )


def closed_form(names: Notation, state: Floats) -> dict[str, sympy.Expr]:
    """Of one equilibrium that is known in numbers, if it is at worst the root of a quadratic."""
    point, present = names.point(state), names.system.face_of(state).present
    solution = next((each for each in face_solutions(names, present) if each.holds_at(point)), None)
    if solution is None or (solution.free and not solution.polynomial):
        raise AnalysisError("it is not isolated for general values of the parameters")
    roots = {x: _root_near(solution.polynomial, point[x], point) for x in solution.free}
    return {name: names.spelled_out(value.xreplace(roots)) for name, value in solution.state.items()}


def _root_near(polynomial: tuple[sympy.Expr, ...], value: float, point: Point) -> sympy.Expr:
    if len(polynomial) > 3:
        raise AnalysisError(f"it is the root of a polynomial of degree {len(polynomial) - 1}")
    a, b, c = (sympy.S.Zero, *polynomial)[-3:]
    if value_at(a, point) == 0:
        return (
            -c / b
            if a == 0
            else -2 * c / (b + int(np.sign(value_at(b, point))) * sympy.sqrt(b**2 - 4 * a * c))
        )
    roots = [(-b + side * sympy.sqrt(b**2 - 4 * a * c)) / (2 * a) for side in (1, -1)]
    return min(roots, key=lambda root: np.nan_to_num(abs(value_at(root, point) - value), nan=np.inf))
