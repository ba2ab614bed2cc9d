"""Parameters and initial values as code, so that a standalone solver can follow their definitions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from compartml.backends.draft import Draft
from compartml.backends.lowering import Lowering
from compartml.backends.narrowing import Narrower
from compartml.backends.program import Block, Program, Statement, needed
from compartml.backends.scope import Scope
from compartml.language.algebra import ZERO
from compartml.language.declarations import Assignment
from compartml.language.definition import Definition
from compartml.language.expression import Ref
from compartml.language.ordering import dependency_order


@dataclass(frozen=True)
class Starting:
    """The blocks that set each constant and each compartment, with the terms that they need.

    Both mappings go by the model's own names, each after those that it reads. A parameter without a value
    has no blocks. `program` has the variables and tables of all these blocks.
    """

    program: Program
    defaults: Mapping[str, tuple[Block, ...]]
    initial: Mapping[str, tuple[Block, ...]]


def lower_with_values(definition: Definition, reserved: frozenset[str], *, hoist: bool = True) -> Starting:
    lowering = Lowering(Draft(definition, reserved, hoist))
    draft, constants = lowering.draft, definition.constants
    rules: dict[str, list[Assignment]] = {name: [] for name in (*constants, *definition.compartments)}
    for name, parameter in constants.items():
        if parameter.value is not None:
            rules[name].append(
                Assignment(Ref(name, parameter.domain.counters), parameter.value, parameter.domain)
            )
    for name in definition.compartments:
        domain = lowering.everywhere(name).domain
        rules[name].append(Assignment(Ref(name, domain.counters), ZERO, domain))
    for assignment in definition.initial:
        earlier = rules[assignment.target.name] if assignment.target.indices else []
        rules[assignment.target.name] = [*earlier, assignment]
    program = lowering.program(rule.value for group in rules.values() for rule in group)
    needs = {name: definition.reached_from(*(rule.value for rule in group)) for name, group in rules.items()}
    order = dependency_order({name: names - {name} for name, names in needs.items()})
    blocks = {name: _assigned(draft, rules[name]) for name in order}
    return Starting(
        replace(program, taken=frozenset(draft.namer.taken)),
        {name: found for name, found in blocks.items() if name in constants},
        {name: found for name, found in blocks.items() if name not in constants},
    )


def _assigned(draft: Draft, rules: Iterable[Assignment]) -> tuple[Block, ...]:
    blocks = []
    for rule in rules:
        narrower = Narrower(
            draft, Scope().within(rule.domain), draft.identifiers[rule.target.name], watch=False
        )
        blocks += draft.blocks(
            narrower.scope, Statement(narrower.reference(rule.target), narrower.value(rule.value))
        )
    return (*needed(draft.terms, (name for block in blocks for name in block.reads)), *blocks)
