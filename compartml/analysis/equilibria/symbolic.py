"""Formulas for the equilibria and their stability, as far as they can be had within a budget."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import sympy

from compartml.analysis.equilibria.characteristic import (
    Factor,
    factor_at,
    factor_from_roots,
    symbolic_factors,
)
from compartml.analysis.equilibria.formulas import FaceSolution, face_solutions
from compartml.analysis.equilibria.naming import title_of
from compartml.analysis.equilibria.notation import Notation, notation
from compartml.analysis.equilibria.result import Equilibrium
from compartml.analysis.equilibria.system import Face
from compartml.language.definition import Definition
from compartml.support.errors import AnalysisError
from compartml.symbolic.budget import OutOfTime, within
from compartml.symbolic.function import Floats
from compartml.symbolic.signs import sign
from compartml.symbolic.tidying import value_at

Answer = TypeVar("Answer")
_MOST_COMPARTMENTS = 30


@dataclass(frozen=True)
class Coefficient:
    """`sign` is 1 or -1 if that is proved for all parameter values."""

    name: sympy.Symbol
    formula: sympy.Expr
    value: float
    sign: int | None


@dataclass(frozen=True)
class Form:
    """One kind of equilibrium for general parameters. If the `unknown` is the root of a polynomial, `state`
    is in terms of it. `members` are the equilibria that it gives at the model's values."""

    name: str
    state: Mapping[str, sympy.Expr] = field(default_factory=dict)
    free: tuple[sympy.Symbol, ...] = ()
    polynomial: tuple[Coefficient, ...] = ()
    members: tuple[str, ...] = ()
    reason: str | None = None

    @property
    def sign_changes(self) -> int:
        signs = [part.value > 0 for part in self.polynomial if part.value]
        return sum(a != b for a, b in itertools.pairwise(signs))


@dataclass(frozen=True)
class Symbolic:
    """`characteristic` has the factors of the characteristic polynomial by the name of the equilibrium."""

    forms: tuple[Form, ...]
    characteristic: Mapping[str, tuple[Factor, ...]]
    abbreviations: Mapping[sympy.Symbol, sympy.Expr]


class _Allowance:
    """No task may take more than half of what is left, unless it is the last."""

    def __init__(self, seconds: float, tasks: int) -> None:
        self.seconds, self.tasks = seconds, tasks

    def spend(self, work: Callable[..., Answer], *arguments: Any) -> Answer:
        before, self.tasks = sum(os.times()[:4]), self.tasks - 1
        try:
            return within(self.seconds / (2 if self.tasks else 1), work, *arguments)
        finally:
            self.seconds -= sum(os.times()[:4]) - before


def symbolic_analysis(definition: Definition, equilibria: Sequence[Equilibrium], budget: float) -> Symbolic:
    names = notation(definition)
    if len(names.states) > _MOST_COMPARTMENTS:
        raise AnalysisError(
            f"Formulas are for models of up to {_MOST_COMPARTMENTS} compartments. Leave out `--symbolic`."
        )
    abbreviations, system = names.abbreviations, names.system
    states = {each.name: np.nan_to_num(list(each.state.values())) for each in equilibria}
    # A rate that is zero now would otherwise hide the compartments that it fills.
    general = np.array(list(names.model.typical.values())) + 1e-3 * (system.constants == 0)
    faces = sorted(system.faces((), general), key=lambda face: len(face.present))
    judged = [each for each in equilibria if each.eigenvalues]
    allowance = _Allowance(budget, len(faces) + len(judged))
    forms = _without_edges(
        [form for face in faces for form in _forms_in_time(definition, face, states, allowance)]
    )
    known: dict[bytes, list[list[sympy.Expr]]] = {}
    characteristic = {}
    for each in judged:
        state = states[each.name]
        if (key := (state > 0).tobytes()) not in known:
            known[key] = _factors_in_time(
                definition, _known_part(names, each, state, forms), state, allowance
            )
        characteristic[each.name] = _factors_at(names, known[key], state, each.eigenvalues)
    return Symbolic(tuple(forms), characteristic, abbreviations)


def _forms_in_time(
    definition: Definition, face: Face, states: Mapping[str, Floats], allowance: _Allowance
) -> list[Form]:
    name = title_of(definition, face.whole(np.ones(len(face.present)))).name
    try:
        return allowance.spend(_forms, definition, name, face.present, states)
    except OutOfTime:
        return [Form(name, reason="the algebra did not finish within its share of the budget")]
    except AnalysisError as error:
        return [Form(name, reason=str(error).rstrip("."))]


def _forms(
    definition: Definition, name: str, present: np.ndarray, states: Mapping[str, Floats]
) -> list[Form]:
    names, forms = notation(definition), []
    for solution in face_solutions(names, present):
        if all(
            sign(value, names.model.ranges) != -1 for value in solution.state.values() if not solution.free
        ):
            alike = (each for each, state in states.items() if title_of(definition, state).name == name)
            members = tuple(each for each in alike if solution.holds_at(names.point(states[each])))
            forms.append(replace(_form(names, name, solution), members=members))
    return forms


def _form(names: Notation, name: str, solution: FaceSolution) -> Form:
    state = {key: names.shortened(value) for key, value in solution.state.items()}
    if len(solution.polynomial) == 2:
        lead, constant = solution.polynomial
        return Form(name, state | {solution.free[0].name: names.shortened(-constant / lead)})
    return Form(name, state, solution.free, tuple(_coefficients(names, solution.polynomial)))


def _coefficients(names: Notation, polynomial: Sequence[sympy.Expr]) -> Iterator[Coefficient]:
    point, letter = names.point(names.system.initial), names.letter("cbAC")
    side = next((1 if value > 0 else -1 for part in polynomial if (value := value_at(part, point))), 1)
    for position, part in enumerate(polynomial):
        symbol, formula = (
            sympy.Symbol(f"{letter}_{len(polynomial) - 1 - position}"),
            names.shortened(side * part),
        )
        yield Coefficient(
            symbol, formula, value_at(formula, point) + 0.0, sign(side * part, names.model.ranges) or None
        )


def _without_edges(forms: list[Form]) -> list[Form]:
    """The smaller faces of a continuum tell nothing new."""
    continua = [form for form in forms if form.free and not form.polynomial]

    def is_edge(form: Form, of: Form) -> bool:
        at = {x: form.state[x.name] for x in of.free}
        return all(
            sympy.cancel(value.xreplace(at) - form.state[name]) == 0 for name, value in of.state.items()
        )

    return [
        form
        for form in forms
        if not any(of is not form and form.state and is_edge(form, of) for of in continua)
    ]


def _known_part(
    names: Notation, each: Equilibrium, state: Floats, forms: Sequence[Form]
) -> dict[str, sympy.Expr]:
    """The closed form where nobody is infected. Elsewhere it is shorter to let compartments keep their names."""
    closed = (form.state for form in forms if each.name in form.members and not form.free)
    empty = {x.name: sympy.S.Zero for k, x in names.states.items() if state[k] == 0}
    if each.continuum:
        return {name: zero for name, zero in empty.items() if each.continuum.relations.get(name) == 0}
    return dict(next(closed, empty)) if each.kind == "disease-free" else empty


def _factors_in_time(
    definition: Definition, known: Mapping[str, sympy.Expr], state: Floats, allowance: _Allowance
) -> list[list[sympy.Expr]]:
    try:
        return allowance.spend(_factor_formulas, definition, known, state)
    except AnalysisError:
        return []


def _factor_formulas(
    definition: Definition, known: Mapping[str, sympy.Expr], state: Floats
) -> list[list[sympy.Expr]]:
    names = notation(definition)
    return symbolic_factors(names, known, names.point(state))


def _factors_at(
    names: Notation, formulas: list[list[sympy.Expr]], state: Floats, eigenvalues: Sequence[complex]
) -> tuple[Factor, ...]:
    """Whatever eigenvalues the formulas leave over make one more factor, in numbers."""
    point, left, factors = names.point(state), list(eigenvalues), []
    for each in formulas:
        factors.append(factor_at(names, each, point))
        for root in np.roots([1, *factors[-1].values]):
            left.remove(min(left, key=lambda value, root=root: abs(value - root)))  # type: ignore[misc]
    return (*factors, *([factor_from_roots(names, left)] if left else []))
