"""The per-user store of built solvers.

Each solver has a folder named for all that went into it, and its library is named for its own bytes. A
library arrives by an atomic rename and is checked against its name before it is loaded, so processes need no
lock, and a damaged file, which could crash the loader, is simply built again.
"""

from __future__ import annotations

import ctypes
import hashlib
import os
import shutil
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from compartml.simulation.toolchain import BASE_FLAGS, LIBRARY_SUFFIX, Compiler, compilers, no_compiler
from compartml.support.errors import CompartmlError, InputError
from compartml.support.files import replacing
from compartml.support.places import bundled, cache_directory
from compartml.support.version import VERSION

MOST_SOLVERS = 1000

_PACKAGE = Path(__file__).resolve().parent.parent
_CPU_FACTS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU part", "isa", "cpu")
_building = threading.Lock()


def load_library(key: str, source: Callable[[], str], *, flags: Sequence[str] = ()) -> ctypes.CDLL:
    """The library built from `source()`, which is called only if there is none yet.

    `key` is any text that fixes the source, given this version of the generators. Raises `NoCompiler`.
    """
    source = cache(source)
    with _building:
        for compiler in compilers():
            facts = (key, _generators(), cpu_identity(), compiler.identity, *BASE_FLAGS, *flags)
            entry = cache_directory().absolute() / "solvers" / _digest(ascii(facts).encode())
            if library := _stored(entry) or _built(entry, compiler, source(), flags):
                return library
    raise no_compiler()


@cache
def cpu_identity() -> str:
    """Tells apart machines that share a home folder but not an instruction set."""
    try:
        with Path("/proc/cpuinfo").open(encoding="ascii", errors="replace") as file:
            first_core = file.read(8192).partition("\n\n")[0].splitlines()
    except OSError:
        first_core = []
    facts = [line for line in first_core if line.partition(":")[0].strip() in _CPU_FACTS]
    if not facts:
        import platform

        facts = [platform.machine(), platform.node()]
    return repr((sys.platform, sys.maxsize, facts))


@cache
def _generators() -> str:
    """A digest of all the code that takes part in writing a solver."""
    folders = (bundled("codegen"), _PACKAGE / "backends", _PACKAGE / "language")
    contents = [VERSION.encode()]
    for folder in folders:
        for parent, children, names in os.walk(folder):
            children[:] = sorted(set(children) - {"__pycache__"})
            contents += [Path(parent, name).read_bytes() for name in sorted(names) if name[0] != "."]
    return _digest(b"\0".join(contents))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _library_path(entry: Path, content: bytes) -> Path:
    return entry / (_digest(entry.name.encode() + content) + LIBRARY_SUFFIX)


def _stored(entry: Path) -> ctypes.CDLL | None:
    with suppress(OSError):
        for path in entry.glob("[!.]*" + LIBRARY_SUFFIX):
            with suppress(OSError):
                if path == _library_path(entry, path.read_bytes()):
                    return ctypes.CDLL(str(path))
    return None


def _built(entry: Path, compiler: Compiler, text: str, flags: Sequence[str]) -> ctypes.CDLL | None:
    import tempfile

    try:
        with tempfile.TemporaryDirectory(prefix="compartml-", ignore_cleanup_errors=True) as folder:
            source, library = Path(folder, "solver.c"), Path(folder, entry.name + LIBRARY_SUFFIX)
            source.write_text(text, encoding="utf-8")
            if not compiler.build(source, library, flags):
                return None
            # Where the cache cannot be written, or run from, the solver lasts as long as the process.
            with suppress(OSError, InputError):
                _store(entry, library.read_bytes())
            return _stored(entry) or ctypes.CDLL(str(library))
    except OSError as error:
        raise CompartmlError(
            f"Cannot build or load a solver: {error}. Set COMPARTML_CACHE and TMPDIR to folders where "
            "programs can be written and run, or use the numpy back end."
        ) from error


def _store(entry: Path, content: bytes) -> None:
    if entry.is_file():
        entry.unlink()
    with replacing(_library_path(entry, content)) as scratch:
        scratch.write_bytes(content)
    _evict_oldest(entry.parent)


def _evict_oldest(solvers: Path) -> None:
    entries = list(solvers.iterdir())
    if len(entries) > MOST_SOLVERS:
        entries.sort(key=lambda entry: entry.stat().st_mtime_ns)
        for entry in entries[:-MOST_SOLVERS]:
            shutil.rmtree(entry, ignore_errors=True)
