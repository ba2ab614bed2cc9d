"""The one list of error codes, which feeds the messages, `compartml explain`, the manual and the tests."""

import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path


@dataclass(frozen=True)
class Entry:
    """`message` and `hint` are templates. The model `wrong` gets this code, and `right` is it mended."""

    key: str
    code: str
    title: str
    message: str
    hint: str
    explanation: str
    wrong: str
    right: str


@cache
def entries() -> dict[str, Entry]:
    """By key, in the order of their codes."""
    table = tomllib.loads(Path(__file__).with_name("catalogue.toml").read_text(encoding="utf-8"))
    return {
        key: Entry(key, **{part: text.strip() for part, text in entry.items()})
        for key, entry in table.items()
    }
