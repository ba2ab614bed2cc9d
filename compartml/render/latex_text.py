"""Making any text safe for pdflatex."""

import re
import unicodedata

from compartml.render.names import GREEK

_SPECIAL = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': "''",
    # After a line break, LaTeX would read these as that command's options.
    "[": "{[}",
    "*": "{*}",
}
_MATHEMATICAL = {
    **{character: f"\\{name}" for character, name in GREEK.items()},
    **{"µ": r"\mu", "−": "-", "×": r"\times", "·": r"\cdot", "±": r"\pm", "→": r"\to", "∞": r"\infty"},
    **{"≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "²": "^2", "³": "^3", "°": r"^\circ"},
    **{chr(ord("₀") + digit): f"_{digit}" for digit in range(10)},
}
_TEXTUAL = {
    **{"–": "--", "—": "---", "‘": "`", "’": "'", "“": "``", "”": "''", "…": r"\ldots{}", "§": r"\S{}"},
    **{"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}"},
    **{"ł": r"\l{}", "Ł": r"\L{}", "ı": r"\i{}"},
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)


def escape(text: str) -> str:
    """`text` as itself. Follow with `ascii_only`."""
    escaped = "".join(_SPECIAL.get(character, character) for character in text)
    return re.sub("-(?=-)", "-{}", re.sub(r"(?<!\S)''(?=\w)", "``", escaped))


def ascii_only(source: str) -> str:
    """LaTeX source with commands for its other characters, and a code point where pdflatex has none."""
    return re.sub(r"[^\x00-\x7f]", lambda found: _command(found[0]), unicodedata.normalize("NFC", source))


def _command(character: str) -> str:
    if character in _MATHEMATICAL:
        return rf"\ensuremath{{{_MATHEMATICAL[character]}}}"
    if character in _TEXTUAL:
        return _TEXTUAL[character]
    decomposed = unicodedata.normalize("NFD", character)
    letter, mark = decomposed[0], decomposed[1:]
    if letter.isascii() and letter.isalpha() and mark in _ACCENTS:
        return f"\\{_ACCENTS[mark]}{{{letter}}}"
    return f"{{[U+{ord(character):04X}]}}"
