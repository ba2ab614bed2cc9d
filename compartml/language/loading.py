"""Getting a definition from a file or from text."""

import os
from pathlib import Path

from compartml.language import limits
from compartml.language.definition import Definition
from compartml.language.diagnostics import fault
from compartml.language.library import bundled_models, find_file, read_source
from compartml.language.remembering import remembered
from compartml.language.source import Source, Span
from compartml.support.errors import InputError
from compartml.support.files import plain_newlines


def load_definition(model: str | os.PathLike[str]) -> Definition:
    """Read a path, or the name of a bundled model."""
    name = os.fspath(model)
    try:
        source = read_source(find_file(name, Path(), bundled_models()))
    except InputError as error:
        raise fault("unreadable-file", Span(Source(name[:200], ""), 0, 0), reason=str(error)) from None
    return remembered(source, _read)


def parse_definition(text: str, name: str = "<text>") -> Definition:
    """`name` is what messages call the text. If it is a path, other paths are relative to it."""
    if len(text) > limits.FILE_BYTES:
        raise fault("too-large", Span(Source(name, ""), 0, 0), what="characters", limit=limits.FILE_BYTES)
    return _read(Source(name, plain_newlines(text)))


def _read(source: Source) -> Definition:
    from compartml.language.pipeline import checked_definition  # a remembered model needs none of it

    return checked_definition(source)
