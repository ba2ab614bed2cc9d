"""The whole way from text to a checked definition."""

import os
from dataclasses import replace
from pathlib import Path

from compartml.language import limits
from compartml.language.composition import compose, read_source
from compartml.language.definition import Definition
from compartml.language.diagnostics import Findings, ModelError, fault
from compartml.language.infection import with_infection_checked
from compartml.language.library import bundled_models, find_file
from compartml.language.overrides import check_scenarios
from compartml.language.parser import Reader
from compartml.language.resolution import resolve
from compartml.language.source import Source, Span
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
from compartml.support.errors import InputError
from compartml.support.files import plain_newlines


def load_definition(model: str | os.PathLike[str]) -> Definition:
    """Read a path, or the name of a bundled model."""
    name = os.fspath(model)
    try:
        source = read_source(find_file(name, Path(), bundled_models()))
    except InputError as error:
        raise fault("unreadable-file", Span(Source(name[:200], ""), 0, 0), reason=str(error)) from None
    return _definition(source)


def parse_definition(text: str, name: str = "<text>") -> Definition:
    """`name` is what messages call the text. If it is a path, other paths are relative to it."""
    if len(text) > limits.FILE_BYTES:
        raise fault("too-large", Span(Source(name, ""), 0, 0), what="characters", limit=limits.FILE_BYTES)
    return _definition(Source(name, plain_newlines(text)))


def _definition(source: Source) -> Definition:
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
