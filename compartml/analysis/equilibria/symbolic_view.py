"""The formulas of `equilibria --symbolic`, for people and as JSON."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import sympy

from compartml.analysis.equilibria.characteristic import Factor
from compartml.analysis.equilibria.symbolic import Form, Symbolic
from compartml.render.document import Block, Caveat, Equations, Heading, Line, Math, Name, Paragraph, Table
from compartml.render.formulas import formula_text

_SIGNS = {1: "+", -1: "-", 0: "0", None: None}


def symbolic_facts(symbolic: Symbolic) -> dict[str, Any]:
    """Each formula stands alone, with no abbreviation in it."""

    def text(formula: sympy.Expr) -> str:
        return formula_text(formula.xreplace(symbolic.abbreviations))

    def form_facts(form: Form) -> dict[str, Any]:
        polynomial = {
            "variable": form.free[0].name if form.free else None,
            "coefficients": [text(part.formula) for part in form.polynomial],
            "values": [part.value for part in form.polynomial],
            "proved_signs": [part.sign for part in form.polynomial],
            "sign_changes": form.sign_changes,
        }
        return {
            "name": form.name,
            "state": {name: text(value) for name, value in form.state.items()} or None,
            "polynomial": polynomial if form.polynomial else None,
            "equilibria": list(form.members),
            "reason": form.reason,
        }

    def factor_facts(factor: Factor) -> dict[str, Any]:
        return {
            "names": [symbol.name for symbol in factor.names],
            "coefficients": [text(formula) for formula in factor.formulas] or None,
            "values": list(factor.values),
            "routh_hurwitz": [
                {"positive": formula_text(each.expression), "value": each.value, "always": each.always}
                for each in factor.conditions
            ],
        }

    characteristic = {
        name: list(map(factor_facts, factors)) for name, factors in symbolic.characteristic.items()
    }
    return {"forms": list(map(form_facts, symbolic.forms)), "characteristic": characteristic}


def symbolic_blocks(symbolic: Symbolic) -> Iterator[Block]:
    yield Heading("Formulas")
    used = set().union(*(formula.free_symbols for formula in _formulas(symbolic)))
    if rows := [(Math(name), Math(rate)) for name, rate in symbolic.abbreviations.items() if name in used]:
        yield Paragraph("The rates of leaving a compartment have short names:")
        yield Equations(rows)
    for form in symbolic.forms:
        yield Heading(_capitalised(form.name), 2)
        yield from _form_blocks(form)
    for name, factors in symbolic.characteristic.items():
        yield Heading(f"Characteristic polynomial: {name}")
        yield from _characteristic_blocks(factors)


def _capitalised(name: str) -> str:
    """A strain's name stays as it was written."""
    return name if " only" in name else name[0].upper() + name[1:]


def _formulas(symbolic: Symbolic) -> Iterator[sympy.Expr]:
    for form in symbolic.forms:
        yield from (*form.state.values(), *(part.formula for part in form.polynomial))
    for factors in symbolic.characteristic.values():
        yield from (formula for factor in factors for formula in factor.formulas)


def _form_blocks(form: Form) -> Iterator[Block]:
    if form.reason:
        yield Caveat(f"There is no formula: {form.reason}.")
        return
    rows = [
        (Name(name), Math(value))
        for name, value in form.state.items()
        if value != 0 and value not in form.free
    ]
    if form.polynomial:
        yield from _polynomial_blocks(form)
    elif form.free:
        yield Paragraph(f"A continuum, on which {', '.join(f'`{x}`' for x in form.free)} may have any value:")
    yield Equations(rows) if rows else Paragraph("Every other compartment is empty.")
    now = ", ".join(f"`{name}`" for name in form.members) if form.members else "none"
    if form.members != (form.name,):
        yield Paragraph(
            f"This is an equilibrium where no value is negative. At the model's values it gives {now}."
        )


def _polynomial_blocks(form: Form) -> Iterator[Block]:
    (unknown,), changes = form.free, form.sign_changes
    yield Equations([(Math(_polynomial([part.name for part in form.polynomial], unknown)), 0)])
    yield Equations([(Math(part.name), Math(part.formula)) for part in form.polynomial])
    rows = [
        (Math(part.name), part.value, _SIGNS[int(sympy.sign(part.value))], _SIGNS[part.sign] or "depends")
        for part in form.polynomial
    ]
    yield Table(("coefficient", "value", "sign", "for all parameters"), rows)
    counts = " or ".join(map(str, range(changes, -1, -2)))
    yield Paragraph(
        f"The signs change {({0: 'nowhere', 1: 'once', 2: 'twice'}).get(changes, f'{changes} times')}, so by Descartes' "
        f"rule the number of positive roots is {counts}. The other compartments follow from each root:"
    )


def _polynomial(sizes: Sequence[sympy.Expr], x: sympy.Symbol) -> Any:
    """In the order of the powers, which sympy would not keep."""
    from compartml.language.algebra import add, multiply
    from compartml.symbolic.printing import to_expression

    powers = [x**k for k in reversed(range(len(sizes)))]
    return add(
        [
            multiply(to_expression(sympy.S(a)), to_expression(power))
            for a, power in zip(sizes, powers, strict=True)
        ]
    )


def _characteristic_blocks(factors: Sequence[Factor]) -> Iterator[Block]:
    roots = [factor for factor in factors if len(factor.values) == 1]
    if roots:
        yield Paragraph("Eigenvalues that split off, and must be negative:")
        rows = [(Name("x"), *(Math(-f) for f in root.formulas), -root.values[0] + 0.0) for root in roots]
        yield Equations(rows, ["always negative" if root.conditions[0].always else None for root in roots])
    for factor in (factor for factor in factors if len(factor.values) > 1):
        yield Paragraph(
            ("The factor ", Math(_polynomial([1, *factor.names], sympy.Symbol("x"))), _lead_in(factor))
        )
        if factor.formulas:
            yield Equations([(Math(a), Math(f)) for a, f in zip(factor.names, factor.formulas, strict=True)])
        verdicts: list[list[Line]] = [
            [Math(sympy.Gt(each.expression, 0)), each.value, "always" if each.always else each.value > 0]
            for each in factor.conditions
        ]
        yield Table(("Routh-Hurwitz condition", "value", "holds"), verdicts)


def _lead_in(factor: Factor) -> str:
    return ", with" if factor.formulas else " has no short formula, and is given in numbers:"
