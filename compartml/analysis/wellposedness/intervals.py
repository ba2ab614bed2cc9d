"""Bounds on an expression over all non-negative states, all times and all strata, without expanding them."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from compartml.language.algebra import literal_value
from compartml.language.declarations import Assignment
from compartml.language.definition import Definition
from compartml.language.diagnostics import ModelError
from compartml.language.evaluation import Evaluator
from compartml.language.expression import (
    Add,
    Array,
    Binary,
    Call,
    Choice,
    Counter,
    Expr,
    Interpolation,
    Label,
    Negate,
    Number,
    Pi,
    Ref,
    Steps,
    Sum,
    Time,
)
from compartml.language.values import bounds

# 1 - 0.9 - 0.1 is zero, though not in floating point.
_ROUNDING = 1e-15


class Interval(NamedTuple):
    low: float
    high: float


ANYTHING = Interval(-math.inf, math.inf)
NON_NEGATIVE = Interval(0.0, math.inf)


class Intervals:
    """Parameters run over their ranges or, with `at_values`, over the values that they have."""

    def __init__(self, definition: Definition, at_values: bool) -> None:
        self._definition, self._at_values = definition, at_values
        self._evaluator = Evaluator(definition)
        self._named = dict.fromkeys(definition.compartments, NON_NEGATIVE)
        self._named |= {name: self._parameter(name) for name in definition.constants}
        self._admit_events()
        for name, formula in definition.intermediates.items():
            self._named[name] = self.of(formula.value)

    def _parameter(self, name: str) -> Interval:
        try:
            if self._at_values:
                values = self._evaluator.named(name)
                return Interval(float(values.min()), float(values.max()))
        except ModelError:  # it has no value
            pass
        try:
            return Interval(*bounds(self._definition, name))
        except ModelError:
            return ANYTHING

    def _admit_events(self) -> None:
        """A parameter that an event sets takes those values too. It stays in its range if they follow it."""
        for action in (action for event in self._definition.events for action in event.actions):
            if isinstance(action, Assignment) and (name := action.target.name) in self._definition.constants:
                follows = self._definition.reached_from(action.value) & self._definition.assigned_parameters
                later = Interval(*bounds(self._definition, name)) if follows else self.of(action.value)
                self._named[name] = hull(self._named[name], later)

    def of(self, expr: Expr) -> Interval:
        match expr:
            case Number():
                return Interval(expr.value, expr.value)
            case Ref(name):
                return self._named.get(name, ANYTHING)
            case Add(terms):
                lows, highs = zip(*map(self.of, terms), strict=True)
                return Interval(_sum(lows, -math.inf), _sum(highs, math.inf))
            case Negate(operand):
                low, high = self.of(operand)
                return Interval(-high, -low)
            case Binary("*", left, right):
                return _product(self.of(left), self.of(right))
            case Binary("/", left, right):
                return _product(self.of(left), _reciprocal(self.of(right)))
            case Binary("^", base, exponent):
                return _power(self.of(base), self.of(exponent), literal_value(exponent))
            case Call(function, arguments):
                return _function(function, *map(self.of, arguments))
            case Choice(_, then, otherwise):
                return hull(self.of(then), self.of(otherwise))
            case Sum(domain, body):
                most = self._definition.size(domain.dimensions)
                return _product(self.of(body), Interval(most if domain.condition is None else 0, most))
            case Steps(_, values) | Array(values):
                return reduce(hull, map(self.of, values))
            case Interpolation(_, _, heights):
                return Interval(min(heights), max(heights))
            case Pi():
                return Interval(math.pi, math.pi)
            case Counter() if any(each.first < 0 for each in self._definition.dimensions.values()):
                return ANYTHING
        return NON_NEGATIVE if isinstance(expr, Time | Counter | Label) else ANYTHING


def hull(first: Interval, second: Interval) -> Interval:
    return Interval(min(first.low, second.low), max(first.high, second.high))


def _sum(ends: tuple[float, ...], unbounded: float) -> float:
    total = sum(ends)
    if not math.isfinite(total):
        return unbounded
    return 0.0 if abs(total) <= _ROUNDING * max(map(abs, ends)) else total


def _product(first: Interval, second: Interval) -> Interval:
    """An infinite end is never reached, so zero times it is zero."""
    corners = [a * b if a and b else 0.0 for a in first for b in second]
    return Interval(min(corners), max(corners))


def _reciprocal(within: Interval) -> Interval:
    low, high = within
    if low < 0 < high or low == high == 0:
        return ANYTHING
    return Interval(1 / high if high else -math.inf, 1 / low if low else math.inf)


def _power(base: Interval, exponent: Interval, literal: float | None) -> Interval:
    if base.low < 0:
        return NON_NEGATIVE if literal is not None and literal % 2 == 0 else ANYTHING
    with np.errstate(all="ignore"):
        corners = np.power.outer(np.abs(base), np.array(exponent, float))
    return Interval(float(corners.min()), float(corners.max()))


def _function(name: str, first: Interval, second: Interval = ANYTHING) -> Interval:
    if name in ("min", "max"):
        pick = min if name == "min" else max
        return Interval(pick(first.low, second.low), pick(first.high, second.high))
    if name in ("sin", "cos"):
        return Interval(-1.0, 1.0)
    if name == "abs":
        return Interval(max(0.0, first.low, -first.high), max(map(abs, first)))
    if name in ("log", "sqrt") and first.low < 0:
        return ANYTHING
    with np.errstate(all="ignore"):  # the rest increase
        return Interval(*getattr(np, name)(np.array(first, float)).tolist())
