"""Expressions of a model without strata as libsbml's formulas."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from compartml.interchange.sbml import libsbml
from compartml.language.algebra import add, divide, multiply, number, subtract
from compartml.language.expression import (
    Add,
    Binary,
    Call,
    Choice,
    Expr,
    Interpolation,
    Negate,
    Not,
    Number,
    Pi,
    Ref,
    Steps,
    Time,
)

_OPERATORS = {
    "*": "TIMES",
    "/": "DIVIDE",
    "^": "FUNCTION_POWER",
    "<": "RELATIONAL_LT",
    "<=": "RELATIONAL_LEQ",
    ">": "RELATIONAL_GT",
    ">=": "RELATIONAL_GEQ",
    "==": "RELATIONAL_EQ",
    "!=": "RELATIONAL_NEQ",
    "and": "LOGICAL_AND",
    "or": "LOGICAL_OR",
}
_LARGEST_INTEGER = 2**31 - 1


def formula(expr: Expr, ids: Mapping[str, str]) -> Any:
    def node(kind: str, *parts: Expr) -> Any:
        return _node(kind, *(formula(part, ids) for part in parts))

    match expr:
        case Number():
            is_integer = expr.value.is_integer() and expr.value <= _LARGEST_INTEGER
            leaf = _node("REAL")
            leaf.setValue(int(expr.value) if is_integer else expr.value)
            return leaf
        case Ref() | Time():
            leaf = _node("NAME" if isinstance(expr, Ref) else "NAME_TIME")
            leaf.setName(ids[expr.name] if isinstance(expr, Ref) else "time")
            return leaf
        case Pi():
            return node("CONSTANT_PI")
        case Add((*earlier, Negate(last))) if len(earlier) == 1:
            return node("MINUS", earlier[0], last)
        case Add(terms):
            return node("PLUS", *terms)
        case Negate(operand):
            return node("MINUS", operand)
        case Not(operand):
            return node("LOGICAL_NOT", operand)
        case Binary(operator, left, right):
            return node(_OPERATORS[operator], left, right)
        case Call("sqrt", (argument,)):
            return node("FUNCTION_ROOT", number(2), argument)
        case Call(function, arguments):
            return node("FUNCTION_" + ("LN" if function == "log" else function.upper()), *arguments)
        case Choice(condition, then, otherwise):
            return node("FUNCTION_PIECEWISE", then, condition, otherwise)
        case Steps(times, values):
            return node("FUNCTION_PIECEWISE", *_pieces(Time(), times, values))
        case Interpolation(argument, knots):
            return node("FUNCTION_PIECEWISE", *_pieces(argument, tuple(map(number, knots)), _lines(expr)))
    raise TypeError(f"cannot write {expr} as MathML")


def _node(kind: str, *children: Any) -> Any:
    sbml = libsbml()
    node = sbml.ASTNode(getattr(sbml, f"AST_{kind}"))
    for child in children:
        node.addChild(child)
    return node


def _pieces(argument: Expr, ends: tuple[Expr, ...], values: tuple[Expr, ...]) -> Iterator[Expr]:
    for end, value in zip(ends, values, strict=False):
        yield from (value, Binary("<", argument, end))
    yield values[-1]


def _lines(curve: Interpolation) -> tuple[Expr, ...]:
    lines = []
    for (start, low), (end, high) in itertools.pairwise(zip(curve.times, curve.values, strict=True)):
        share = divide(subtract(curve.argument, number(start)), number(end - start))
        lines.append(add((number(low), multiply(number(high - low), share))))
    return (number(curve.values[0]), *lines, number(curve.values[-1]))
