"""Turning what lark did not expect into what the author should change."""

import re

from lark import Lark
from lark.exceptions import UnexpectedInput

from compartml.language.diagnostics import ModelError, fault
from compartml.language.reading.lines import STATEMENT_WORDS, Line
from compartml.language.source import Span
from compartml.support.suggest import closest

_TOKEN = re.compile(r"\w+|->|\S")
_OPERATORS = {"SIGN", "FACTOR", "_POWER", "SUPERSCRIPT", "COMPARISON", "_AND", "_OR", "_IF", "QUOTE"}
_SPOKEN = {
    "NAME": "a name",
    "NUMBER": "a number",
    "STRING": "text in quotes",
    "_ARROW": "`->`",
    "_EACH": "`for`",
    "$END": "the end of the line",
}
_FORMS = {
    "model": 'model name "Title"',
    "cite": 'cite "Author (year)"',
    "time": "time day",
    "extends": 'extends "base.cmp"',
    "dimension": "dimension age: child, adult   or   dimension patch: 1..50",
    "population": "population human: S, I, R",
    "compartment": "compartment M, P",
    "infected": "infected E, I",
    "strain": "strain vivax: I2, V2",
    "parameter": 'parameter gamma: 1/day = 0.1 in [0, 1] "Recovery rate"',
    "control": 'control u = 0 in [0, 1] "Treatment"',
    "let": "let bites = a / human",
    "force": "force lambda = beta * I / human",
    "output": "output prevalence = I / human",
    "flow": "flow recovery: I -> R at gamma   or   flow birth: outside -> S total Lambda",
    "initial": "initial S = 990, I = 10",
    "scenario": 'scenario treated "Title" { u = 0.1 }',
    "event": "event campaign at 100 every 365 { move 0.8 * I from I to R }",
    "move": "move 0.8 * I from I to R",
    "remove": "remove flow recovery",
    "use": "use bed_nets(human, mosquito, coverage = 0.6)",
    "claim": 'claim "Eq. 3" R0 = beta / gamma',
}
_BLOCK_WORDS = {
    "statement": tuple(word for word in STATEMENT_WORDS if word != "move"),
    "setting": ("initial", "event", "claim", "erratum"),
    "action": ("move",),
}
_BLOCK_HINTS = {
    "setting": "A scenario holds `name = value`, `initial`, events and claims. Is a `}` missing?",
    "action": "An event holds `name = value` and `move amount from A to B`. Is a `}` missing?",
}


def explain_syntax_error(error: UnexpectedInput, line: Line, start: str, parser: Lark) -> ModelError:
    token = getattr(error, "token", None)
    at_end = token is not None and token.type == "$END"
    position = len(line.text) if at_end else error.pos_in_stream or 0
    found = _TOKEN.match(line.text, position)
    if start in _BLOCK_WORDS and (unknown := _unknown_statement(line, position, start)):
        return unknown
    span = _part(line, position, found.end() if found else position + 1)
    if found and found[0] in '"“”„':
        closed = re.match(r'"[^"\n]*"', line.text[position:])
        if not closed:
            return fault("unclosed", span, opening='"')
    described = f"`{found[0][:40]}`" if found else "the end of the line"
    advice = _advice(line.text[:position], line.text[position:])
    return fault("unexpected", span, advice, found=described, expected=_expected(error, parser))


def _part(line: Line, start: int, end: int) -> Span:
    return Span(line.span.source, line.span.start + start, line.span.start + end)


def _unknown_statement(line: Line, position: int, start: str) -> ModelError | None:
    first = _TOKEN.match(line.text)
    if first is None or first[0] in _BLOCK_WORDS[start] or line.text[first.end() : position].strip():
        return None
    word, rest = first[0][:40], line.text[first.end() :].lstrip()
    if word in "+-*/":
        advice = "To continue a statement, end the line before with the operator, or use brackets."
    elif start == "statement" and re.match(r"/\s*dt\b", rest):
        advice = f"Write a derivative as `{word.removeprefix('d')}' = ...`."
    elif start == "statement" and re.match(r"\(\s*0\s*\)", rest):
        advice = f"Write a starting value as `initial {word} = ...`."
    elif start == "statement" and rest.startswith("="):
        advice = f"Say what it is: `parameter {word} = ...`, `let {word} = ...` or `initial {word} = ...`."
    elif start == "statement" and rest.startswith(("->", "→")):
        advice = f"Start it with `flow`: {_FORMS['flow']}"
    elif meant := closest(word, _BLOCK_WORDS[start]):
        advice = f"Did you mean `{meant}`?"
    else:
        advice = "A comment starts with #." if word == "%" else _BLOCK_HINTS.get(start, "")
    return fault("unknown-statement", _part(line, 0, first.end()), advice, word=word)


def _advice(before: str, after: str) -> str:
    statement = re.split(r"\W", before.removeprefix("replace "), maxsplit=1)[0]
    if (re.search(r"\d$", before) and re.match(r",\d", after)) or (
        re.search(r"\d,$", before) and after[:1].isdigit()
    ):
        return "Write a number with a decimal point and no commas: 0.25, 12000."
    if after.startswith("%"):
        return "Write a percentage as a fraction: 0.05. A comment starts with #."
    if re.match(r"'[^']+'", after) or (before.endswith("'") and "'" in after):
        return 'Put text in double quotes: "like this".'
    in_expression = "=" in before or statement not in _FORMS or re.search(r"\b(at|total)\b", before)
    if in_expression and re.search(r"[\w)]\s*$", before) and re.match(r"[\w(]", after):
        return "Write every multiplication out, as in `2 * beta * (1 - p)`."
    if re.search(r"\b(if|when)\b", before) and after.startswith("="):
        return "Compare with `==`."
    return f"The form is: {_FORMS[statement]}" if statement in _FORMS else ""


def _expected(error: UnexpectedInput, parser: Lark) -> str:
    accepted = set(error.interactive_parser.accepts()) if error.interactive_parser else set()
    if {"NUMBER", "NAME"} <= accepted:
        return "an expression"
    spoken = []
    if "FACTOR" in accepted:
        accepted -= _OPERATORS | {"LPAR", "LSQB"}
        spoken.append("an operator")
    spoken += sorted(_spoken(terminal, parser) for terminal in accepted)
    if len(spoken) > 6:
        return "a statement"
    return " or ".join(filter(None, (", ".join(spoken[:-1]), *spoken[-1:]))) or "something else"


def _spoken(terminal: str, parser: Lark) -> str:
    if terminal in _SPOKEN:
        return _SPOKEN[terminal]
    pattern = parser.get_terminal(terminal).pattern
    return f"`{pattern.value if pattern.type == 'str' else terminal.strip('_').lower()}`"
