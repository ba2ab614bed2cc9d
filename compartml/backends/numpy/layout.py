"""Python text that fits its lines, and in which an author's words stay words."""

import json
import re
import textwrap
from collections.abc import Iterable, Sequence

_WIDTH = 104


def quoted(text: str) -> str:
    """A string literal. Nothing in `text` can end it, or the line."""
    return json.dumps("".join(c if c.isprintable() else " " for c in text), ensure_ascii=False)


def prose(text: str) -> str:
    """For a comment or a docstring."""
    return quoted(text)[1:-1]


def assignment(head: str, value: str, comment: str = "") -> list[str]:
    note = f"  # {comment}" if comment else ""
    line = f"{head} {value}"
    return [line + note] if len(line) <= _WIDTH else [f"{head} ({note}", *_wrapped(value), ")"]


def listing(opening: str, items: Iterable[str], closing: str) -> list[str]:
    text = ", ".join(items)
    line = opening + text + closing
    return [line] if len(line) <= _WIDTH else [opening, *_wrapped(text + ","), closing]


def array_lines(name: str, items: Iterable[object]) -> list[str]:
    return listing(f"{name} = np.array([", map(str, items), "])")


def unpacking(names: Sequence[str], array: str) -> list[str]:
    line = f"{', '.join(names)} = {array}"
    return [line] if len(line) <= _WIDTH else listing("(", names, f") = {array}")


def _wrapped(code: str) -> list[str]:
    """Indented lines, to stand inside brackets. A string is never broken."""
    joined = re.sub(r'"[^"]*"', lambda string: string[0].replace(" ", "\0"), code)
    lines = textwrap.wrap(joined, _WIDTH - 4, break_long_words=False, break_on_hyphens=False)
    return ["    " + line.replace("\0", " ") for line in lines]
