"""Opening an SBML file, and refusing what is not safe, not valid or not core SBML."""

import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

from compartml.interchange.sbml import libsbml
from compartml.support.errors import InputError
from compartml.support.files import decode, read_bytes

FILE_BYTES = 20_000_000
ELEMENTS = 300_000
DEPTH = 200
# libsbml reads a long sum as a chain, by recursion.
OPERANDS = 2000

_DECLARATION = re.compile(r"\A(\s*)<\?xml[^>]*\?>")
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_DRAWING_PACKAGES = ("layout", "render", "groups")
_MOST_LISTED = 5
# By libsbml's numbering: metaids, SBO terms, annotations, notes, and packages that are judged apart.
_HARMLESS_CODES = frozenset(
    [10307, 10308, 10309, *range(10401, 10405), *range(10801, 10806), 99107, 99108, *range(99401, 99408)]
)
_HARMLESS_MESSAGE = re.compile(
    r"package '(layout|render)|attribute '(fast|reversible)' is missing|"
    r"attribute 'constant' is missing from the <speciesReference>"
)


def read_document(path: Path) -> Any:
    """The libsbml document, which holds a model."""
    content = read_bytes(path, FILE_BYTES)
    if content.startswith(_ARCHIVES):
        raise InputError(f"{path} is an archive. Unpack it, and import the .xml file inside.")
    # The text is decoded, so what the declaration says of its encoding no longer holds.
    text = _DECLARATION.sub(r"\1", decode(content, str(path)))
    _Screen(path).check(text)
    document = libsbml().readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    _require_valid(document, path)
    if document.getModel() is None:
        raise InputError(f"{path} holds no model.")
    if document.getLevel() == 1:
        document.setLevelAndVersion(2, 4, False)
    return document


class _Screen:
    """A first pass that builds nothing, so that libsbml never sees an entity or a tree that is too large."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.count = 0
        self.open: list[str] = []
        self.operands = [0]
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self._doctype
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end

    def check(self, text: str) -> None:
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            problem = expat.ErrorString(error.code)
            raise InputError(f"{self.path}:{error.lineno}: this is not well-formed XML: {problem}.") from None

    def _fault(self, problem: str) -> InputError:
        return InputError(f"{self.path}:{self.parser.CurrentLineNumber}: {problem}")

    def _doctype(self, name: str, *_: Any) -> None:
        if name.lower() == "html":
            raise self._fault("this is a web page, not SBML. Download the model's .xml file itself.")
        raise self._fault("SBML has no DOCTYPE, and entities are never resolved. Remove the declaration.")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        namespace, _, tag = name.rpartition(" ")
        if not self.open and tag != "sbml":
            raise self._fault(f"this is not SBML: it starts with <{tag[:40]}>, not <sbml>.")
        if "annotation" not in self.open:
            self._require_core([namespace, *(key.partition(" ")[0] for key in attributes if self.open)])
        self.count += 1
        self.operands[-1] += self.open[-1:] == ["apply"]
        self.open.append(tag)
        self.operands.append(0)
        if len(self.open) > DEPTH:
            raise self._fault(f"the XML is nested more than {DEPTH} deep.")
        if self.count > ELEMENTS:
            raise self._fault(f"the file has more than {ELEMENTS:,} XML elements.")
        if sum(self.operands) > OPERANDS:
            raise self._fault(f"a formula has more than {OPERANDS:,} operands in a row.")

    def _end(self, name: str) -> None:
        self.open.pop()
        self.operands.pop()

    def _require_core(self, namespaces: list[str]) -> None:
        for namespace in namespaces:
            if (package := _PACKAGE.fullmatch(namespace)) and package[1] not in _DRAWING_PACKAGES:
                advice = " Flatten the model first." if package[1] == "comp" else ""
                raise self._fault(f"the SBML package `{package[1]}` cannot be imported.{advice}")


def _require_valid(document: Any, path: Path) -> None:
    """libsbml leaves out what it cannot read, so to go on after an error could change the model."""
    errors = (document.getError(index) for index in range(document.getNumErrors()))
    serious = [error for error in errors if (error.isError() or error.isFatal()) and not _is_harmless(error)]
    if serious:
        lines = [f"{path}:{error.getLine()}: {_gist(error)}" for error in serious[:_MOST_LISTED]]
        raise InputError("\n".join([f"{path} is not valid SBML.", *lines]))


def _is_harmless(error: Any) -> bool:
    return (
        error.getErrorId() in _HARMLESS_CODES
        or error.getPackage() in _DRAWING_PACKAGES
        or bool(_HARMLESS_MESSAGE.search(error.getMessage()))
    )


def _gist(error: Any) -> str:
    """The last line of libsbml's message is the one about this file; those before quote the standard."""
    last = error.getMessage().strip().splitlines()[-1].strip()
    return (error.getShortMessage() if last.startswith("Reference:") else last)[:300]
