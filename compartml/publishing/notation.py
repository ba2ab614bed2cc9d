"""Where print differs from a model file: the size of the population `human` is the symbol `N_human`."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from compartml.language.algebra import ONE, ZERO, rewrite
from compartml.language.definition import Definition, written_name
from compartml.language.expression import Choice, Expr, Ref, children
from compartml.language.overrides import read_expression
from compartml.render.document import (
    Bullets,
    Caveat,
    Equations,
    Heading,
    Inline,
    Line,
    Math,
    Matrix,
    Name,
    Paragraph,
    Picture,
    Table,
    code_spans,
    joined,
)
from compartml.render.formulas import as_expr
from compartml.render.names import GREEK
from compartml.support.errors import CompartmlError

_SUBSCRIPTED = re.compile(rf"R0|(?:[A-Za-z]|{'|'.join(GREEK.values())})_(?:\d+|[a-z])")


def total_symbols(definition: Definition) -> dict[str, str]:
    """For the populations whose names are words, unless the symbol is taken."""
    taken = {*definition.compartments, *definition.parameters, *definition.formulas, *definition.outputs}
    words = [name for name in definition.populations if len(name.partition("_")[0]) > 2]
    return {name: f"N_{name}" for name in words if f"N_{name}" not in taken}


def with_totals_as_symbols(definition: Definition, expr: Expr) -> Expr:
    symbols = total_symbols(definition)

    def change(node: Expr) -> Expr | None:
        if isinstance(node, Ref) and written_name(node.name) in symbols:
            return replace(node, name=symbols[written_name(node.name)])
        return None

    return rewrite(expr, change)


def in_print(definition: Definition, part: Any) -> Any:
    """A block or a line, with totals as symbols, and with the model's names typeset in its prose too."""
    match part:
        case Math(formula):
            return Math(with_totals_as_symbols(definition, as_expr(formula)))
        case Name(text):
            symbols = total_symbols(definition)
            return Name(re.sub(r"^\w+", lambda found: symbols.get(found[0], found[0]), text))
        case " <= " | " >= " | " != ":
            return {"<": " ≤ ", ">": " ≥ ", "!": " ≠ "}[part[1]]
        case str():
            return _prose(definition, part) or part
        case tuple():
            return joined(_each(definition, part), "")
        case Paragraph(content) | Caveat(content):
            return replace(part, content=in_print(definition, content))
        case Heading(text, level):
            return Heading(in_print(definition, text), level)
        case Bullets(items):
            return Bullets(_each(definition, items))
        case Equations(rows, notes):
            return Equations([_formulas(definition, row) for row in rows], _each(definition, notes))
        case Matrix(_, entries):
            return replace(part, entries=[_formulas(definition, row) for row in entries])
        case Table(columns, rows, caption):
            body = [_each(definition, row) for row in rows]
            return Table(_each(definition, columns), body, in_print(definition, caption))
        case Picture(draw, caption):
            return Picture(draw, in_print(definition, caption))
    return part


def _each(definition: Definition, lines: Sequence[Line]) -> list[Line]:
    return [in_print(definition, line) for line in lines]


def _formulas(definition: Definition, row: Sequence[Inline]) -> list[Inline]:
    return [item if isinstance(item, str) else in_print(definition, item) for item in row]


def _prose(definition: Definition, text: str) -> tuple[Inline, ...]:
    """Empty if the text has nothing to typeset."""
    items: list[Inline] = []
    for span, is_code in code_spans(text):
        if is_code:
            items.append(_quoted(definition, span))
        else:
            items += _with_names(definition, span)
    return () if items == [text] else tuple(items)


def _with_names(definition: Definition, text: str) -> Iterator[Inline]:
    start = 0
    for word in re.finditer(r"\b\w+\b(?!\[)", text):
        if _is_symbol(definition, word[0], text[word.end() :]):
            yield from (text[start : word.start()], Name(word[0]))
            start = word.end()
    yield text[start:]


def _is_symbol(definition: Definition, word: str, rest: str) -> bool:
    """Only where it cannot be English: "the delta variant" stays, even beside a parameter `delta`."""
    if word in definition.strains or word in definition.scenarios:
        return False
    if _SUBSCRIPTED.fullmatch(word):
        return True
    if not any(
        word in names for names in (definition.compartments, definition.parameters, definition.quantities)
    ):
        return False
    return not word.isalpha() or (word in GREEK.values() and not re.match(r"[ -]\w", rest))


def _quoted(definition: Definition, code: str) -> Inline:
    """A group's name is a plain word, and an expression of the model a formula. Other code stays code."""
    if code in definition.populations or code in definition.strains:
        return code
    if code in definition.compartments or code in definition.parameters:
        return Math(Ref(code))
    try:
        expr = read_expression(definition, code, analysis=True)
    except CompartmlError:
        return f"`{code}`"
    is_condition = isinstance(expr, Choice) and (expr.then, expr.otherwise) == (ONE, ZERO)
    return Math(with_totals_as_symbols(definition, children(expr)[0] if is_condition else expr))
