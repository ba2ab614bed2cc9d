"""Filling in the templates of `codegen/c`."""

from __future__ import annotations

from functools import cache
from typing import Any

import jinja2

from compartml.backends.c.functions import listed
from compartml.backends.c.model import LARGE, SMALL, CModel
from compartml.backends.c.printing import literal
from compartml.backends.c.series import ORDER
from compartml.backends.c.words import comment_text, string_literal
from compartml.backends.program import DIP
from compartml.language.definition import Definition
from compartml.language.expansion import expand
from compartml.support.places import bundled
from compartml.support.version import VERSION


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(bundled("codegen") / "c"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        optimized=False,
    )
    environment.filters.update(
        comment=comment_text, string_literal=string_literal, literal=literal, listed=listed
    )
    environment.filters.update(braced="{{{}}}".format, prefixed=lambda text, prefix: prefix + text)
    return environment


def render(template: str, model: CModel, prefix: str, **facts: Any) -> str:
    """`prefix` starts every public name."""
    settings = {"kind": "single", "sparse": False, "dip": DIP, "version": VERSION, "order": ORDER, **facts}
    settings["taylor"] = settings["kind"] == "single" and model.series is not None
    return (
        _environment()
        .get_template(template)
        .render(model=model, name=prefix, NAME=prefix.upper(), **settings)
    )


def kernel_source(definition: Definition, kind: str) -> str:
    """The library that compartml itself calls: `kind` is "single", "sensitivity" or "ensemble".

    It holds no value of a parameter or initial value, so one library serves them all.
    """
    is_small = len(definition.state_names) <= SMALL and definition.size(tuple(definition.dimensions)) <= SMALL
    model = CModel(expand(definition) if is_small else definition)
    return render("kernel.c.j2", model, "model", kind=kind, sparse=model.states > LARGE)
