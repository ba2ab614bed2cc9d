"""Each compartment's derivative, and the part of it that is new infection."""

from collections.abc import Callable

from compartml.language.algebra import ZERO, add, divide, fold, is_zero, multiply, negate, rewrite, subtract
from compartml.language.definition import Definition
from compartml.language.expansion import expand
from compartml.language.expression import Add, Binary, Choice, Expr, Negate, Ref, Sum, names_in


def derivatives(definition: Definition) -> dict[str, Expr]:
    """The right-hand side of each state of `expand(definition)`: inflows first, then outflows."""
    model = expand(definition)

    def build() -> dict[str, Expr]:
        terms: dict[str, list[Expr]] = {name: [] for name in model.compartments}
        for transfer in model.transfers:
            if transfer.target is not None:
                terms[transfer.target.name].append(transfer.amount)
        for transfer in model.transfers:
            if transfer.source is not None:
                terms[transfer.source.name].append(negate(transfer.amount))
        written = {equation.target.name: equation.value for equation in model.equations}
        return {name: written.get(name) or add(terms[name]) for name in model.compartments}

    return model.memo("derivatives", build)


def new_infections(definition: Definition) -> dict[str, Expr]:
    """What enters each infected state of `expand(definition)` through a force."""
    model = expand(definition)

    def build() -> dict[str, Expr]:
        forces = ForceTerms(model)
        terms: dict[str, list[Expr]] = {name: [] for name in model.infected}
        for transfer in model.transfers:
            if transfer.target is not None and transfer.target.name in terms:
                terms[transfer.target.name].append(forces.of_flow(transfer.amount))
        for equation in model.equations:
            if equation.target.name in terms:
                terms[equation.target.name].append(forces.of_equation(equation.value))
        return {name: add(parts) for name, parts in terms.items()}

    return model.memo("new infections", build)


class ForceTerms:
    """Finds the terms of an expression that carry a force, also by way of lets."""

    def __init__(self, definition: Definition) -> None:
        self._forces = frozenset(definition.forces)
        self._carriers: dict[str, Expr] = {}
        for name, formula in definition.intermediates.items():
            if name not in self._forces and self.has_force(formula.value):
                self._carriers[name] = self._inlined(formula.value)

    def has_force(self, expr: Expr) -> bool:
        return any(name in self._forces or name in self._carriers for name in names_in(expr))

    def _inlined(self, expr: Expr) -> Expr:
        return rewrite(expr, lambda node: self._carriers.get(node.name) if isinstance(node, Ref) else None)

    def without_forces(self, expr: Expr) -> Expr:
        def switched_off(node: Expr) -> Expr | None:
            return ZERO if isinstance(node, Ref) and node.name in self._forces else None

        return fold(rewrite(self._inlined(expr), switched_off))

    def _vanishes(self, expr: Expr) -> bool:
        return self.has_force(expr) and is_zero(self.without_forces(expr))

    def of_flow(self, amount: Expr) -> Expr:
        """The part of a flow that is gone when every force is zero."""
        if not self.has_force(amount):
            return ZERO
        if self._vanishes(amount):
            return amount
        carrying = [term for term in self.terms(amount) if self.has_force(term)]
        if all(map(self._vanishes, carrying)):
            return add(carrying)
        return subtract(amount, self.without_forces(amount))

    def of_equation(self, derivative: Expr) -> Expr:
        """The positive terms with a force."""
        return add(t for t in self.terms(derivative) if not isinstance(t, Negate) and self._vanishes(t))

    def terms(self, expr: Expr) -> list[Expr]:
        """Terms that add up to `expr`, each with its sign outermost. Only sums with a force are opened."""
        return self._split(self._inlined(expr))

    def _split(self, expr: Expr) -> list[Expr]:
        match expr:
            case Add(parts):
                return [term for part in parts for term in self._split(part)]
            case Negate(operand):
                return [negate(term) for term in self._split(operand)]
            case Binary("*", left, right) if self.has_force(left):
                return [multiply(term, _signed(right)) for term in self._split_factor(left)]
            case Binary("*", left, right) if self.has_force(right):
                return [multiply(_signed(left), term) for term in self._split_factor(right)]
            case Binary("/", left, right) if self.has_force(left):
                return [divide(term, right) for term in self._split_factor(left)]
            case Sum(domain, body):
                return [_inside(term, lambda size: Sum(domain, size)) for term in self._split(body)]
            case Choice(condition, then, otherwise) if self.has_force(then) or self.has_force(otherwise):
                first = [_inside(t, lambda size: Choice(condition, size, ZERO)) for t in self._split(then)]
                second = [
                    _inside(t, lambda size: Choice(condition, ZERO, size)) for t in self._split(otherwise)
                ]
                return first + second
        return [_signed(expr)]

    def _split_factor(self, factor: Expr) -> list[Expr]:
        """As `_split`, but `1 - exp(-force)` stays whole: only the whole vanishes with the force."""
        terms = self._split(factor)
        return terms if all(self._vanishes(term) for term in terms if self.has_force(term)) else [factor]


def _signed(expr: Expr) -> Expr:
    """A product with the signs of its factors brought to the front."""
    match expr:
        case Binary("*", left, right):
            return multiply(_signed(left), _signed(right))
        case Binary("/", left, right):
            return divide(_signed(left), right)
    return expr


def _inside(term: Expr, wrap: Callable[[Expr], Expr]) -> Expr:
    return Negate(wrap(term.operand)) if isinstance(term, Negate) else wrap(term)
