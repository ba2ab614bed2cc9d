"""Putting the arguments of a `use` line into a mechanism's statements."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

from compartml.language.algebra import fold
from compartml.language.composing.draft import VALUES, Draft
from compartml.language.composing.queries import flow_part, per_head_if_possible, reweighed
from compartml.language.declarations import Assignment, Event, Flow, Formula, Parameter, Statement
from compartml.language.diagnostics import fault
from compartml.language.expression import Binder, Call, Domain, Expr, Pair, Pi, Ref
from compartml.language.reading import syntax
from compartml.language.sizes import require_modest
from compartml.language.source import Span
from compartml.support.suggest import suggestion

_NAME_FIELDS = ("name", "population", "strain", "variable", "dimension")
_DECLARING = (syntax.Group, syntax.Member, syntax.NumberedDimension, Parameter, Formula, Flow, Event)


def bind_arguments(draft: Draft, mechanism: syntax.Mechanism, use: syntax.Use) -> dict[str, Expr]:
    """What each of the mechanism's words stands for: its arguments, and its own names once renamed."""
    given = _given_arguments(mechanism, use)
    bindings: dict[str, Expr] = {"pi": Pi()}  # whatever the model itself calls pi
    if use.suffix:
        bindings |= {name: Ref(f"{name}_{use.suffix}") for name in _declared_names(mechanism.body)}
    taken = {*draft.names(VALUES), *(b.variable for b in _parts(tuple(draft.named.values()), Binder))}
    for binder in _parts(mechanism.body, Binder):
        spellings = (f"{binder.variable}{count or ''}" for count in itertools.count())
        if binder.variable:
            bindings[binder.variable] = Ref(next(name for name in spellings if name not in taken))
    for name, default in mechanism.arguments:
        if name in given:
            bindings[name] = given[name]
        elif default is not None:
            bindings[name] = Substitution(draft, bindings, use.span).expression(default)
        else:
            raise _misuse(mechanism, use.span, f"`{name}` is missing")
    return bindings


def _given_arguments(mechanism: syntax.Mechanism, use: syntax.Use) -> dict[str, Expr]:
    names = [name for name, _ in mechanism.arguments]
    given: dict[str, Expr] = {}
    for position, argument in enumerate(use.arguments):
        if isinstance(argument, Pair):
            name, value = getattr(argument.key, "name", argument.key.span.text), argument.value
        elif position < len(names):
            name, value = names[position], argument
        else:
            raise _misuse(mechanism, argument.span, "there are too many arguments")
        if name not in names:
            raise _misuse(mechanism, argument.span, f"it has no `{name}`", suggestion(name, names))
        if name in given:
            raise _misuse(mechanism, argument.span, f"`{name}` is given twice")
        given[name] = value
    return given


def _misuse(mechanism: syntax.Mechanism, span: Span, problem: str, advice: str = "") -> Exception:
    form = f"The form is: use {mechanism.name}({signature(mechanism)})"
    return fault("arguments", span, f"{advice} {form}".strip(), name=mechanism.name, problem=problem)


def signature(mechanism: syntax.Mechanism) -> str:
    return ", ".join(f"{name} = {value.span.text}" if value else name for name, value in mechanism.arguments)


def _declared_names(body: tuple[Statement, ...]) -> Iterator[str]:
    for statement in body:
        if isinstance(statement, syntax.Loop):
            yield from _declared_names(statement.body)
        elif isinstance(statement, _DECLARING) and statement.name:
            yield statement.name


def _parts(whole: Any, kind: type) -> Iterator[Any]:
    """Every record of `kind` anywhere inside a record or a tuple of them."""
    if isinstance(whole, kind):
        yield whole
    elif isinstance(whole, tuple):
        for item in whole:
            yield from _parts(item, kind)
    elif is_dataclass(whole) and not isinstance(whole, Span):
        for part in fields(whole):
            yield from _parts(getattr(whole, part.name), kind)


@dataclass
class Substitution:
    """Rewrites statements under `bindings`, and marks each place as reached `via` the `use` line."""

    draft: Draft
    bindings: Mapping[str, Expr]
    via: Span | None
    _flow_in_hand: Flow | None = None

    def binding(self, name: str, value: Expr) -> "Substitution":
        return Substitution(self.draft, {**self.bindings, name: value}, self.via)

    def expression(self, expr: Expr) -> Expr:
        rewritten = self._rewritten(expr)
        require_modest(rewritten, self._via(expr.span))
        return rewritten

    def statement(self, statement: Statement) -> Statement:
        if isinstance(statement, syntax.Replace):
            return replace(
                statement, statement=self.statement(statement.statement), span=self._via(statement.span)
            )
        if isinstance(statement, syntax.Use):
            return replace(
                statement,
                arguments=tuple(map(self._argument, statement.arguments)),
                span=self._via(statement.span),
            )
        self._flow_in_hand = None
        rewritten = self._rewritten(statement)
        for expr in _parts(rewritten, Expr):
            require_modest(expr, rewritten.span)
        return rewritten if self._flow_in_hand is None else _alongside(self._flow_in_hand, rewritten)

    def _argument(self, argument: Expr) -> Expr:
        if isinstance(argument, Pair):
            return replace(argument, value=self.expression(argument.value))
        return self.expression(argument)

    def _via(self, span: Span) -> Span:
        return replace(span, via=self.via) if self.via else span

    def _rewritten(self, thing: Any) -> Any:
        if isinstance(thing, tuple):
            return tuple(map(self._rewritten, thing))
        if isinstance(thing, Span):
            return self._via(thing)
        if not is_dataclass(thing):
            return thing
        if isinstance(thing, Ref):
            return self._reference(thing)
        changes = {}
        for part in fields(thing):
            value = getattr(thing, part.name)
            is_name = part.name in _NAME_FIELDS and isinstance(value, str)
            changes[part.name] = self._name(value) if is_name else self._rewritten(value)
        changed: Any = replace(thing, **changes)  # type: ignore[type-var]
        self._require_names(changed)
        is_reweigh = isinstance(changed, Call) and changed.function == "reweigh"
        return reweighed(self.draft, changed) if is_reweigh else changed

    def _require_names(self, statement: Any) -> None:
        places = [getattr(statement, field, None) for field in ("source", "target", "like")]
        if isinstance(statement, Statement):
            places += [*getattr(statement, "compartments", ()), *getattr(statement, "dimensions", ())]
        for place in places:
            if place is not None and not isinstance(place, Ref):
                raise _not_a_name(place)

    def _name(self, word: str) -> str:
        bound = self._reference(Ref(word))
        if not isinstance(bound, Ref):
            raise _not_a_name(bound)
        return bound.name

    def _reference(self, ref: Ref) -> Expr:
        word, _, part = ref.name.partition(".")
        indices = self._rewritten(ref.indices)
        bound = self.bindings.get(word)
        if bound is None:
            return Ref(ref.name, indices, span=self._via(ref.span))
        if part:
            self._flow_in_hand, bound = flow_part(self.draft, bound, part, self._via(ref.span))
        if not bound.span.source.text:
            bound = replace(bound, span=self._via(ref.span))
        if not indices:
            return bound
        if not isinstance(bound, Ref):
            raise _not_a_name(bound)
        return replace(bound, indices=bound.indices + indices)


def _alongside(flow: Flow, statement: Any) -> Any:
    """A statement that uses a part of a flow runs over the same strata as that flow."""
    if isinstance(statement, syntax.Initial):
        return replace(statement, assignment=_alongside(flow, statement.assignment))
    if not isinstance(statement, Flow | Assignment):
        return statement
    borrowed, own = flow.domain, statement.domain
    domain = Domain(borrowed.binders + own.binders, own.condition or borrowed.condition)
    if isinstance(statement, Assignment):
        return replace(statement, domain=domain)
    rate = replace(fold(statement.rate), span=statement.rate.span)
    return per_head_if_possible(replace(statement, domain=domain, rate=rate))


def _not_a_name(expr: Expr) -> Exception:
    return fault("unexpected", expr.span, found=f"`{expr.span.text[:40]}`", expected="a name")
