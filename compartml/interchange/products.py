"""Rates as products and sums, so that a volume or a source can be taken out of them."""

from collections.abc import Iterable
from functools import reduce

from compartml.language.algebra import ONE, add, divide, multiply, negate
from compartml.language.expression import Add, Binary, Expr, Negate


def factors(expr: Expr) -> list[Expr]:
    """What is multiplied together above the line, signs aside."""
    match expr:
        case Binary("*", left, right):
            return factors(left) + factors(right)
        case Binary("/", above, _) | Negate(above):
            return factors(above)
    return [expr]


def product(parts: Iterable[Expr]) -> Expr:
    one: Expr = ONE
    return reduce(multiply, parts, one)


def replace_factor(expr: Expr, factor: Expr, new: Expr) -> Expr | None:
    """`expr` with `new` for the first `factor` above the line, or in each term; None if there is none."""
    if expr == factor:
        return new
    match expr:
        case Binary("*", left, right):
            if (changed := replace_factor(left, factor, new)) is not None:
                return multiply(changed, right)
            if (changed := replace_factor(right, factor, new)) is not None:
                return multiply(left, changed)
        case Binary("/", left, right) if (changed := replace_factor(left, factor, new)) is not None:
            return divide(changed, right)
        case Negate(operand) if (changed := replace_factor(operand, factor, new)) is not None:
            return negate(changed)
        case Add(parts):
            each = [changed for part in parts if (changed := replace_factor(part, factor, new)) is not None]
            return add(each) if len(each) == len(parts) else None
    return None


def without_factor(expr: Expr, factor: Expr) -> Expr | None:
    return replace_factor(expr, factor, ONE)


def cancelled(expr: Expr, divisor: Expr) -> Expr:
    return without_factor(expr, divisor) or divide(expr, divisor)


def terms(expr: Expr) -> list[Expr]:
    """What is added together, each with its sign outermost. Products are not multiplied out."""
    match expr:
        case Add(parts):
            return [term for part in parts for term in terms(part)]
        case Negate(operand):
            return [negate(term) for term in terms(operand)]
    return [expr]


def multiplied_out(expr: Expr, factor: Expr) -> list[Expr]:
    """The terms of a product, once the sum `factor` in it is opened."""
    return [replace_factor(expr, factor, term) or expr for term in terms(factor)]
