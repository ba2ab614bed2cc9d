"""What a result has to say, apart from how it is shown. Every `str` in a document is plain text."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Math:
    """A sympy expression, or an `Expr` of the language, which is shown in the order it was written."""

    expression: Any


@dataclass(frozen=True)
class Name:
    """A name to typeset as a paper would: `beta_vh`, `I1`, `S[child]`, `R0`, or a derivative, `S'`."""

    text: str


# Numbers are formatted by the renderer, so that all commands agree. None is an empty cell.
Inline = str | float | complex | bool | Math | Name | None
Line = Inline | tuple[Inline, ...]


@dataclass(frozen=True)
class Heading:
    text: str
    level: int = 1


@dataclass(frozen=True)
class Paragraph:
    content: Line


@dataclass(frozen=True)
class Caveat:
    """Something that is uncertain, or an assumption that fails."""

    content: Line


@dataclass(frozen=True)
class Equations:
    """Each row is a chain of equal things: `(Name("R0"), Math(formula), 7.34)`."""

    rows: Sequence[Sequence[Inline]]


@dataclass(frozen=True)
class Matrix:
    name: str
    entries: Sequence[Sequence[Inline]]
    labels: Sequence[str] = ()


@dataclass(frozen=True)
class Table:
    columns: Sequence[Line]
    rows: Sequence[Sequence[Line]]
    caption: str = ""


@dataclass(frozen=True)
class Code:
    text: str


@dataclass(frozen=True)
class Picture:
    draw: Callable[[], Figure]
    caption: str = ""


Block = Heading | Paragraph | Caveat | Equations | Matrix | Table | Code | Picture
Document = Sequence[Block]
