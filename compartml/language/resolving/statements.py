"""Resolving one statement at a time, against a definition whose names are all known."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from compartml.language.composing.draft import UNNAMED
from compartml.language.declarations import (
    Assignment,
    Claim,
    Event,
    Flow,
    Formula,
    Move,
    Parameter,
    Scenario,
)
from compartml.language.diagnostics import ModelError, fault
from compartml.language.expansion import Specialiser, each_point
from compartml.language.expression import Array, Binder, Counter, Domain, Expr, Ref, names_in
from compartml.language.resolving.names import NameResolver
from compartml.language.scope import ANALYSIS, CONSTANT, DYNAMIC, OUTPUT, PARAMETER, Scope, kind_of
from compartml.language.source import Span

_FORMULA_SCOPES = {"let": DYNAMIC, "force": DYNAMIC, "output": OUTPUT, "quantity": ANALYSIS}
_COMPARTMENT = ("compartment",)
_SETTABLE = ("parameter", "compartment")


@dataclass
class StatementResolver:
    """`inherited` counts the leading dimensions that a compartment has from the one that it is `like`."""

    names: NameResolver
    inherited: Mapping[str, int] = field(default_factory=dict)

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Record the faults of the block, and go on after it."""
        try:
            yield
        except ModelError as error:
            self.names.findings.extend(error.diagnostics)

    def _optional(self, expr: Expr | None, scope: Scope) -> Expr | None:
        return expr and self.names.value(expr, scope)

    def parameter(self, parameter: Parameter) -> Parameter:
        within = parameter.range
        if within is not None:
            within = replace(
                within, low=self._optional(within.low, CONSTANT), high=self._optional(within.high, CONSTANT)
            )
        value = parameter.value and self.names.values(parameter.value, PARAMETER.over(parameter.domain))
        return replace(parameter, value=value, range=within)

    def formula(self, formula: Formula) -> Formula:
        scope = _FORMULA_SCOPES[formula.kind].over(formula.domain)
        return replace(formula, value=self.names.value(formula.value, scope))

    def flow(self, flow: Flow) -> Flow:
        source_kinds = ("compartment", "population")
        start, end = (None if each is None else each.name for each in (flow.source, flow.target))
        is_whole = start in self.names.definition.populations
        stays_within = is_whole and end == start
        ends = [(flow.source, source_kinds), (flow.target, source_kinds if stays_within else _COMPARTMENT)]
        (source, target), domain = self._places(ends, flow.domain)
        scope = DYNAMIC.over(domain, own=None if flow.per_head else source)
        rate = self.names.value(flow.rate, scope)
        _require_two_ends(source, target, flow.span)
        if source is None and flow.per_head:
            advice = "Write `total` and the whole flow: there are no heads outside to count."
            raise fault(
                "bad-flow", flow.rate.span, advice, problem="a flow from `outside` cannot be `at` a rate"
            )
        if is_whole and not flow.per_head:
            advice = "Write `at` and the rate per head, which applies to each of its compartments."
            raise fault(
                "bad-flow", flow.rate.span, advice, problem="a flow from a population cannot be a `total`"
            )
        return replace(flow, name=_public(flow.name), source=source, target=target, rate=rate, domain=domain)

    def _places(
        self, ends: Sequence[tuple[Ref | None, tuple[str, ...]]], written: Domain
    ) -> tuple[list[Ref | None], Domain]:
        """Resolve the things that a statement acts on. Left without indices, each means all its strata."""
        domain = self.names.domain(written, DYNAMIC)
        places: list[Ref | None] = []
        faults = []
        for end, kinds in ends:
            try:
                place, domain = (None, domain) if end is None else self._place(end, kinds, domain)
                places.append(place)
            except ModelError as error:
                faults.append(error)
        if faults:
            raise ModelError(diagnostic for error in faults for diagnostic in error.diagnostics)
        return places, domain

    def _place(self, end: Ref, kinds: tuple[str, ...], domain: Domain) -> tuple[Ref, Domain]:
        model = self.names.definition
        kind = kind_of(model, end.name)
        if kind is None:
            known = [*model.compartments, *(model.parameters if "parameter" in kinds else model.populations)]
            raise self.names.unknown(" or ".join(kinds), end.name, end.span, known)
        if kind not in kinds:
            advice = "Change a parameter that it is defined from." if "parameter" in kinds else ""
            raise fault("wrong-kind", end.span, advice, name=end.name, kind=kind, wanted=" or ".join(kinds))
        dimensions = model.dimensions_of(end.name)
        missing = len(dimensions) - len(end.indices)
        if missing not in (len(dimensions), self.inherited.get(end.name)):
            missing = 0
        given = self.names.indices(end, dimensions[missing:], DYNAMIC.over(domain))
        implied: list[Binder] = []
        for dimension in dimensions[:missing]:
            free = [b for b in domain.binders if b.dimension == dimension and b not in implied]
            if len(free) > 1 and dimensions != domain.dimensions:
                raise fault("bad-index", end.span, problem=f"`{end.name}` needs an index here")
            if not free:
                free = [self.names.fresh_binder(dimension, end.span, {b.variable for b in domain.binders})]
                domain = replace(domain, binders=(*domain.binders, free[0]))
            implied.append(free[0])
        return replace(end, indices=(*(Counter(b.variable) for b in implied), *given)), domain

    def assignment(self, assignment: Assignment, kinds: tuple[str, ...], scope: Scope) -> Assignment:
        (target,), domain = self._places([(assignment.target, kinds)], assignment.domain)
        assert target is not None
        value = self.names.values(assignment.value, scope.over(domain, own=target))
        return replace(assignment, target=target, value=value, domain=domain)

    def one_by_one(
        self, assignments: tuple[Assignment, ...], kinds: tuple[str, ...], scope: Scope
    ) -> tuple[Assignment, ...]:
        """Assignments resolved, with one for each entry of a list or table."""
        resolved: list[Assignment] = []
        for written in assignments:
            self.names.used |= names_in(written.value)  # even if its target proves faulty
            with self.recording():
                each = self.assignment(written, kinds, scope)
                resolved += self._by_stratum(each) if isinstance(each.value, Array) else [each]
        return tuple(resolved)

    def _by_stratum(self, assignment: Assignment) -> list[Assignment]:
        model, domain = self.names.definition, assignment.domain
        if not domain.binders:
            return [assignment]
        specialiser = Specialiser(model)
        targets = (specialiser.reference(assignment.target, at) for at in each_point(model, domain))
        entries = zip(targets, specialiser.elements(assignment.value, domain), strict=True)
        return [Assignment(target, value, span=assignment.span) for target, value in entries]

    def equations(self, assignments: tuple[Assignment, ...]) -> tuple[Assignment, ...]:
        return self.one_by_one(assignments, _COMPARTMENT, DYNAMIC)

    def initial(self, assignments: tuple[Assignment, ...]) -> tuple[Assignment, ...]:
        resolved = self.one_by_one(assignments, _COMPARTMENT, replace(DYNAMIC, place="an initial value"))
        # An entry of a list may be given again on its own.
        latest = {(each.target, each.domain): each for each in resolved}
        return tuple(each for each in resolved if latest[each.target, each.domain] is each)

    def settings(self, assignments: tuple[Assignment, ...]) -> tuple[Assignment, ...]:
        """New values for parameters, or new initial values for compartments."""
        resolved: list[Assignment] = []
        for written in assignments:
            if written.target.name in self.names.definition.compartments:
                resolved += self.initial((written,))
                continue
            with self.recording():
                resolved.append(self.assignment(written, _SETTABLE, PARAMETER))
        return tuple(resolved)

    def event(self, event: Event) -> Event:
        actions: list[Assignment | Move] = []
        for action in event.actions:
            with self.recording():
                actions += (
                    [self._move(action)]
                    if isinstance(action, Move)
                    else self.one_by_one((action,), _SETTABLE, DYNAMIC)
                )
        return replace(
            event,
            name=_public(event.name),
            actions=tuple(actions),
            times=tuple(self.names.value(time, CONSTANT) for time in event.times),
            every=self._optional(event.every, CONSTANT),
            until=self._optional(event.until, CONSTANT),
            when=event.when and self.names.test(event.when, DYNAMIC),
        )

    def _move(self, move: Move) -> Move:
        ends = [(move.source, _COMPARTMENT), (move.target, _COMPARTMENT)]
        (source, target), domain = self._places(ends, move.domain)
        _require_two_ends(source, target, move.span)
        amount = self.names.value(move.amount, DYNAMIC.over(domain, own=source))
        return Move(amount, source, target, domain, span=move.span)

    def claim(self, claim: Claim) -> Claim:
        state = self.one_by_one(claim.state, _COMPARTMENT, ANALYSIS)
        return replace(
            claim,
            left=self._optional(claim.left, ANALYSIS),
            right=self._optional(claim.right, ANALYSIS),
            state=tuple(entry for each in state for entry in self._by_stratum(each)),
            within=self._optional(claim.within, CONSTANT),
            settings=self.settings(claim.settings),
        )

    def scenario(self, scenario: Scenario) -> Scenario:
        return replace(
            scenario,
            settings=self.settings(scenario.settings),
            initial=self.initial(scenario.initial),
            events=tuple(map(self.event, scenario.events)),
            claims=tuple(map(self.claim, scenario.claims)),
        )


def _public(name: str | None) -> str | None:
    return None if name is None or name.startswith(UNNAMED) else name


def _require_two_ends(source: Ref | None, target: Ref | None, span: Span) -> None:
    if source == target:
        raise fault("bad-flow", span, problem="it starts and ends in the same place")
