"""Reading flows out of printed equations, for the diagram alone. The flows always add up to the equations."""

from collections import Counter as Multiset
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce

from compartml.language.algebra import ONE, add, divide, multiply, negate, number
from compartml.language.definition import Definition
from compartml.language.expression import Add, Binary, Expr, Negate, Number, Ref, names_in

_MOST_TERMS = 64

Movement = tuple[Ref | None, Ref | None, Expr]  # source, target and amount


@dataclass(frozen=True)
class Term:
    coefficient: Fraction
    above: tuple[Expr, ...] = ()
    below: tuple[Expr, ...] = ()

    @property
    def key(self) -> tuple[frozenset, frozenset]:
        """The same whatever the order of the factors."""
        return frozenset(Multiset(self.above).items()), frozenset(Multiset(self.below).items())

    def scaled(self, factor: Fraction | int) -> "Term":
        return Term(self.coefficient * factor, self.above, self.below)

    def expression(self) -> Expr:
        top = reduce(multiply, self.above, number(float(self.coefficient)))
        return divide(top, reduce(multiply, self.below, number(1)))


def movements(definition: Definition) -> list[Movement]:
    """A gain in one equation is a flow from a compartment whose equation has the matching loss."""
    states = set(definition.compartments)
    terms = {e.target: _terms(e.value, states) for e in definition.equations}
    losses = {ref: [t.scaled(-1) for t in own if t.coefficient < 0] for ref, own in terms.items()}
    unexplained = dict(losses)
    found: list[Movement] = []
    for target, own in terms.items():
        population = definition.compartments[target.name].population
        others = {
            ref: lost
            for ref, lost in losses.items()
            if ref != target and definition.compartments[ref.name].population in (population, None)
        }
        for gain in (term for term in own if term.coefficient > 0):
            source = _source(gain, others, states)
            found.append((source, target, gain.expression()))
            if source is not None:
                unexplained[source] = _without(unexplained[source], gain)
    rests = ((ref, add(term.expression() for term in rest)) for ref, rest in unexplained.items() if rest)
    return found + [(ref, None, rest) for ref, rest in rests]


def _source(gain: Term, losses: dict[Ref, list[Term]], states: set[str]) -> Ref | None:
    """The compartment that loses this very term, or else a term of which this is a share."""
    exact = [ref for ref, lost in losses.items() if any(term.key == gain.key for term in lost)]
    shares = [ref for ref, lost in losses.items() if any(_is_share(gain, term, ref, states) for term in lost)]
    return next(iter(exact or shares), None)


def _is_share(gain: Term, loss: Term, source: Ref, states: set[str]) -> bool:
    extra = Multiset(gain.above) - Multiset(loss.above)
    return (
        loss.above != (source,)
        and Multiset(loss.above) <= Multiset(gain.above)
        and Multiset(loss.below) <= Multiset(gain.below)
        and bool(loss.above)
        and all(states.isdisjoint(names_in(factor)) for factor in extra)
    )


def _without(terms: list[Term], gain: Term) -> list[Term]:
    rest = _collected([*terms, gain.scaled(-1)])
    if all(term.coefficient > 0 for term in rest):
        return rest
    # Shares such as p and 1 - p cancel only when multiplied out.
    return _collected(part for term in rest for part in _terms(term.expression(), None))


def _collected(terms: Iterable[Term]) -> list[Term]:
    alike: dict[object, Term] = {}
    for term in terms:
        first = alike.setdefault(term.key, term.scaled(0))
        alike[term.key] = Term(first.coefficient + term.coefficient, first.above, first.below)
    return [term for term in alike.values() if term.coefficient]


def _terms(expr: Expr, states: set[str] | None) -> list[Term]:
    """Multiply out. Unless `states` is None, a difference of constants such as `1 - p` stays whole."""
    match expr:
        case Number():
            return [Term(expr.exact)]
        case Negate(operand):
            return [term.scaled(-1) for term in _terms(operand, states)]
        case Add(parts):
            return [term for part in parts for term in _terms(part, states)]
        case Binary("/", left, right):
            return [Term(t.coefficient, t.above, (*t.below, right)) for t in _factor(left, states)]
        case Binary("*", left, right):
            lefts, rights = _factor(left, states), _factor(right, states)
            if len(lefts) * len(rights) <= _MOST_TERMS:
                return [
                    Term(a.coefficient * b.coefficient, a.above + b.above, a.below + b.below)
                    for a in lefts
                    for b in rights
                ]
    return [Term(Fraction(1), (expr,))]


def _factor(expr: Expr, states: set[str] | None) -> list[Term]:
    is_difference = isinstance(expr, Add) and any(isinstance(term, Negate) for term in expr.terms)
    if states is not None and is_difference and states.isdisjoint(names_in(expr)):
        return [Term(Fraction(1), (expr,))]
    return _terms(expr, states)


def per_head(definition: Definition, amount: Expr, source: Ref) -> Expr:
    return _divided(definition, amount, source) or divide(amount, source)


def _divided(definition: Definition, amount: Expr, source: Ref) -> Expr | None:
    """`amount` with the factor `source` struck out, if it has one."""
    match amount:
        case Ref() if amount == source:
            return ONE
        case Ref(name, ()) if name in definition.formulas:
            return _divided(definition, definition.formulas[name].value, source)
        case Negate(operand) if rate := _divided(definition, operand, source):
            return negate(rate)
        case Add(terms):
            rates = [rate for term in terms if (rate := _divided(definition, term, source))]
            return add(rates) if len(rates) == len(terms) else None
        case Binary("*", left, right) if rate := _divided(definition, right, source):
            return multiply(left, rate)
        case Binary("*" | "/" as operator, left, right) if rate := _divided(definition, left, source):
            return multiply(rate, right) if operator == "*" else divide(rate, right)
    return None
