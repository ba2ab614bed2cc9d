"""Keeping checked definitions in the per-user cache: reading one again takes longer than solving it."""

import hashlib
import os
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from compartml.language.definition import Definition
from compartml.language.source import Source
from compartml.support.errors import InputError
from compartml.support.files import replacing
from compartml.support.places import cache_directory

# Errs on the safe side: a match inside a description only costs time.
_READS_OTHER_FILES = re.compile(
    r"(^|[;{}])\W*(extends|import|use)\b|\b(table|interpolate)\s*[(#]", re.MULTILINE
)


def remembered(source: Source, read: Callable[[Source], Definition]) -> Definition:
    """`read(source)`, or what that gave last time. Only for a model that is all in one file."""
    if _READS_OTHER_FILES.search(source.text):
        return read(source)
    place = hashlib.sha256(os.fsencode(Path(source.name).absolute())).hexdigest()[:32]
    path = cache_directory() / "models" / place
    inputs = ascii((source.name, source.text, sys.version, _own_files())).encode()
    with suppress(OSError):
        saved = path.read_bytes()
        # One digest covers the inputs and the content, so a stale file and a damaged one are alike ignored.
        if saved[:32] == hashlib.sha256(inputs + saved[32:]).digest():
            return pickle.loads(saved[32:])
    definition = read(source)
    with suppress(InputError, RecursionError), replacing(path) as scratch:
        content = pickle.dumps(definition)
        scratch.write_bytes(hashlib.sha256(inputs + content).digest() + content)
    return definition


def _own_files() -> list[tuple[str, int, int]]:
    """Whatever changes the language, an upgrade or an edit, changes this."""
    files = (path for path in Path(__file__).parent.rglob("*.*") if path.suffix != ".pyc")
    return sorted((path.name, (status := path.stat()).st_size, status.st_mtime_ns) for path in files)
