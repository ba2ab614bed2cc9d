"""Rearranging the derivative of a total, whose symbol stands for the sum of its members."""

from collections.abc import Iterator, Sequence

import sympy

from compartml.language.algebra import add, multiply, negate
from compartml.language.expression import Expr
from compartml.symbolic.printing import to_expression


def gathered(rate: sympy.Expr, total: sympy.Symbol, members: Sequence[sympy.Symbol]) -> sympy.Expr:
    """With the total in place of each sum of all its members, inside functions and below the line too."""

    def with_total(part: sympy.Expr) -> sympy.Expr:
        share, *others = {part.coeff(member) for member in members}
        if others or share == 0 or share.has(*members):
            return part
        rest = sympy.expand_mul(part - share * sympy.Add(*members))
        return part if rest.has(*members) else rest + share * total

    return rate.replace(lambda node: node.is_Add, with_total) if len(members) > 1 else rate


def products(
    rate: sympy.Expr, moving: set[sympy.Symbol], fully: bool = False
) -> Iterator[tuple[sympy.Expr, sympy.Expr]]:
    """Pairs of a coefficient and a function of the `moving` symbols, with products of sums multiplied out."""
    for term in sympy.Add.make_args(rate):
        factors = sympy.Mul.make_args(term)
        opened = next(
            (f for f in factors if f.is_Add and (fully or not moving.isdisjoint(f.free_symbols))), None
        )
        if opened is None:
            yield term.as_independent(*moving, as_Add=False)
        else:
            for part in opened.args:
                yield from products(term / opened * part, moving, fully)


def collected(
    rate: sympy.Expr, total: sympy.Symbol, members: Sequence[sympy.Symbol], states: set[sympy.Symbol]
) -> Expr:
    """What all members share is taken together, and gains come before losses."""
    pairs = products(rate, states, fully=True)
    terms = set(sympy.Add.make_args(sympy.Add(*(size * shape for size, shape in pairs))))
    shares = {term / members[0] for term in terms if term.has(members[0])}
    common = [share for share in shares if all(share * member in terms for member in members)]
    terms -= {share * member for share in common for member in members}
    sizes: dict[tuple[bool, sympy.Expr], sympy.Expr] = {}
    for term in (*terms, *(share * total for share in common)):
        size, shape = term.as_independent(*states, as_Add=False)
        is_loss = bool(size.as_coeff_Mul()[0] < 0)
        sizes[is_loss, shape] = sizes.get((is_loss, shape), sympy.S.Zero) + (-size if is_loss else size)
    written = []
    for is_loss, shape in sorted(sizes, key=lambda key: (key[0], key[1] != total, str(key[1]))):
        product = multiply(to_expression(sympy.factor_terms(sizes[is_loss, shape])), to_expression(shape))
        written.append(negate(product) if is_loss else product)
    return add(written)
