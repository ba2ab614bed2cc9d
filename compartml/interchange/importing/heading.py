"""The names and words of an SBML file, made fit for a .cmp file."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from compartml.interchange.importing.network import Network
from compartml.interchange.sbml import SECONDS, libsbml, read_marks
from compartml.language import limits
from compartml.language.reading.expression_builder import plain_name
from compartml.language.reading.syntax import RESERVED
from compartml.render.document import printable

_ROOM_FOR_SUFFIXES = 20
_LONGEST_DESCRIPTION = 300
_TRIGGER_WORDS = ("at", "every", "when")


def describe(network: Network, model: Any, path: Path) -> None:
    network.marks = read_marks(model)
    wishes = (
        network.marks.get("name", ""),
        shortened(model.getId()),
        re.sub(r"\W+", "_", path.stem),
        "model",
    )
    network.name = next(filter(_is_usable, wishes))
    network.title = description(model)
    cited = network.marks.get("cite", "").split("\t")
    network.citations = tuple(filter(None, map(_tidy, (*cited, *_references(model)))))
    network.time_unit = _time_unit(model)


def shortened(name: str) -> str:
    return name[: limits.NAME_LENGTH - _ROOM_FOR_SUFFIXES]


def _is_usable(name: str) -> bool:
    is_name = name.isidentifier() and name == plain_name(name) and bool(re.fullmatch(r"\w+", name))
    return is_name and name not in RESERVED and name == shortened(name)


def name_of(element: Any, network: Network) -> str:
    """The id, unless the language cannot take it or it stands for a name that SBML could not."""
    given, original = element.getId(), read_marks(element).get("name", "")
    if _is_usable(original) and original not in network.namer.taken:
        name = network.namer.fresh(original)
    elif _is_usable(given):
        return given
    else:
        name = network.namer.fresh(shortened(given) + "_")
        network.caveats.append(f"`{shortened(given)}` cannot be a name here, and is now `{name}`.")
    network.renamed[given] = name
    return name


def event_name(event: Any) -> str | None:
    name = event.getId()
    return name if _is_usable(name) and name not in _TRIGGER_WORDS else None


def description(element: Any) -> str:
    name = _tidy(element.getName())
    return "" if name == element.getId() else name


def _tidy(text: str) -> str:
    return " ".join(printable(text).split())[:_LONGEST_DESCRIPTION]


def mention(element: Any) -> str:
    """As a message speaks of it: "assignment rule `N`"."""
    kind = re.sub("[A-Z]", lambda capital: f" {capital[0].lower()}", element.getElementName())
    return f"{kind} `{shortened(element.getId())}`" if element.getId() else kind


def _references(model: Any) -> Iterator[str]:
    sbml = libsbml()
    for term in map(model.getCVTerm, range(model.getNumCVTerms())):
        if (
            term.getModelQualifierType() == sbml.BQM_IS_DESCRIBED_BY
            or term.getBiologicalQualifierType() == sbml.BQB_IS_DESCRIBED_BY
        ):
            yield from map(term.getResourceURI, range(term.getNumResources()))


def _time_unit(model: Any) -> str | None:
    definition = model.getUnitDefinition(model.getTimeUnits() or "time")
    if definition is None or definition.getNumUnits() != 1 or not (unit := definition.getUnit(0)).isSecond():
        return None
    seconds = unit.getMultiplier() * 10.0 ** min(unit.getScale(), 20)
    return next((name for name, size in SECONDS.items() if math.isclose(seconds, size, rel_tol=0.02)), None)
