"""What a result has to say, apart from how it is shown.

Every `str` in a document is plain text, in which backticks mark code.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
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
    text: Line
    level: int = 1


@dataclass(frozen=True)
class Paragraph:
    content: Line


@dataclass(frozen=True)
class Bullets:
    items: Sequence[Line]


@dataclass(frozen=True)
class Caveat:
    """Something that is uncertain, or an assumption that fails."""

    content: Line


@dataclass(frozen=True)
class Equations:
    """Each row is a chain of equal things: `(Name("R0"), Math(formula), 7.34)`. `notes` go beside them."""

    rows: Sequence[Sequence[Inline]]
    notes: Sequence[Line] = ()

    def with_notes(self) -> list[tuple[Sequence[Inline], Line]]:
        return [(row, note) for row, note in zip_longest(self.rows, self.notes) if row]


@dataclass(frozen=True)
class Matrix:
    name: str
    entries: Sequence[Sequence[Inline]]
    labels: Sequence[str] = ()


@dataclass(frozen=True)
class Table:
    columns: Sequence[Line]
    rows: Sequence[Sequence[Line]]
    caption: Line = ""


@dataclass(frozen=True)
class Code:
    text: str


@dataclass(frozen=True)
class Picture:
    draw: Callable[[], Figure]
    caption: Line = ""


Block = Heading | Paragraph | Bullets | Caveat | Equations | Matrix | Table | Code | Picture
Document = Sequence[Block]


def parts(line: Line) -> tuple[Inline, ...]:
    return line if isinstance(line, tuple) else (line,)


def joined(lines: Iterable[Line], separator: str) -> tuple[Inline, ...]:
    return tuple(item for line in lines for item in (separator, *parts(line)))[1:]


def printable(text: str) -> str:
    """Without the control characters that could steer a terminal or break a file format."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def code_spans(text: str) -> list[tuple[str, bool]]:
    """The stretches of `text`, and whether each stood between backticks."""
    return [(span, index % 2 == 1) for index, span in enumerate(re.split("`([^`]+)`", text)) if span]
