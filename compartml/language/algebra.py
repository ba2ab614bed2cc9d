"""Building, substituting into and differentiating expressions, without sympy.

Solvers are generated from these alone: importing sympy takes longer than compiling a small model.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from compartml.language.expression import (
    Add,
    Array,
    Binary,
    Call,
    Choice,
    Counter,
    Domain,
    Expr,
    Interpolation,
    Negate,
    Number,
    Ref,
    Steps,
    Sum,
    Time,
    map_children,
)

ZERO = Number("0")
ONE = Number("1")
TWO = Number("2")
_AT_ZERO = {"exp": ONE, "cos": ONE, "sqrt": ZERO, "sin": ZERO, "tanh": ZERO, "abs": ZERO, "floor": ZERO}


def number(value: float) -> Expr:
    """The shortest literal that reads back as `value`."""
    size = abs(float(value))
    literal = Number(str(int(size)) if size.is_integer() and size < 1e15 else repr(size))
    return Negate(literal) if value < 0 else literal


def literal_value(expr: Expr) -> float | None:
    """The value of a number, with or without a sign; None for anything else."""
    if isinstance(expr, Number):
        return expr.value
    if isinstance(expr, Negate) and isinstance(expr.operand, Number):
        return -expr.operand.value
    return None


def is_zero(expr: Expr) -> bool:
    return literal_value(expr) == 0


def negate(expr: Expr) -> Expr:
    if is_zero(expr):
        return ZERO
    return expr.operand if isinstance(expr, Negate) else Negate(expr)


def add(terms: Iterable[Expr]) -> Expr:
    kept = [term for term in terms if not is_zero(term)]
    if len(kept) == 2 and kept[0] == negate(kept[1]):
        return ZERO
    if len(kept) < 2:
        return kept[0] if kept else ZERO
    return Add(tuple(kept))


def subtract(left: Expr, right: Expr) -> Expr:
    return add((left, negate(right)))


def multiply(left: Expr, right: Expr) -> Expr:
    if is_zero(left) or is_zero(right):
        return ZERO
    if isinstance(left, Negate):
        return negate(multiply(left.operand, right))
    if isinstance(right, Negate):
        return negate(multiply(left, right.operand))
    if literal_value(left) == 1:
        return right
    return left if literal_value(right) == 1 else Binary("*", left, right)


def divide(left: Expr, right: Expr) -> Expr:
    if is_zero(left) and not is_zero(right):
        return ZERO
    if isinstance(left, Negate):
        return negate(divide(left.operand, right))
    return left if literal_value(right) == 1 else Binary("/", left, right)


def power(base: Expr, exponent: Expr) -> Expr:
    if is_zero(exponent):
        return ONE
    return base if literal_value(exponent) == 1 else Binary("^", base, exponent)


def choose(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    return then if then == otherwise else Choice(condition, then, otherwise)


def sum_over(domain: Domain, body: Expr) -> Expr:
    return Sum(domain, body) if domain.binders and not is_zero(body) else body


def fold(expr: Expr) -> Expr:
    """Drop zero terms and unit factors throughout. Zero to a power that is not a literal counts as zero."""
    expr = map_children(expr, fold)
    match expr:
        case Add(terms):
            return add(terms)
        case Negate(operand):
            return negate(operand)
        case Binary("*", left, right):
            return multiply(left, right)
        case Binary("/", left, right):
            return divide(left, right)
        case Binary("^", base, exponent):
            vanishes = is_zero(base) and not is_zero(exponent) and not isinstance(exponent, Negate)
            return ZERO if vanishes else power(base, exponent)
        case Choice(condition, then, otherwise):
            return choose(condition, then, otherwise)
        case Sum(domain, body):
            return sum_over(domain, body)
        case Call("log", (argument,)) if literal_value(argument) == 1:
            return ZERO
        case Call(function, (argument,)) if is_zero(argument) and function in _AT_ZERO:
            return _AT_ZERO[function]
    return expr


def rewrite(expr: Expr, change: Callable[[Expr], Expr | None]) -> Expr:
    """Replace, from the top down, each node for which `change` has an answer. Filters of sums included."""
    changed = change(expr)
    if changed is not None:
        return changed
    if isinstance(expr, Sum) and expr.domain.condition is not None:
        expr = replace(expr, domain=Domain(expr.domain.binders, rewrite(expr.domain.condition, change)))
    return map_children(expr, lambda child: rewrite(child, change))


def substitute(expr: Expr, values: Mapping[str, Expr]) -> Expr:
    """Replace every reference to the given names, whatever its indices."""
    return rewrite(expr, lambda node: values.get(node.name) if isinstance(node, Ref) else None)


def substitute_counters(expr: Expr, values: Mapping[str, Expr]) -> Expr:
    return rewrite(expr, lambda node: values.get(node.name) if isinstance(node, Counter) else None)


def differentiate(expr: Expr, tangent: Callable[[Ref | Time], Expr]) -> Expr:
    """The derivative of `expr`, given that of each name and of time (ZERO where it is held fixed).

    A jump (`floor`, `steps`, a condition) has derivative zero: it is for solvers to stop there.
    """

    def derivative(node: Expr) -> Expr:
        match node:
            case Ref() | Time():
                return tangent(node)
            case Add(terms):
                return add(map(derivative, terms))
            case Negate(operand):
                return negate(derivative(operand))
            case Binary("*", left, right):
                return add((multiply(derivative(left), right), multiply(left, derivative(right))))
            case Binary("/", left, right):
                return divide(subtract(derivative(left), multiply(node, derivative(right))), right)
            case Binary("^", base, exponent):
                return _power_rule(base, exponent, derivative(base), derivative(exponent))
            case Choice(condition, then, otherwise):
                return choose(condition, derivative(then), derivative(otherwise))
            case Call("min" | "max" as function, (left, right)):
                first_wins = Binary("<=" if function == "min" else ">=", left, right)
                return choose(first_wins, derivative(left), derivative(right))
            case Call(function, (argument,)):
                return _chain_rule(function, argument, derivative(argument))
            case Sum(domain, body):
                return sum_over(domain, derivative(body))
            case Steps(times, values):
                changes = tuple(map(derivative, values))
                return ZERO if all(map(is_zero, changes)) else Steps(times, changes)
            case Interpolation(argument):
                change = derivative(argument)
                return ZERO if is_zero(change) else multiply(_slope(node), change)
            case Array(items):
                changes = tuple(map(derivative, items))
                return ZERO if all(map(is_zero, changes)) else Array(changes)
        return ZERO

    return derivative(expr)


def _power_rule(base: Expr, exponent: Expr, base_change: Expr, exponent_change: Expr) -> Expr:
    literal = literal_value(exponent)
    lowered = subtract(exponent, ONE) if literal is None or not literal.is_integer() else number(literal - 1)
    by_base = multiply(multiply(exponent, power(base, lowered)), base_change)
    if literal is None or 0 < literal < 1:
        by_base = _unless_still(base_change, by_base)
    # x^a log x tends to 0 with x, where the plain formula is NaN.
    logarithmic = Choice(Binary(">", base, ZERO), multiply(power(base, exponent), Call("log", (base,))), ZERO)
    return add((by_base, multiply(logarithmic, exponent_change)))


def _unless_still(change: Expr, derivative: Expr) -> Expr:
    """An infinite slope times no change is no change, not NaN."""
    if literal_value(change) is not None:
        return derivative
    return Choice(Binary("==", change, ZERO), ZERO, derivative)


def _chain_rule(function: str, argument: Expr, change: Expr) -> Expr:
    value = Call(function, (argument,))
    if is_zero(change) or function == "floor":
        return ZERO
    match function:
        case "exp":
            return multiply(value, change)
        case "log":
            return divide(change, argument)
        case "sqrt":
            return _unless_still(change, divide(change, multiply(TWO, value)))
        case "sin":
            return multiply(Call("cos", (argument,)), change)
        case "cos":
            return negate(multiply(Call("sin", (argument,)), change))
        case "tanh":
            return multiply(subtract(ONE, power(value, TWO)), change)
    return Choice(Binary(">=", argument, ZERO), change, negate(change))  # abs


def _slope(curve: Interpolation) -> Expr:
    """The slope of the piece that holds the argument, found by bisection so that the tree stays shallow."""
    times, values = curve.times, curve.values
    pieces = range(len(times) - 1)
    slopes = [0.0, *((values[k + 1] - values[k]) / (times[k + 1] - times[k]) for k in pieces), 0.0]

    def among(low: int, high: int) -> Expr:
        if high - low == 1:
            return number(slopes[low])
        middle = (low + high) // 2
        before = Binary("<", curve.argument, number(times[middle - 1]))
        return Choice(before, among(low, middle), among(middle, high))

    return among(0, len(slopes))
