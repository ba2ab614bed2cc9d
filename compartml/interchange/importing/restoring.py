"""Putting back what `export` noted in annotations: forces, populations, ranges, units and running totals.

An annotation never changes the equations, so one that another tool has left stale does no harm to them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from compartml.interchange.importing.network import Network
from compartml.interchange.importing.populations import summed_compartments, with_population
from compartml.interchange.sbml import Marks
from compartml.language.algebra import add, substitute
from compartml.language.declarations import Flow, Formula, Parameter, Range
from compartml.language.definition import Definition
from compartml.language.expression import Expr, Ref, Tally, names_in
from compartml.language.reading.parser import parse_expression
from compartml.language.traversal import statement_expressions


def restored(definition: Definition, network: Network) -> Definition:
    if not network.marks:
        return definition
    marks = {name: variable.marks for name, variable in network.variables.items()}
    infected = [name for name in definition.compartments if marks[name].get("infected")]
    strains: dict[str, tuple[str, ...]] = {}
    for name in infected:
        for strain in marks[name].get("strains", "").split():
            strains[strain] = (*strains.get(strain, ()), name)
    definition = replace(
        definition,
        period=_read(network.marks, "period"),
        parameters={n: _parameter(p, marks.get(n, {})) for n, p in definition.parameters.items()},
        formulas={name: _formula(each, marks[name]) for name, each in definition.formulas.items()},
        outputs={name: _formula(each, marks[name]) for name, each in definition.outputs.items()},
        infected=tuple(infected),
        strains=strains,
    )
    for name, formula in definition.formulas.items():
        if marks[name].get("role") == "population" and (members := summed_compartments(definition, formula)):
            definition = with_population(definition, name, members)
    definition = replace(definition, flows=tuple(_regrouped(definition, marks)))
    return _with_tallies(definition, {name for name in marks if marks[name].get("role") == "tally"})


def _read(marks: Marks, key: str) -> Expr | None:
    return parse_expression(marks[key], f"<annotation {key}>") if key in marks else None


def _parameter(parameter: Parameter, marks: Marks) -> Parameter:
    within = None
    if ends := marks.get("ends"):
        within = Range(_read(marks, "low"), _read(marks, "high"), ends[0] == "[", ends[-1] == "]")
    is_control = marks.get("role") == "control"
    return replace(parameter, is_control=is_control, range=within, unit=_read(marks, "unit"))


def _formula(formula: Formula, marks: Marks) -> Formula:
    kind = "force" if marks.get("role") == "force" else formula.kind
    return replace(formula, kind=kind, unit=_read(marks, "unit"))


def _regrouped(definition: Definition, marks: dict[str, Marks]) -> Iterator[Flow]:
    """A flow out of a whole population was written as one reaction for each of its compartments."""
    groups: dict[str, list[Flow]] = {}
    for flow in definition.flows:
        groups.setdefault(marks.get(str(flow.name), {}).get("flow", str(flow.name)), []).append(flow)
    for name, flows in groups.items():
        first = flows[0]
        population = first.source and definition.compartments[first.source.name].population
        members = definition.members(population) if population else ()
        whole = [replace(first, source=Ref(each), name=None) for each in members if Ref(each) != first.target]
        is_whole = name != first.name and first.per_head and [replace(f, name=None) for f in flows] == whole
        yield from [replace(first, name=name, source=Ref(str(population)))] if is_whole else flows


def _with_tallies(definition: Definition, marked: set[str]) -> Definition:
    """As a compartment, a running total would never settle, and the model would have no equilibrium."""
    flows = {
        add(transfer.amount for transfer in definition.transfers_of(flow)): Ref(str(flow.name))
        for flow in definition.flows
    }
    free = marked - _entangled(definition)
    tallies = {
        each.target.name: Tally(False, each.value, flows.get(each.value))
        for each in definition.equations
        if each.target.name in free
    }
    return replace(
        definition,
        compartments={name: c for name, c in definition.compartments.items() if name not in tallies},
        equations=tuple(each for each in definition.equations if each.target.name not in tallies),
        outputs={n: replace(o, value=substitute(o.value, tallies)) for n, o in definition.outputs.items()},
    )


def _entangled(definition: Definition) -> set[str]:
    """The names that anything but an output reads or sets."""
    others = [expr for expr, _ in statement_expressions(*definition.initial, *definition.events)]
    others += [*definition.dynamics, *(formula.value for formula in definition.formulas.values())]
    return {name for expr in others for name in names_in(expr)}
