"""Resolving the names in an expression. A fault is recorded, and its place is taken by INVALID."""

from dataclasses import dataclass, field, replace

from compartml.language.algebra import ONE, ZERO
from compartml.language.definition import Definition, fresh_domain, grand_total
from compartml.language.diagnostics import Findings, ModelError, fault
from compartml.language.expression import (
    COMPARISONS,
    CONNECTIVES,
    Array,
    Binary,
    Binder,
    Call,
    Choice,
    Counter,
    Domain,
    Expr,
    Label,
    Not,
    Number,
    Pair,
    Pi,
    Ref,
    Subject,
    Sum,
    Text,
    Time,
    children,
    is_condition,
    map_children,
)
from compartml.language.functions import flow_amount, resolve_call, resolve_subject, resolve_table
from compartml.language.scope import Scope, declared_names, kind_of
from compartml.language.sizes import constant_part
from compartml.language.source import Span
from compartml.language.strata import is_structural
from compartml.language.subjects import SUBJECTS
from compartml.support.suggest import closest, suggestion

INVALID = Number("nan")
_WHERE_INSTEAD = {
    "let": "Declare it as a `parameter` if it depends on parameters alone, or this as a `let`.",
    "compartment": "What follows the state is a `let`.",
    "population": "What follows the state is a `let`.",
    "output": "Declare it with `let` to use it in the model.",
    "flow": "Name its rate with `let`, and use that in both places.",
}


@dataclass
class NameResolver:
    """`spoiled` names may have been declared by a faulty line, so they are not reported as unknown."""

    definition: Definition
    findings: Findings
    spoiled: set[str] = field(default_factory=set)
    used: set[str] = field(default_factory=set)

    def value(self, expr: Expr, scope: Scope) -> Expr:
        """A whole expression that is to be a number."""
        return self._sized(self.number(expr, scope))

    def test(self, expr: Expr, scope: Scope) -> Expr:
        """A whole expression that is to be true or false."""
        return self._sized(self._condition(expr, scope))

    def _sized(self, resolved: Expr) -> Expr:
        try:
            constant_part(resolved)
        except ModelError as error:
            return self._failed(error)
        return resolved

    def _failed(self, error: ModelError) -> Expr:
        self.findings.extend(error.diagnostics)
        return INVALID

    def values(self, expr: Expr, scope: Scope) -> Expr:
        """As `value`, but a list or a table with one entry for each of the scope's strata will do too."""
        try:
            if isinstance(expr, Call) and expr.function == "table":
                return resolve_table(self.definition, expr, scope.domain)
            if isinstance(expr, Array):
                items = self._flattened(expr, self.definition.shape(scope.domain.dimensions), scope)
                plain = Scope(scope.place, scope.admits)
                return Array(tuple(self.value(item, plain) for item in items), span=expr.span)
        except ModelError as error:
            return self._failed(error)
        return self.value(expr, scope)

    def _flattened(self, expr: Expr, shape: tuple[int, ...], scope: Scope) -> list[Expr]:
        if not shape and not isinstance(expr, Array):
            return [expr]
        if not isinstance(expr, Array) or not shape or len(expr.items) != shape[0] or scope.domain.condition:
            found = f"a list of {len(expr.items)}" if isinstance(expr, Array) else "one value"
            wanted = f"a list of {shape[0]}" if shape and not scope.domain.condition else "one value"
            raise fault("wrong-shape", expr.span, found=found, wanted=wanted)
        return [item for row in expr.items for item in self._flattened(row, shape[1:], scope)]

    def number(self, expr: Expr, scope: Scope) -> Expr:
        try:
            resolved = self._resolved(expr, scope)
        except ModelError as error:
            return self._failed(error)
        return Choice(resolved, ONE, ZERO, span=expr.span) if is_condition(resolved) else resolved

    def _condition(self, expr: Expr, scope: Scope) -> Expr:
        match self.number(expr, scope):
            case Choice(condition) if is_condition(expr):
                return condition
            case other:
                return Binary("!=", other, ZERO, span=expr.span)

    def _resolved(self, expr: Expr, scope: Scope) -> Expr:
        match expr:
            case Ref():
                return self._reference(expr, scope)
            case Call():
                return resolve_call(self, expr, scope)
            case Subject(kind, arguments):
                return resolve_subject(self, kind, arguments, expr.span, scope)
            case Sum(domain, body):
                inner = self.domain(domain, scope)
                return Sum(
                    inner, self.number(body, scope.inside(inner).without("running total")), span=expr.span
                )
            case Choice(condition, then, otherwise):
                parts = (
                    self._condition(condition, scope),
                    self.number(then, scope),
                    self.number(otherwise, scope),
                )
                return Choice(*parts, span=expr.span)
            case Binary(sign) if sign in COMPARISONS and (compared := self._of_strata(expr, scope)):
                return compared
            case Not() | Binary() if isinstance(expr, Not) or expr.operator in CONNECTIVES:
                return map_children(expr, lambda child: self._condition(child, scope))
            case Array() | Text() | Pair():
                found = "a list" if isinstance(expr, Array) else f"`{expr.span.text[:40]}`"
                raise fault("unexpected", expr.span, found=found, expected="a single value")
        return map_children(expr, lambda child: self.number(child, scope))

    def _of_strata(self, comparison: Binary, scope: Scope) -> Expr | None:
        """`a == child`, where `a` runs over named strata."""
        sides = (comparison.left, comparison.right)
        dimensions = [
            scope.counters[s.name] for s in sides if isinstance(s, Ref) and s.name in scope.counters
        ]
        named = [name for name in dimensions if not self.definition.dimensions[name].is_numeric]
        if not named:
            return None
        return map_children(comparison, lambda side: self._index(side, named[0], scope))

    def _reference(self, ref: Ref, scope: Scope) -> Expr:
        kind = kind_of(self.definition, ref.name)
        if ref.name in scope.counters and not ref.indices:
            is_numeric = self.definition.dimensions[scope.counters[ref.name]].is_numeric
            if is_numeric and kind is None:
                return Counter(ref.name, span=ref.span)
            if is_numeric or kind is None:
                problem = (
                    f"is also a {kind}; give the binder another name"
                    if kind
                    else "is a stratum, not a number"
                )
                raise fault("bad-index", ref.span, problem=f"`{ref.name}` {problem}")
        if kind is None:
            return self._undeclared(ref, scope)
        self.used.add(ref.name)
        self.require(kind, ref.name, ref.span, scope)
        dimensions = self.definition.dimensions_of(ref.name)
        if dimensions and not ref.indices:
            return self._unindexed(ref, kind, dimensions, scope)
        return replace(ref, indices=self.indices(ref, dimensions, scope))

    def require(self, kind: str, name: str, span: Span, scope: Scope) -> None:
        if kind not in scope.admits:
            article = "" if kind == "time" else "an " if kind == "output" else "a "
            raise fault(
                "not-here",
                span,
                _WHERE_INSTEAD.get(kind, ""),
                name=name,
                kind=article + kind,
                place=scope.place,
            )

    def _undeclared(self, ref: Ref, scope: Scope) -> Expr:
        if ref == Ref("t"):
            self.require("time", "t", ref.span, scope)
            return Time(span=ref.span)
        if ref == Ref("pi"):
            return Pi(span=ref.span)
        if (amount := flow_amount(self, ref, scope)) is not None:
            self.require("flow", ref.name, ref.span, scope)
            return amount
        if ref.name in SUBJECTS and "result of analysis" in scope.admits:
            return resolve_subject(self, ref.name, ref.indices, ref.span, scope)
        known = [*declared_names(self.definition), *scope.counters]
        known += [*SUBJECTS] if "result of analysis" in scope.admits else []
        known += [flow.name for flow in self.definition.flows if flow.name and "flow" in scope.admits]
        raise self.unknown("name", ref.name, ref.span, known)

    def unknown(self, kind: str, name: str, span: Span, known: list[str]) -> ModelError:
        if name in self.spoiled:
            return ModelError([])
        if kind != "name":
            return fault("unknown-name", span, suggestion(name, known), kind=kind, name=name)
        meant = closest(name, known)
        self.used.add(meant or "")
        advice = f"Did you mean `{meant}`?" if meant else f"Declare it, for example: parameter {name} = 0.1"
        return fault("unknown-name", span, advice, kind=kind, name=name)

    def _unindexed(self, ref: Ref, kind: str, dimensions: tuple[str, ...], scope: Scope) -> Expr:
        if scope.own is not None and scope.own.name == ref.name:
            return replace(scope.own, span=ref.span)
        is_shared = not set(dimensions).isdisjoint(scope.counters.values())
        if kind == "population" or (kind == "compartment" and not is_shared):
            return Ref(grand_total(ref.name), span=ref.span)
        if kind != "compartment" and dimensions == scope.domain.dimensions:
            return replace(ref, indices=scope.domain.counters)
        found = [[v for v, over in scope.counters.items() if over == dimension] for dimension in dimensions]
        if kind != "compartment" and all(len(variables) == 1 for variables in found):
            return replace(ref, indices=tuple(Counter(variables[0]) for variables in found))
        advice = f"Say which stratum, or add them up: sum(k in {dimensions[0]}: {ref.name}[k])."
        raise fault(
            "bad-index",
            ref.span,
            advice,
            problem=f"`{ref.name}` has a value for each {' and '.join(dimensions)}",
        )

    def indices(self, ref: Ref, dimensions: tuple[str, ...], scope: Scope) -> tuple[Expr, ...]:
        if len(ref.indices) != len(dimensions):
            takes = f"is indexed by {', '.join(dimensions)}" if dimensions else "has no strata"
            raise fault("bad-index", ref.span, problem=f"`{ref.name}` {takes}")
        resolved = tuple(self._index(*place, scope) for place in zip(ref.indices, dimensions, strict=True))
        if any(map(is_condition, resolved)):
            raise fault("bad-index", ref.span, problem="an index cannot be a condition")
        return resolved

    def _index(self, expr: Expr, dimension: str, scope: Scope) -> Expr:
        resolved = self._structural(expr, dimension, scope)
        if isinstance(resolved, Counter) and scope.counters[resolved.name] != dimension:
            pair = (self.definition.dimensions[name] for name in (dimension, scope.counters[resolved.name]))
            if not all(each.is_numeric for each in pair):
                problem = f"`{resolved.name}` runs over {scope.counters[resolved.name]}, not {dimension}"
                raise fault("bad-index", expr.span, problem=problem)
        strata = self.definition.dimensions[dimension]
        if isinstance(resolved, Number) and not strata.is_numeric:
            advice = suggestion(resolved.text, strata.labels)
            raise fault("bad-index", expr.span, advice, problem=f"the strata of {dimension} have names")
        return resolved

    def _structural(self, expr: Expr, dimension: str | None, scope: Scope) -> Expr:
        """An index or a filter: counters, labels of `dimension` and whole numbers."""
        if isinstance(expr, Ref) and not expr.indices:
            return self._stratum(expr, dimension, scope)
        if (
            isinstance(expr, Binary)
            and expr.operator in COMPARISONS
            and (found := self._of_strata(expr, scope))
        ):
            return found
        resolved = map_children(expr, lambda child: self._structural(child, dimension, scope))
        takes_two = isinstance(expr, Call) and expr.function != "abs"
        is_miscounted = isinstance(expr, Call) and len(expr.arguments) != 1 + takes_two
        is_logic = isinstance(expr, Not) or (isinstance(expr, Binary) and expr.operator in CONNECTIVES)
        is_mixed = any(is_condition(child) != is_logic for child in children(resolved))
        if not is_structural(resolved) or is_miscounted or is_mixed:
            problem = f"`{expr.span.text[:40]}` is not made of binders, strata and whole numbers"
            raise fault("bad-index", expr.span, problem=problem)
        return resolved

    def _stratum(self, ref: Ref, dimension: str | None, scope: Scope) -> Expr:
        if ref.name in scope.counters:
            return Counter(ref.name, span=ref.span)
        strata = self.definition.dimensions.get(dimension or "")
        labels = () if strata is None or strata.is_numeric else strata.labels
        if ref.name in labels:
            return Label(ref.name, labels.index(ref.name), span=ref.span)
        if ref.name in self.definition.dimensions:
            advice = f"To run over its strata, write `k in {ref.name}` once, and `k` as the index."
            raise fault("bad-index", ref.span, advice, problem=f"`{ref.name}` is a dimension, not a stratum")
        if kind := kind_of(self.definition, ref.name):
            raise fault(
                "bad-index", ref.span, problem=f"`{ref.name}` is a {kind}; strata cannot depend on values"
            )
        raise self.unknown("stratum or binder", ref.name, ref.span, [*labels, *scope.counters])

    def dimension(self, name: str, span: Span) -> str:
        if name not in self.definition.dimensions:
            raise self.unknown("dimension", name, span, list(self.definition.dimensions))
        return name

    def domain(self, domain: Domain, scope: Scope) -> Domain:
        """Binders checked, and named where only their dimension was written; the filter resolved."""
        binders: list[Binder] = []
        written = {binder.variable for binder in domain.binders}
        for binder in domain.binders:
            self.dimension(binder.dimension, binder.span)
            earlier = {*scope.counters, *(each.variable for each in binders)}
            if binder.variable in earlier:
                raise fault("bad-index", binder.span, problem=f"`{binder.variable}` is already a binder here")
            binders.append(
                binder
                if binder.variable
                else self.fresh_binder(binder.dimension, binder.span, earlier | written)
            )
        resolved = Domain(tuple(binders))
        if domain.condition is None:
            return resolved
        condition = self._structural(domain.condition, None, scope.inside(resolved))
        if not is_condition(condition) or not binders:
            raise fault("bad-index", domain.condition.span, problem="a filter must compare binders")
        return replace(resolved, condition=condition)

    def fresh_binder(self, dimension: str, span: Span, taken: set[str]) -> Binder:
        model = self.definition
        avoided = {*taken, *declared_names(model), *model.dimensions[dimension].labels[:1000]}
        return replace(fresh_domain((dimension,), avoided).binders[0], span=span)
