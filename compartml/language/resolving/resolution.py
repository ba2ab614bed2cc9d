"""From a draft to a definition: first what exists, then what each statement says."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from compartml.language import limits
from compartml.language.checking.units import time_unit
from compartml.language.composing.draft import VALUES, Draft
from compartml.language.declarations import (
    Compartment,
    Dimension,
    Event,
    Flow,
    Formula,
    Parameter,
    Population,
    Scenario,
)
from compartml.language.definition import Definition
from compartml.language.diagnostics import ModelError, fault
from compartml.language.expression import Call, Expr, Number, Ref, is_condition, names_in, walk
from compartml.language.ordering import CycleError, dependency_order
from compartml.language.reading import syntax
from compartml.language.reading.expression_builder import plain_name
from compartml.language.resolving.names import NameResolver
from compartml.language.resolving.statements import StatementResolver
from compartml.language.scope import CONSTANT, DYNAMIC
from compartml.language.source import Source, Span
from compartml.language.strata import is_structural, stratum_value

Item = TypeVar("Item")


def resolve(draft: Draft, source: Source, spoiled: set[str]) -> tuple[Definition, set[str]]:
    """The definition, and the names that something in it uses. Faults go to the draft's findings."""
    resolver = _Resolver(draft, source, spoiled)
    resolver.declare()
    resolver.define()
    return resolver.names.definition, resolver.names.used


class _Resolver:
    def __init__(self, draft: Draft, source: Source, spoiled: set[str]) -> None:
        self.draft = draft
        header = draft.header or syntax.Header(_name_from(source), "", span=Span(source, 0, 0))
        start = Definition(header.name, header.title, tuple(draft.citations), span=header.span)
        self.names = NameResolver(start, draft.findings, spoiled)
        self.inherited: dict[str, int] = {}
        self.statements = StatementResolver(self.names, self.inherited)

    def _update(self, **parts: Any) -> None:
        self.names.definition = replace(self.names.definition, **parts)

    def _each(self, items: Iterable[Any], resolve_one: Callable[[Any], Item]) -> list[Item]:
        """The items that resolve. One that does not is not then reported again as unknown."""
        resolved: list[Item] = []
        for item in items:
            count = len(resolved)
            with self.statements.recording():
                resolved.append(resolve_one(item))
            if len(resolved) == count:
                self.names.spoiled.add(getattr(item, "name", None) or "")
                if isinstance(item, Flow):
                    self.names.used |= names_in(item.rate)
        return resolved

    def _named(self, items: Iterable[Any], resolve_one: Callable[[Any], Any]) -> dict[str, Any]:
        return {item.name: item for item in self._each(items, resolve_one)}

    def _formulas(self, *kinds: str) -> list[Formula]:
        return [formula for formula in self.draft.all(Formula) if formula.kind in kinds]

    def declare(self) -> None:
        draft = self.draft
        dimensions = [
            each for each in draft.named.values() if isinstance(each, Dimension | syntax.NumberedDimension)
        ]
        self._update(dimensions=self._named(dimensions, _dimension))
        self._update(populations=self._named(draft.all(syntax.Group), self._population))
        self._declare_compartments()
        self._update(
            parameters=self._named(draft.all(Parameter), self._with_domain),
            formulas=self._named(self._formulas("let", "force"), self._with_domain),
            outputs=self._named(self._formulas("output"), self._with_domain),
            quantities=self._named(self._formulas("quantity"), self._with_domain),
        )
        self._declare_infected()

    def _dimensions(self, written: tuple[Ref, ...]) -> tuple[str, ...]:
        """A population's name stands for its dimensions, whatever they are."""
        model, dimensions = self.names.definition, tuple[str, ...]()
        for ref in written:
            if ref.name in model.populations and ref.name not in model.dimensions:
                dimensions += model.populations[ref.name].dimensions
            else:
                dimensions += (self.names.dimension(ref.name, ref.span),)
        return dimensions

    def _population(self, group: syntax.Group) -> Population:
        return Population(group.name, self._dimensions(group.dimensions), span=group.span)

    def _declare_compartments(self) -> None:
        members = {member.name: member for member in self.draft.all(syntax.Member)}
        members = members or self._implied_by_equations()
        try:
            order = dependency_order({name: [m.like.name] if m.like else [] for name, m in members.items()})
        except CycleError as error:
            raise fault("circular", members[error.cycle[0]].span, cycle=str(error)) from None
        found: dict[str, Compartment] = {}
        self._each(
            (members[name] for name in order), lambda m: found.setdefault(m.name, self._compartment(m, found))
        )
        count = 0
        for compartment in found.values():
            count += self.names.definition.size(compartment.dimensions)
            if count > limits.COMPARTMENTS:
                raise fault("too-large", compartment.span, what="compartments", limit=limits.COMPARTMENTS)
        compartments = {name: found[name] for name in members if name in found}
        self._update(compartments=compartments)

    def _implied_by_equations(self) -> dict[str, syntax.Member]:
        """Printed ODEs need no declarations. Once there are some, an undeclared one is more likely a slip."""
        targets = (
            each.target for each in self.draft.equations if self.draft.value_named(each.target.name) is None
        )
        usable = (
            target for target in targets if target.name not in syntax.RESERVED and "." not in target.name
        )
        return {target.name: syntax.Member(target.name, (), span=target.span) for target in usable}

    def _compartment(self, member: syntax.Member, found: dict[str, Compartment]) -> Compartment:
        population, leading = member.population, tuple[str, ...]()
        if population is not None:
            if population not in self.names.definition.populations:
                raise ModelError([])  # its population has been reported
            leading = self.names.definition.populations[population].dimensions
        if member.like is not None:
            if member.like.name not in found:
                known = [each.name for each in self.draft.all(syntax.Member)]
                raise self.names.unknown("compartment", member.like.name, member.like.span, known)
            if population is None:
                population, leading = found[member.like.name].population, found[member.like.name].dimensions
                self.inherited[member.name] = len(leading)
        dimensions = leading + self._dimensions(member.dimensions)
        return Compartment(member.name, dimensions, population, member.description, span=member.span)

    def _with_domain(self, item: Parameter | Formula) -> Parameter | Formula:
        taken = replace(DYNAMIC, counters=dict.fromkeys(self._clashing(item), ""))
        domain = self.names.domain(item.domain, taken)
        if self.names.definition.size(domain.dimensions) > limits.TERMS:
            raise fault("too-large", item.span, what="combinations of strata", limit=limits.TERMS)
        return replace(item, domain=domain)

    def _clashing(self, item: Parameter | Formula) -> set[str]:
        """The names that a binder of ours, for a bare dimension, must not take."""
        if all(binder.variable for binder in item.domain.binders):
            return set()
        mentioned = names_in(item.value) if item.value else set()
        return {*self.draft.names(VALUES), *mentioned} - {binder.variable for binder in item.domain.binders}

    def _declare_infected(self) -> None:
        compartments = self.names.definition.compartments
        groups: dict[str | None, set[str]] = {}
        for line in self.draft.infected:
            groups.setdefault(line.strain, set()).update(self._each(line.compartments, self._infected))
        likes = {
            m.name: m.like.name for m in self.draft.all(syntax.Member) if m.like and m.name in compartments
        }
        for name in dependency_order({name: [model] for name, model in likes.items()}):
            for group in groups.values():
                group.update([name] if likes[name] in group else [])

        def ordered(group: set[str]) -> tuple[str, ...]:
            return tuple(name for name in compartments if name in group)

        strains = {name: ordered(group) for name, group in groups.items() if name is not None}
        self._update(infected=ordered(set().union(*groups.values())), strains=strains)

    def _infected(self, ref: Ref) -> str:
        compartments = self.names.definition.compartments
        if ref.name not in compartments:
            raise self.names.unknown("compartment", ref.name, ref.span, list(compartments))
        return ref.name

    def define(self) -> None:
        draft, statements = self.draft, self.statements
        # Flows first: outputs and claims spell out the ones that they name.
        self._update(flows=tuple(self._each(draft.all(Flow), statements.flow)))
        model = self.names.definition
        periods = self._each(
            draft.all(syntax.Period), lambda period: self.names.value(period.value, CONSTANT)
        )
        time_units = self._each(draft.all(syntax.TimeUnit), lambda line: time_unit(line.unit, line.span))
        self._update(
            time_unit=next(iter(time_units), None),
            period=next(iter(periods), None),
            parameters=self._named(model.parameters.values(), statements.parameter),
            formulas=self._named(model.formulas.values(), statements.formula),
            equations=statements.equations(tuple(draft.equations)),
            initial=statements.initial(tuple(draft.initial)),
            events=tuple(self._each(draft.all(Event), statements.event)),
            outputs=self._named(model.outputs.values(), statements.formula),
            quantities=self._named(model.quantities.values(), statements.formula),
            scenarios=self._named(draft.all(Scenario), statements.scenario),
            claims=tuple(self._each(draft.claims, statements.claim)),
        )


def _name_from(source: Source) -> str:
    name = re.sub(r"\W+", "_", plain_name(Path(source.name).stem))[: limits.NAME_LENGTH - 6]
    if source.name.startswith("<"):
        return "model"
    is_usable = name.isidentifier() and name not in syntax.RESERVED
    return name if is_usable else f"model_{name}" if f"model_{name}".isidentifier() else "model"


def _dimension(written: Dimension | syntax.NumberedDimension) -> Dimension:
    if isinstance(written, Dimension):
        return written
    first, last = _whole_number(written.first), _whole_number(written.last)
    if last - first >= limits.COMPARTMENTS:
        raise fault("too-large", written.last.span, what="strata", limit=limits.COMPARTMENTS)
    if not 0 <= first <= last:
        raise fault("bad-index", written.first.span, problem="a dimension counts upwards, from 0 or more")
    return Dimension(written.name, tuple(map(str, range(first, last + 1))), first, True, span=written.span)


def _whole_number(expr: Expr) -> int:
    if isinstance(expr, Number) and expr.value > limits.COMPARTMENTS * 1000:
        raise fault("too-large", expr.span, what="strata", limit=limits.COMPARTMENTS)
    if not is_structural(expr) or any(isinstance(node, Call) or is_condition(node) for node in walk(expr)):
        raise fault("bad-index", expr.span, problem="the ends of a dimension are whole numbers")
    return stratum_value(expr, {})
