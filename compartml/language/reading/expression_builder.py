"""From lark's tree to expressions, with names still as written."""

import itertools
import unicodedata
from functools import reduce
from typing import Any

from lark import Token, Transformer, v_args
from lark.tree import Meta

from compartml.language import limits
from compartml.language.diagnostics import fault
from compartml.language.expression import (
    Add,
    Array,
    Binary,
    Binder,
    Call,
    Choice,
    Domain,
    Expr,
    Negate,
    Not,
    Number,
    Pair,
    Ref,
    Subject,
    Sum,
    Text,
)
from compartml.language.reading.syntax import RESERVED
from compartml.language.source import Span

_PLAIN_COMPARISONS = {"≤": "<=", "≥": ">=", "≠": "!="}


def plain_name(text: str) -> str:
    """One spelling for names that look alike: the micro sign and mu, a subscript 1 and 1."""
    return unicodedata.normalize("NFKC", str(text))


def string(token: Token | None) -> str:
    # Only these two escapes, so that a Windows path or a bit of LaTeX can be written as it is.
    pieces = (token or '""')[1:-1].split("\\\\")
    return "\\".join(piece.replace('\\"', '"') for piece in pieces)


@v_args(meta=True)
class ExpressionBuilder(Transformer[Token, Any]):
    """Each method builds the grammar rule of its name. `line` is where the parsed text lies in its source."""

    def __init__(self, line: Span) -> None:
        super().__init__(visit_tokens=False)
        self.line = line

    def _at(self, place: Meta | Token) -> Span:
        start = self.line.start
        return Span(self.line.source, start + (place.start_pos or 0), start + (place.end_pos or 0))

    def _name(self, token: Token) -> str:
        name = plain_name(token)
        if len(name) > limits.NAME_LENGTH:
            raise fault("too-large", self._at(token), what="letters in a name", limit=limits.NAME_LENGTH)
        if not name.replace(".", "_").isidentifier():
            raise fault("unexpected", self._at(token), found=f"`{token}`", expected="a name")
        return name

    def _new_name(self, name: str, span: Span) -> str:
        if name in RESERVED or "." in name:
            raise fault("reserved-name", span, name=name)
        return name

    def _declared(self, token: Token) -> str:
        return self._new_name(self._name(token), self._at(token))

    def _ref(self, token: Token) -> Ref:
        return Ref(self._name(token), span=self._at(token))

    def _literal(self, text: str, span: Span) -> Number:
        digits, _, exponent = text.lower().partition("e")
        if len(digits) > limits.NUMBER_DIGITS + 1 or len(exponent) > 5:
            raise fault("number-size", span)
        size = float(text)
        in_range = 10.0**-limits.NUMBER_EXPONENT <= size <= 10.0**limits.NUMBER_EXPONENT
        if abs(int(exponent or 0)) > 2 * limits.NUMBER_EXPONENT or (float(digits) and not in_range):
            raise fault("number-size", span)
        return Number(text, span=span)

    def _chain(self, operator: str, operands: list[Expr], meta: Meta) -> Expr:
        return reduce(lambda left, right: Binary(operator, left, right, span=self._at(meta)), operands)

    def number(self, meta: Meta, parts: list[Token]) -> Expr:
        return self._literal(parts[0].replace("_", ""), self._at(meta))

    def text(self, meta: Meta, parts: list[Token]) -> Expr:
        return Text(string(parts[0]), span=self._at(meta))

    def reference(self, meta: Meta, parts: list[Any]) -> Expr:
        return Ref(self._name(parts[0]), parts[1] or (), span=self._at(meta))

    def derivative(self, meta: Meta, parts: list[Expr]) -> Expr:
        return Subject("derivative", (parts[0],), span=self._at(meta))

    def indices(self, meta: Meta, parts: list[Expr]) -> tuple[Expr, ...]:
        return tuple(parts)

    arguments = indices

    def call(self, meta: Meta, parts: list[Any]) -> Expr:
        return Call(self._name(parts[0]), parts[1] or (), span=self._at(meta))

    def pair(self, meta: Meta, parts: list[Expr]) -> Expr:
        return Pair(*parts, span=self._at(meta))

    def array(self, meta: Meta, parts: list[Expr]) -> Expr:
        return Array(tuple(parts), span=self._at(meta))

    def binder(self, meta: Meta, parts: list[Token]) -> Binder:
        return Binder(self._declared(parts[0]), self._name(parts[1]), span=self._at(meta))

    def summation(self, meta: Meta, parts: list[Any]) -> Expr:
        *binders, condition, body = parts
        return Sum(Domain(tuple(binders), condition), body, span=self._at(meta))

    def power(self, meta: Meta, parts: list[Expr]) -> Expr:
        return Binary("^", parts[0], parts[1], span=self._at(meta))

    def superscript(self, meta: Meta, parts: list[Any]) -> Expr:
        base, raised = parts
        size: Expr = self._literal(plain_name(raised.lstrip("⁻")), self._at(raised))
        return Binary("^", base, Negate(size) if raised.startswith("⁻") else size, span=self._at(meta))

    def signed(self, meta: Meta, parts: list[Any]) -> Expr:
        return Negate(parts[1], span=self._at(meta)) if parts[0] == "-" else parts[1]

    def product(self, meta: Meta, parts: list[Any]) -> Expr:
        result = parts[0]
        for operator, factor in zip(parts[1::2], parts[2::2], strict=True):
            result = Binary(str(operator), result, factor, span=self._at(meta))
        return result

    def sum(self, meta: Meta, parts: list[Any]) -> Expr:
        signed = zip(parts[1::2], parts[2::2], strict=True)
        rest = (Negate(term, span=term.span) if sign == "-" else term for sign, term in signed)
        return Add((parts[0], *rest), span=self._at(meta))

    def comparison(self, meta: Meta, parts: list[Any]) -> Expr:
        links = zip(parts[1::2], itertools.pairwise(parts[::2]), strict=True)
        tests: list[Expr] = [Binary(comparator(sign), *sides, span=self._at(meta)) for sign, sides in links]
        return self._chain("and", tests, meta)

    def not_(self, meta: Meta, parts: list[Expr]) -> Expr:
        return Not(parts[0], span=self._at(meta))

    def conjunction(self, meta: Meta, parts: list[Expr]) -> Expr:
        return self._chain("and", parts, meta)

    def disjunction(self, meta: Meta, parts: list[Expr]) -> Expr:
        return self._chain("or", parts, meta)

    def choice(self, meta: Meta, parts: list[Expr]) -> Expr:
        return Choice(parts[1], parts[0], parts[2], span=self._at(meta))


def comparator(token: Token) -> str:
    return _PLAIN_COMPARISONS.get(token, str(token))
