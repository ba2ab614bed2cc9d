"""Filling in the templates of `codegen/c`."""

from __future__ import annotations

from typing import Any

from compartml.backends import templates
from compartml.backends.c.functions import listed
from compartml.backends.c.model import CModel
from compartml.backends.c.printing import literal
from compartml.backends.c.series import ORDER
from compartml.backends.c.words import comment_text, string_literal
from compartml.backends.program import DIP
from compartml.backends.regrowth import EXTINCT
from compartml.backends.thresholds import LARGE, SMALL
from compartml.language.definition import Definition
from compartml.language.expansion import expand
from compartml.support.version import VERSION

_SHARED = {
    "dip": DIP,
    "extinct": EXTINCT,
    "order": ORDER,
    "version": VERSION,
    "comment": comment_text,
    "numbers": lambda values: listed(map(literal, values)),
    "words": lambda words, form="{}": listed(map(form.format, words)),
    "strings": lambda texts: listed((*map(string_literal, texts), "NULL")),
    "tuples": lambda rows: listed(f"{{{', '.join(map(str, row))}}}" for row in rows),
}


def render(
    template: str, model: CModel, prefix: str, kind: str = "single", sparse: bool = False, **facts: Any
) -> str:
    """`prefix` starts every public name."""
    facts |= {"name": prefix, "NAME": prefix.upper(), "kind": kind, "sensitive": kind == "sensitivity"}
    taylor = kind == "single" and model.series is not None
    return templates.render(f"c/{template}", model=model, sparse=sparse, taylor=taylor, **facts, **_SHARED)


def kernel_model(definition: Definition) -> CModel:
    """A few strata are spelled out, which opens the ways that are kept for small models."""
    is_small = max(len(definition.state_names), definition.size(tuple(definition.dimensions))) <= SMALL
    return CModel(expand(definition) if is_small else definition)


def kernel_source(definition: Definition, kind: str) -> str:
    """The library that compartml itself calls: `kind` is "single", "sensitivity" or "ensemble".

    It holds no value of a parameter or initial value, so one library serves them all.
    """
    model = kernel_model(definition)
    return render("kernel.c.j2", model, "model", kind, sparse=model.states > LARGE)
