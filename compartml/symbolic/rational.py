"""Algebra on sympy expressions, done in flint."""

from collections.abc import Sequence

import sympy

from compartml.symbolic.field import Field, Ratio, characteristic, solve

Rows = Sequence[Sequence[sympy.Expr]]


def in_field(expression: sympy.Expr) -> tuple[Field, Ratio]:
    """The expression in lowest terms, with the square of each root replaced by what is under it."""
    for _ in range(4):
        field = Field([expression])
        ratio = field.ratio(expression)
        degrees = zip(field.generators, ratio.top.degrees(), ratio.bottom.degrees(), strict=False)
        if not any(g.is_Pow and g.exp.is_Rational and max(powers) >= g.exp.q for g, *powers in degrees):
            break
        expression = field.expression(ratio)
    return field, ratio


def fraction(expression: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    field, ratio = in_field(expression)
    return field.expression(ratio.top), field.expression(ratio.bottom)


def cancel(expression: sympy.Expr) -> sympy.Expr:
    top, bottom = fraction(expression)
    return top / bottom


def is_zero(expression: sympy.Expr) -> bool:
    """True is a proof. So is False, unless functions or roots hide an identity."""
    return not in_field(expression)[1]


def factors(expression: sympy.Expr) -> tuple[sympy.Rational, list[tuple[sympy.Expr, int]]]:
    """A number, and irreducible factors with their powers, which are negative below the line."""
    field, ratio = in_field(expression)
    size, parts = ratio.factors()
    return size, [(field.expression(part), power) for part, power in parts]


def factor(expression: sympy.Expr) -> sympy.Expr:
    size, parts = factors(expression)
    return sympy.Mul(size, *(part**power for part, power in parts))


def coefficients(expression: sympy.Expr, unknown: sympy.Symbol) -> list[sympy.Expr]:
    """Those of the numerator as a polynomial in `unknown`, highest first. They may hold it in a function."""
    field, ratio = in_field(expression)
    if unknown not in field.generators or not ratio:
        return [field.expression(ratio.top)]
    place = field.generators.index(unknown)
    groups: list[dict[tuple[int, ...], int]] = [{} for _ in range(ratio.top.degrees()[place] + 1)]
    for powers, size in ratio.top.terms():
        groups[powers[place]][(*powers[:place], 0, *powers[place + 1 :])] = size
    return [field.expression(field.context.from_dict(group)) for group in reversed(groups)]


def solve_linear(matrix: Rows, right: Rows) -> list[list[sympy.Expr]] | None:
    """X with `matrix @ X = right`, or None if the matrix is singular."""
    field = Field(entry for row in (*matrix, *right) for entry in row)
    solution = solve(field.matrix(matrix), field.matrix(right))
    return None if solution is None else [[field.expression(entry) for entry in row] for row in solution]


def determinant(matrix: Rows) -> sympy.Expr:
    field = Field(entry for row in matrix for entry in row)
    return (-1) ** len(matrix) * field.expression(characteristic(field.matrix(matrix), field)[-1])
