"""What reading and writing SBML share: the library, our annotation, and choosing free names."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any

from compartml.support.errors import InputError
from compartml.support.extras import require

NAMESPACE = "urn:compartml:sbml:1"
SECONDS = {"hour": 3600, "day": 86_400, "week": 604_800, "month": 2_628_000, "year": 31_536_000}
_TAG = "about"

Marks = Mapping[str, str]


def libsbml() -> ModuleType:
    return require("libsbml", "sbml", "SBML")


class Unsupported(InputError):
    """Something that SBML can say and the language cannot. The message is a noun phrase that names it."""


def write_marks(element: Any, marks: Marks) -> None:
    """Note on an element what SBML has no place for, such as being a force. Never any mathematics."""
    sbml = libsbml()
    attributes, namespaces = sbml.XMLAttributes(), sbml.XMLNamespaces()
    for key, value in marks.items():
        if value:
            attributes.add(key, value)
    if not attributes.isEmpty():
        namespaces.add(NAMESPACE, "compartml")
        node = sbml.XMLNode(sbml.XMLTriple(_TAG, NAMESPACE, "compartml"), attributes, namespaces)
        element.appendAnnotation(node)


def read_marks(element: Any) -> dict[str, str]:
    return annotation(element, NAMESPACE, _TAG)


def annotation(element: Any, namespace: str, tag: str) -> dict[str, str]:
    """The attributes of one of the element's annotations."""
    whole = element.getAnnotation() if element.isSetAnnotation() else None
    for index in range(whole.getNumChildren() if whole else 0):
        node = whole.getChild(index)  # type: ignore[union-attr]
        if node.getURI() == namespace and node.getName() == tag:
            return {node.getAttrName(k): node.getAttrValue(k) for k in range(node.getAttributesLength())}
    return {}


class Namer:
    """Hands out each name once."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self.taken = set(taken)

    def fresh(self, wish: str) -> str:
        spellings = itertools.chain([wish], (f"{wish}_{count}" for count in itertools.count(2)))
        name = next(name for name in spellings if name not in self.taken)
        self.taken.add(name)
        return name
