"""The branches of `min`, `max`, `abs` and `if` in formulas. An identity must hold on each."""

from collections.abc import Iterable, Iterator, Mapping

import sympy

from compartml.analysis.claims.balls import Evaluation
from compartml.symbolic.signs import Ranges, sign

# A choice, and the position of one of its options.
Option = tuple[sympy.Expr, int]
_CHOICES = (sympy.Min, sympy.Max, sympy.Abs, sympy.Piecewise)


def options_in(formulas: Iterable[sympy.Expr]) -> set[Option]:
    choices = {choice for formula in formulas for choice in formula.atoms(*_CHOICES)}
    return {(choice, place) for choice in choices for place in range(len(_values(choice)))}


def options_taken(node: sympy.Basic, at: Evaluation) -> Iterator[Option]:
    """Those that the value comes from. A choice within an option that is passed over takes none."""
    if not isinstance(node, _CHOICES):
        parts = node.args
    elif node.is_Piecewise:
        place = next((k for k, piece in enumerate(node.args) if at(piece.cond)), len(node.args) - 1)
        parts = (node.args[place].expr, *(piece.cond for piece in node.args[: place + 1]))
        yield node, place
    else:
        values = _values(node)
        pick = min if isinstance(node, sympy.Min) else max
        place = pick(range(len(values)), key=lambda k: float(at(values[k])))
        parts = (values[place],)
        yield node, place
    for part in parts:
        yield from options_taken(part, at)


def possible(
    options: Iterable[Option], ties: Mapping[sympy.Symbol, sympy.Expr], ranges: Ranges
) -> list[Option]:
    """Less those that the ranges rule out, but for a boundary. Call this within a budget."""

    def never_below(left: sympy.Expr, right: sympy.Expr) -> bool:
        return sign((left - right).xreplace(ties), ranges) in (0, 1)

    def never(condition: sympy.Basic) -> bool:
        if isinstance(condition, sympy.And | sympy.Or):
            return (any if isinstance(condition, sympy.And) else all)(map(never, condition.args))
        if isinstance(condition, sympy.Lt | sympy.Le | sympy.Gt | sympy.Ge):
            return never_below(condition.lts, condition.gts)
        return condition.xreplace(ties) == sympy.false

    def is_ruled_out(choice: sympy.Expr, place: int) -> bool:
        if choice.is_Piecewise:
            *earlier, own = (piece.cond for piece in choice.args[: place + 1])
            return never(own) or any(never(sympy.to_nnf(~each)) for each in earlier)
        others = _values(choice)
        own = others.pop(place)
        is_least = isinstance(choice, sympy.Min)
        return any(never_below(own, other) if is_least else never_below(other, own) for other in others)

    return [option for option in options if not is_ruled_out(*option)]


def value_of_option(option: Option) -> sympy.Expr:
    return _values(option[0])[option[1]]


def _values(choice: sympy.Expr) -> list[sympy.Expr]:
    if isinstance(choice, sympy.Abs):
        return [choice.args[0], -choice.args[0]]
    return [part.expr if choice.is_Piecewise else part for part in choice.args]
