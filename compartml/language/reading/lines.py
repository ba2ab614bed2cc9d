"""Cutting a file into statements, and tidying characters pasted from a PDF. Every offset is kept."""

import re
from dataclasses import dataclass, field

from compartml.language import limits
from compartml.language.diagnostics import Findings, fault
from compartml.language.source import Source, Span

STATEMENT_WORDS = (
    "model", "cite", "time", "period", "extends", "import", "mechanism", "use", "for", "replace", "remove",
    "dimension", "population", "compartment", "infected", "strain", "parameter", "control", "let", "force",
    "output", "quantity", "flow", "initial", "scenario", "event", "move", "claim", "erratum",
)  # fmt: skip

_LOOKALIKES = {
    "-": "−–—‐‑‒﹣－",
    "*": "×·⋅∙∗•✕⨯",
    "/": "÷∕⁄",
    "'": "’‘′´ʼ",
    "^": "ˆ∧",
    "→": "⟶➔➝⇒",
    "≤": "⩽",
    "≥": "⩾",
    " ": "\u200b\u200c\u200d\u2060\ufeff\u00ad",
}
_PLAIN = str.maketrans({odd: plain for plain, odds in _LOOKALIKES.items() for odd in odds})
_STRING = r'"(?:\\.|[^"\\\n])*"'
_STRING_OR_COMMENT = re.compile(rf'({_STRING})|([“”„"][^“”"\n]*[“”"])|(#[^\n]*)|[^“”„"#]+')
_STRUCTURE = re.compile(rf"{_STRING}|[()\[\]{{}};\n]")
_UNFINISHED = re.compile(r"([-+*/^,=<>:→≤≥≠]|\b(and|or|not|if|else))\Z")
_INFIX_WORDS = "if|else|and|or|in|at|total|like|from|to|every|until|within|for|is"
# Two words in a row never continue an expression, so this ends a statement that was left open.
_NEW_STATEMENT = re.compile(rf'[^\S\n]*({"|".join(STATEMENT_WORDS)})[^\S\n]+(?!({_INFIX_WORDS})\b)[\w"]')


@dataclass
class Line:
    """One statement: its tidied text, where that starts in the source, and the statements in its `{ }`."""

    text: str
    span: Span
    body: "list[Line] | None" = None
    unclosed: Span | None = None


def tidy(text: str) -> str:
    """The same length of text, with comments blanked and lookalike characters made plain outside strings."""

    def tidied(match: re.Match[str]) -> str:
        plain, curly, comment = match.groups()
        if curly:
            return f'"{curly[1:-1]}"'
        return plain or (" " * len(comment) if comment else match[0].translate(_PLAIN))

    return _STRING_OR_COMMENT.sub(tidied, text)


def split_lines(source: Source, findings: Findings) -> list[Line]:
    return _Splitter(source, findings).split()


@dataclass
class _Splitter:
    source: Source
    findings: Findings
    start: int = 0
    count: int = 0
    brackets: list[int] = field(default_factory=list)
    braces: list[int] = field(default_factory=list)
    blocks: list[list[Line]] = field(default_factory=lambda: [[]])

    def split(self) -> list[Line]:
        self.text = tidy(self.source.text)
        line_start, unfinished = 0, False
        for match in _STRUCTURE.finditer(self.text):
            mark, position = match[0], match.start()
            if mark in "([":
                self._nest(self.brackets, position)
            elif mark in ")]" and self.brackets:
                self.brackets.pop()  # by depth alone: a range may be (0, 1]
            elif mark == "\n":
                if content := self.text[line_start:position].rstrip():
                    unfinished = bool(_UNFINISHED.search(content[-6:]))
                line_start = position + 1
                if not (self.brackets or unfinished) or _NEW_STATEMENT.match(self.text, line_start):
                    self._end_statement(position)
            elif mark in "{};":
                self._end_statement(position)
                self._brace(mark, position)
        self._end_statement(len(self.text))
        for position in self.braces:
            self.findings.add("unclosed", self._at(position), opening="{")
        return self.blocks[0]

    def _at(self, position: int) -> Span:
        return Span(self.source, position, position + 1)

    def _nest(self, stack: list[int], position: int) -> None:
        stack.append(position)
        if len(stack) > limits.NESTING:
            raise fault("too-deep", self._at(position), limit=limits.NESTING)

    def _end_statement(self, end: int) -> None:
        raw = self.text[self.start : end]
        if text := raw.strip():
            start = self.start + len(raw) - len(raw.lstrip())
            unclosed = self._at(self.brackets[-1]) if self.brackets else None
            span = Span(self.source, start, start + len(text))
            self.blocks[-1].append(Line(text, span, unclosed=unclosed))
            self.count += 1
            if self.count > limits.STATEMENTS:
                raise fault("too-large", span, what="statements", limit=limits.STATEMENTS)
        self.start = end + 1
        self.brackets.clear()

    def _brace(self, mark: str, position: int) -> None:
        if mark == "{":
            body: list[Line] = []
            siblings = self.blocks[-1]
            if siblings and siblings[-1].body is None:
                siblings[-1].body = body
            else:
                self.findings.add("unexpected", self._at(position), found="`{`", expected="a statement")
            self._nest(self.braces, position)
            self.blocks.append(body)
        elif mark == "}" and self.braces:
            self.braces.pop()
            self.blocks.pop()
        elif mark == "}":
            self.findings.add("unexpected", self._at(position), found="`}`", expected="a statement")
