"""Giving a formula back its author's numbers: `mu + 0.03`, where exact algebra has `100 * mu + 3`."""

import math
from collections.abc import Collection, Iterable

import sympy

Literals = Collection[sympy.Rational]


def literals_in(expressions: Iterable[sympy.Expr]) -> frozenset[sympy.Rational]:
    """The sizes of the coefficients and constant terms."""
    nodes = (node for expression in expressions for node in expression.atoms(sympy.Add, sympy.Mul))
    return frozenset(abs(part) for node in nodes for part in node.args if part.is_Rational)


def with_literals(product: sympy.Expr, literals: Literals) -> sympy.Expr:
    """Each sum is divided by whichever of its coefficients leaves the most familiar numbers in it."""
    if all(literal.is_Integer for literal in literals):
        return product
    return sympy.Mul(*_split(product, literals))


def _split(node: sympy.Expr, literals: Literals) -> tuple[sympy.Rational, sympy.Expr]:
    """A number, and what it multiplies."""
    if node.is_Rational:
        return node, sympy.S.One
    if node.is_Pow and node.exp.is_Integer:
        size, base = _split(node.base, literals)
        return size**node.exp, base**node.exp
    if not (node.is_Add or node.is_Mul):
        return sympy.S.One, node
    sizes, parts = zip(*(_split(part, literals) for part in node.args), strict=True)
    if node.is_Mul:
        return sympy.Mul(*sizes), sympy.Mul(*parts)
    scales = sorted({sympy.S.One, *map(abs, sizes)}, reverse=True)
    scale = min(scales, key=lambda each: sum(_strangeness(abs(size) / each, literals) for size in sizes))
    return scale, sympy.Add(*(size / scale * part for size, part in zip(sizes, parts, strict=True)))


def _strangeness(size: sympy.Rational, literals: Literals) -> int:
    if size == 1 or size in literals:
        return int(size != 1)
    is_from_literals = math.lcm(*(literal.q for literal in literals)) ** 4 % size.q == 0
    return 2 if size.is_Integer and size < 10 else 3 if is_from_literals else 9
