"""A total's equation and bound by exact algebra. Call this within a budget.

The total N obeys N' <= g(N), where g drops the losses that are not per head and takes the slowest of those
that are. Past a root of g beyond which g is not positive, N cannot grow.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import sympy

from compartml.analysis.wellposedness.exact import Prover
from compartml.analysis.wellposedness.findings import Total
from compartml.analysis.wellposedness.groups import groups, unnamed
from compartml.analysis.wellposedness.structure import structure_of
from compartml.language.algebra import add, multiply, negate
from compartml.language.definition import Definition
from compartml.language.derivatives import derivatives
from compartml.language.expression import Expr, walk
from compartml.support.errors import AnalysisError
from compartml.symbolic import rational
from compartml.symbolic.conversion import TIME, exact
from compartml.symbolic.printing import to_expression
from compartml.symbolic.signs import NON_NEGATIVE, POSITIVE
from compartml.symbolic.solving import solve_near
from compartml.symbolic.tidying import value_at

Ceilings = Mapping[sympy.Symbol, sympy.Expr]
_SLOWEST_GROWTH = sympy.Rational(1, 10**12)


def by_algebra(definition: Definition) -> list[Total]:
    """A total that another feeds, as hosts feed a reservoir, is bounded once that one is."""
    totals = groups(definition, with_algebra=True)
    sums = [_Sum(definition, total) for total in totals]
    totals = [replace(total, equation=each.equation()) for total, each in zip(totals, sums, strict=True)]
    ceilings: dict[sympy.Symbol, sympy.Expr] = {}
    while True:
        known = len(ceilings)
        for position, each in enumerate(sums):
            if totals[position].trend == "unknown":
                totals[position], ceiling = each.bounded(totals[position], ceilings)
                ceilings |= dict.fromkeys(each.members, ceiling) if ceiling is not None else {}
        if len(ceilings) == known:
            break
    if len(totals) > 1 and any(total.trend == "unknown" for total in totals):
        everyone = unnamed(definition, totals, list(definition.compartments))
        whole = _Sum(definition, everyone)
        everyone, _ = whole.bounded(replace(everyone, equation=whole.equation()), {})
        if everyone.status == "proved":
            return [*totals, everyone]
    return [t if t.trend != "unknown" else each.growing(t) for t, each in zip(totals, sums, strict=True)]


class _Sum:
    def __init__(self, definition: Definition, total: Total) -> None:
        self._definition = definition
        self._provers = [Prover(definition, at_values=False), Prover(definition, at_values=True)]
        self._model = model = self._provers[0].model
        self._names = [element for name in total.members for element in definition.element_names(name)]
        self.members = [model.states[name] for name in self._names]
        self.size = sympy.Symbol(total.name) if len(self.members) > 1 else self.members[0]
        self._states = {*model.states.values(), self.size}
        self._rate = self._in_total(sympy.Add(*(model.equations[name] for name in self._names)))

    def _in_total(self, rate: sympy.Expr) -> sympy.Expr:
        """With the sum of the members, wherever it is inside a function or below a line, as one symbol."""

        def gathered(part: sympy.Expr) -> sympy.Expr:
            shares = {part.coeff(member) for member in self.members}
            share = shares.pop()
            if shares or share == 0 or share.has(*self.members) or len(self.members) == 1:
                return part
            rest = sympy.expand_mul(part - share * sympy.Add(*self.members))
            return part if rest.has(*self.members) else rest + share * self.size

        return rate.replace(lambda node: node.is_Add, gathered)

    def _terms(self) -> tuple[list[sympy.Expr], dict[sympy.Expr, sympy.Expr]]:
        """Each member's growth per head, as a function of the total; and the coefficients of other terms."""
        shares = dict.fromkeys(self.members, sympy.S.Zero)
        others: dict[sympy.Expr, sympy.Expr] = {}
        for coefficient, shape in _products(self._rate, self._states):
            factor, member = shape.as_independent(*self._states - {self.size}, as_Add=False)
            if member in shares:
                shares[member] += coefficient * factor
            else:
                others[shape] = others.get(shape, sympy.S.Zero) + coefficient
        return list(shares.values()), {s: size for s, size in others.items() if not rational.is_zero(size)}

    def equation(self) -> Expr:
        """In the author's names, unless the terms cancel only without them."""
        flat = self._model.flat
        rates = [derivatives(self._definition)[name] for name in self._names]
        named = sympy.Add(*(self._model.convert(rate, keep=flat.intermediates) for rate in rates))
        forms = (self._collected(named), self._collected(self._rate))
        return min(forms, key=lambda form: len(list(walk(form))))

    def _collected(self, rate: sympy.Expr) -> Expr:
        """What all members share is taken together, and gains come before losses."""
        pairs = _products(rate, self._states, fully=True)
        terms = set(sympy.Add.make_args(sympy.Add(*(size * shape for size, shape in pairs))))
        shares = {term / self.members[0] for term in terms if term.has(self.members[0])}
        common = [share for share in shares if all(share * member in terms for member in self.members)]
        terms -= {share * member for share in common for member in self.members}
        sizes: dict[tuple[bool, sympy.Expr], sympy.Expr] = {}
        for term in (*terms, *(share * self.size for share in common)):
            size, shape = term.as_independent(*self._states, as_Add=False)
            key = (bool(size.as_coeff_Mul()[0] < 0), shape)
            sizes[key] = sizes.get(key, sympy.S.Zero) + (-size if key[0] else size)
        written = []
        for is_loss, shape in sorted(sizes, key=lambda key: (key[0], key[1] != self.size, str(key[1]))):
            term = multiply(to_expression(sympy.factor_terms(sizes[is_loss, shape])), to_expression(shape))
            written.append(negate(term) if is_loss else term)
        return add(written)

    def bounded(self, total: Total, ceilings: Ceilings) -> tuple[Total, sympy.Expr | None]:
        """The total with its trend, and what it cannot exceed if it starts inside the region."""
        rate = self._rate.xreplace({self.size: sympy.Add(*self.members)})
        start = sympy.Add(*(self._model.initial[name] for name in self._names))
        for prover in self._provers:
            with suppress(AnalysisError):
                found = prover.sign(rate)
                if found in (0, -1):
                    trend = "decreasing" if found else "constant"
                    return replace(total, trend=trend, at_values=prover.at_values), start  # type: ignore[arg-type]
                if (bound := self._bound(prover, ceilings)) is not None:
                    limit = value_at(bound.xreplace(self._model.values), {})
                    valued = bound.free_symbols <= self._model.values.keys()
                    is_formula = bool(bound.free_symbols) or not prover.at_values
                    return replace(
                        total,
                        trend="bounded",
                        bound=to_expression(self._model.tidy(bound)) if is_formula else None,
                        limit=max(limit, 0.0) if valued else None,
                        at_values=prover.at_values,
                    ), sympy.Max(bound, 0) if limit < 0 else bound
        return total, None

    def _bound(self, prover: Prover, ceilings: Ceilings) -> sympy.Expr | None:
        shares, terms = self._terms()
        parts = [self._above(size, shape, prover, ceilings) for shape, size in terms.items()]
        slowest = self._at_most(_largest(shares, prover), prover)
        if slowest is None or None in parts:
            return None
        growth = sympy.Add(*parts, slowest * self.size)
        root = self._root(growth, prover)
        if root is None:
            return None
        positive, more = {self.size: POSITIVE}, sympy.Dummy()
        if prover.sign(growth / (self.size - root), positive) == -1:
            return root
        falls = prover.sign(sympy.diff(growth / self.size, self.size), positive) == -1
        beyond = prover.sign(growth.xreplace({self.size: root + more}), {more: NON_NEGATIVE}) == -1
        return root if prover.sign(root) == 1 and (falls or beyond) else None

    def _above(
        self, size: sympy.Expr, shape: sympy.Expr, prover: Prover, ceilings: Ceilings
    ) -> sympy.Expr | None:
        """A function of the total alone that is at least `size * shape`."""
        others = shape.free_symbols & self._states - {self.size}
        if others and prover.sign(size * shape, {self.size: POSITIVE}) == -1:
            return sympy.S.Zero
        if others:
            tops = {**ceilings, **dict.fromkeys(self.members, self.size)}
            rising = all(prover.sign(shape.diff(x), {self.size: POSITIVE}) == 1 for x in others)
            if not (rising and others <= tops.keys() and prover.non_negative(size)):
                return None
            shape = shape.xreplace(tops)
        if shape.has(TIME) or (self._varies(size) and not prover.non_negative(shape)):
            return None
        most = self._at_most(size, prover)
        return None if most is None else most * shape

    def _varies(self, size: sympy.Expr) -> bool:
        changing = self._model.flat.assigned_parameters
        return size.has(TIME) or any(symbol.name in changing for symbol in size.free_symbols)

    def _at_most(self, size: sympy.Expr, prover: Prover) -> sympy.Expr | None:
        """A constant above a coefficient that changes during a run."""
        if not self._varies(size):
            return size
        steady = sympy.Add(*(part for part in sympy.Add.make_args(size.expand()) if not self._varies(part)))
        if prover.non_negative(steady - size):
            return steady
        if not prover.at_values:
            return None
        most = structure_of(self._model.flat).at_values.of(to_expression(size)).high
        return exact(most) if math.isfinite(most) else None

    def _root(self, growth: sympy.Expr, prover: Prover) -> sympy.Expr | None:
        """Where growth last turns negative, at the model's values."""
        parts = [part for part, power in rational.factors(growth)[1] if power > 0 and part != self.size]
        parts = [part for part in parts if part.has(self.size)]
        line = rational.coefficients(parts[0], self.size) if len(parts) == 1 else []
        if len(line) == 2 and not any(part.has(self.size) for part in line):
            return rational.cancel(-line[1] / line[0])
        typical = self._model.typical
        sizes = np.logspace(-6, 12, 55)
        rising = [k for k, n in enumerate(sizes) if not value_at(growth, {**typical, self.size: n}) < 0]
        if not rising or rising[-1] == len(sizes) - 1:
            return None
        low, high = sizes[rising[-1]], sizes[rising[-1] + 1]
        for _ in range(50):
            middle = (low + high) / 2
            low, high = (
                (low, middle) if value_at(growth, {**typical, self.size: middle}) < 0 else (middle, high)
            )
        with suppress(AnalysisError):
            return solve_near([growth], [self.size], {**typical, self.size: high}).values[self.size]
        return exact(high * (1 + 1e-9)) if prover.at_values else None

    def growing(self, total: Total) -> Total:
        """Refuted if the total rises at a steady pace throughout a face that solutions never leave."""
        prover, model = self._provers[1], self._model
        for emptied in (model.flat.infected, ()):
            face = {model.states[name]: sympy.S.Zero for name in emptied}
            members = [member for member in self.members if member not in face]
            with suppress(TypeError, ValueError):  # a condition is undefined on the face
                stays = all(prover.sign(model.equations[name].xreplace(face)) == 0 for name in emptied)
                rate = self._rate.xreplace({self.size: sympy.Add(*self.members)}).xreplace(face)
                paces = (_SLOWEST_GROWTH, _SLOWEST_GROWTH * sympy.Add(*members))
                if members and stays and any(prover.non_negative(rate - pace) for pace in paces):
                    return replace(total, trend="unbounded", at_values=True, point={members[0].name: 1.0})
        return total


def _products(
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
                yield from _products(term / opened * part, moving, fully)


def _largest(shares: Sequence[sympy.Expr], prover: Prover) -> sympy.Expr:
    kept: list[sympy.Expr] = []
    for share in dict.fromkeys(shares):
        if not any(prover.non_negative(other - share) for other in kept):
            kept = [*(other for other in kept if not prover.non_negative(share - other)), share]
    return kept[0] if len(kept) == 1 else -sympy.Min(*(-share for share in kept))
