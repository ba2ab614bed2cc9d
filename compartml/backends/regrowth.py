"""The compartments that can grow back from next to nothing, and so need relative accuracy however small.

Between two epidemics an infection can fall to 1e-100, and the time of the next one depends on that value.
For each group below, a solver's absolute tolerance is `atol * min(1, size)`, where size is the sum of the
group's magnitudes; a group that is exactly zero keeps `atol`. One that falls below `EXTINCT` is set to zero.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection
from typing import NamedTuple

from compartml.language.algebra import is_zero, literal_value, negate
from compartml.language.definition import Definition
from compartml.language.expression import (
    Add,
    Binary,
    Call,
    Choice,
    Expr,
    Negate,
    Ref,
    Steps,
    Sum,
    children,
    walk,
)

EXTINCT = 1e-280
# A few strata may be strains, with troughs of their own. Many are places or ages, and the far edge of a wave
# through them would take thousands of steps to follow.
_MOST_SINGLE_STRATA = 12


class Group(NamedTuple):
    """The entries of the state from `first` up to `stop`. Infected ones are never truly negative."""

    first: int
    stop: int
    is_infected: bool


def regrowing_groups(definition: Definition) -> list[Group]:
    """The infected compartments, and others that multiply: those of a model with no forces, or vectors."""
    names = {*definition.infected, *_multiplying(definition)}
    groups, first = [], 0
    for name, compartment in definition.compartments.items():
        size = definition.size(compartment.dimensions)
        if name in names:
            length = 1 if size <= _MOST_SINGLE_STRATA else size
            starts = range(first, first + size, length)
            groups += [Group(start, start + length, name in definition.infected) for start in starts]
        first += size
    return groups


def divisors(definition: Definition) -> list[tuple[int, ...]]:
    """The entries of the state in each denominator that vanishes with them, stratum by stratum.

    A share of a population that is dying out stays large, so its members' tolerances shrink with its size.
    """
    reached = definition.reached_from(*definition.dynamics)
    formulas = [formula.value for name, formula in definition.intermediates.items() if name in reached]
    nodes = (node for expr in (*definition.dynamics, *formulas) for node in walk(expr))
    below = dict.fromkeys(node.right for node in nodes if isinstance(node, Binary) and node.operator == "/")
    vanishing, found = _Vanishing(definition, ""), []
    sizes = (definition.size(compartment.dimensions) for compartment in definition.compartments.values())
    firsts = dict(zip(definition.compartments, itertools.accumulate(sizes, initial=0), strict=False))
    for expr in below:
        if vanishing.holds(expr, firsts):
            members = sorted(definition.reached_from(expr) & firsts.keys(), key=firsts.__getitem__)
            found += _by_stratum(definition, members, firsts) if members else []
    return list(dict.fromkeys(found))


def _by_stratum(definition: Definition, names: list[str], firsts: dict[str, int]) -> list[tuple[int, ...]]:
    """Over the leading dimensions that all of `names` share."""
    dimensions = [definition.dimensions_of(name) for name in names]
    alike = itertools.takewhile(lambda axis: len(set(axis)) == 1, zip(*dimensions, strict=False))
    strata = definition.size(tuple(axis[0] for axis in alike))
    lengths = {name: definition.size(own) // strata for name, own in zip(names, dimensions, strict=True)}
    return [
        tuple(firsts[name] + stratum * length + k for name, length in lengths.items() for k in range(length))
        for stratum in range(strata)
    ]


def _multiplying(definition: Definition) -> set[str]:
    """Those whose rates vanish when they all do, and that lie on a cycle in which each feeds the next."""
    terms = _terms(definition)
    names = set(terms)
    while dropped := {
        name for name in names if not all(_Vanishing(definition, name).holds(t, names) for t in terms[name])
    }:
        names -= dropped
    gains = {name: [term for term in terms[name] if not _is_loss(term)] for name in names}
    feeders = {name: definition.reached_from(*gains[name]) for name in names}
    while True:
        feeding = {feeder for name in names for feeder in feeders[name]}
        kept = {name for name in names & feeding if not feeders[name].isdisjoint(names)}
        if kept == names:
            return names
        names = kept


def _terms(definition: Definition) -> dict[str, list[Expr]]:
    terms: dict[str, list[Expr]] = {name: [] for name in definition.compartments}
    for transfer in definition.transfers:
        if transfer.source is not None:
            terms[transfer.source.name].append(negate(transfer.amount))
        if transfer.target is not None:
            terms[transfer.target.name].append(transfer.amount)
    for equation in definition.equations:
        value = equation.value
        terms[equation.target.name] += value.terms if isinstance(value, Add) else (value,)
    return terms


def _is_loss(term: Expr) -> bool:
    if isinstance(term, Binary) and term.operator in ("*", "/"):
        return _is_loss(term.left) != _is_loss(term.right)
    return isinstance(term, Negate) and not _is_loss(term.operand)


class _Vanishing:
    """For the rate of `own`. What is subtracted must vanish with `own` alone: a difference of other
    compartments can be mere rounding, which no step could follow to relative accuracy."""

    def __init__(self, definition: Definition, own: str) -> None:
        self.formulas, self.own = definition.intermediates, (own,)
        self._known: dict[tuple[str, bool], bool] = {}

    def holds(self, expr: Expr, names: Collection[str]) -> bool:
        match expr:
            case Ref(name) if name in self.formulas:
                key = (name, names is self.own)
                if key not in self._known:
                    self._known[key] = self.holds(self.formulas[name].value, names)
                return self._known[key]
            case Ref(name):
                return name in names
            case Negate(operand):
                return self.holds(operand, self.own)
            case Binary("*") | Call("min"):
                return any(self.holds(part, names) for part in children(expr))
            case Binary("/", left):
                return self.holds(left, names)
            case Binary("^", base, exponent):
                return (literal_value(exponent) or 0) >= 0 and self.holds(base, names)
            case Choice(_, then, otherwise):
                return self.holds(then, names) and self.holds(otherwise, names)
            case Steps(_, values):
                return all(self.holds(value, names) for value in values)
            case Add() | Sum() | Call("max" | "abs" | "sqrt" | "tanh"):
                return all(self.holds(part, names) for part in children(expr))
        return is_zero(expr)
