"""The whole way from text to a checked definition."""

from dataclasses import replace

from compartml.language.composition import compose
from compartml.language.definition import Definition
from compartml.language.diagnostics import Findings, ModelError, fault
from compartml.language.infection import with_infection_checked
from compartml.language.overrides import check_scenarios
from compartml.language.parser import Reader
from compartml.language.resolution import resolve
from compartml.language.source import Source
from compartml.language.structure_checks import (
    check_equations,
    check_indices,
    check_size,
    check_triggers,
    check_use,
    expressions,
    without_cycles,
)
from compartml.language.units import check_units
from compartml.language.value_checks import check_values


def checked_definition(source: Source) -> Definition:
    """Raises ModelError with every fault that it finds."""
    findings = Findings()
    try:
        definition = _checked(source, findings)
    except ModelError as error:  # a fault that nothing can be checked past
        raise ModelError(dict.fromkeys([*findings.in_order(), *error.diagnostics])) from None
    findings.raise_errors()
    finished = replace(definition, warnings=findings.in_order())
    finished.share_structure_with(definition)
    return finished


def _checked(source: Source, findings: Findings) -> Definition:
    reader = Reader(findings)
    draft = compose(source, reader)
    definition, used = resolve(draft, source, reader.spoiled)
    if not definition.compartments and not findings.error_count:
        raise fault("no-compartments", definition.span)
    definition = without_cycles(definition, findings)
    check_size(definition)
    check_indices(definition, expressions(definition), findings)
    check_equations(definition, findings)
    check_triggers(definition, findings)
    check_values(definition, findings)
    check_units(definition, findings)
    definition = with_infection_checked(definition, findings)
    check_scenarios(definition, findings)
    check_use(definition, used | reader.spoiled, findings)
    return definition
