"""What is recorded of each run."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from compartml.language.algebra import rewrite, substitute_counters
from compartml.language.declarations import Formula
from compartml.language.definition import Definition
from compartml.language.expression import Expr, Ref, Subject, Tally, mentions_time, walk
from compartml.language.overrides import read_expression
from compartml.language.scope import kind_of
from compartml.language.values import evaluate
from compartml.simulation.series import UnknownSeries, place
from compartml.support.errors import InputError

_OVER_A_RUN = re.compile(r"(peak|peak_time|integral)\s*\((.*)\)", re.DOTALL)
_AT_A_TIME = re.compile(r"(.*\S)\s+at\s+(\S.*)", re.DOTALL)
_MAXIMUM = re.compile(r"max\(([^,()]*)\)")
_NAMED = re.compile(r"([^\W\d]\w*)\s*=(?!=)(.*)", re.DOTALL)

Kind = Literal["analysis", "value", "peak", "peak_time"]


@dataclass(frozen=True)
class Measure:
    """One of analysis has an `expr` and needs no run. The others read a `series` of the run.

    A value is taken at `time`, or else at the end.
    """

    label: str
    kind: Kind
    expr: Expr | None = None
    series: str = ""
    time: float | None = None


def read_measures(
    definition: Definition, wishes: str | Iterable[str] | Mapping[str, str]
) -> tuple[Definition, list[Measure]]:
    """The measures, and the definition with the outputs that they need."""
    reader = _Reader(definition)
    measures = [reader.measure(label, text.strip()) for label, text in _labelled(wishes)]
    if not reader.outputs:
        return definition, measures
    return replace(definition, outputs={**definition.outputs, **reader.outputs}), measures


def _labelled(wishes: str | Iterable[str] | Mapping[str, str]) -> list[tuple[str, str]]:
    if isinstance(wishes, Mapping):
        return [(str(label), str(text)) for label, text in wishes.items()]
    texts = [" ".join(str(text).split()) for text in ([wishes] if isinstance(wishes, str) else wishes)]
    return [(named[1], named[2]) if (named := _NAMED.fullmatch(text)) else (text, text) for text in texts]


def _is_balanced(text: str) -> bool:
    depths = [text[:end].count("(") - text[:end].count(")") for end in range(len(text) + 1)]
    return min(depths) == 0 == depths[-1]


class _Reader:
    def __init__(self, definition: Definition) -> None:
        self.definition = definition
        self.outputs: dict[str, Formula] = {}

    def measure(self, label: str, text: str) -> Measure:
        if (over := _OVER_A_RUN.fullmatch(text)) and _is_balanced(over[2]):
            if over[1] == "integral":
                return Measure(label, "value", series=self._output(Tally(False, self._integrand(over[2]))))
            return Measure(label, "peak" if over[1] == "peak" else "peak_time", series=self._series(over[2]))
        if at := _AT_A_TIME.fullmatch(text):
            return Measure(label, "value", series=self._series(at[1]), time=self._time(at[2]))
        if _OVER_A_RUN.search(text):
            raise InputError(
                f"In `{text}`, `peak`, `peak_time` or `integral` must be the whole measure. "
                "Put the arithmetic inside it, as in `peak(I / 1000)`."
            )
        if highest := _MAXIMUM.fullmatch(text):
            raise InputError(f"For the highest value in a run, write `peak({highest[1]})`.")
        expr = read_expression(self.definition, text, analysis=True)
        if self._needs_no_run(expr):
            return Measure(label, "analysis", expr)
        return Measure(label, "value", series=self._series(text))

    def _needs_no_run(self, expr: Expr) -> bool:
        model, reached = self.definition, self.definition.reached_from(expr)
        if any(isinstance(node, Subject) for node in walk(expr)) or not reached.isdisjoint(model.quantities):
            return True
        formulas = [expr, *(model.intermediates[name].value for name in reached & model.intermediates.keys())]
        moving = {*model.compartments, *model.outputs, *model.assigned_parameters}
        has_tally = any(isinstance(node, Tally) for node in walk(expr))
        return not (has_tally or reached & moving or any(map(mentions_time, formulas)))

    def _time(self, text: str) -> float:
        empty = Definition()
        try:
            expr = read_expression(empty, text)
        except InputError:
            expr = None
        if expr is None or mentions_time(expr):
            raise InputError(f"`{text}` is not a time. Write a number, as in `I at 100`.")
        return float(evaluate(empty, expr))

    def _written_out(self, text: str) -> Expr:
        """With the formulas of outputs in place of their names."""

        def opened(node: Expr) -> Expr | None:
            if not isinstance(node, Ref) or node.name not in self.definition.outputs:
                return None
            output = self.definition.outputs[node.name]
            indices = {b.variable: at for b, at in zip(output.domain.binders, node.indices, strict=True)}
            return rewrite(substitute_counters(output.value, indices), opened)

        return rewrite(read_expression(self.definition, text), opened)

    def _integrand(self, text: str) -> Expr:
        expr = self._written_out(text)
        if any(isinstance(node, Tally) for node in walk(expr)):
            raise InputError(
                f"`{text}` is a running total already. For its last value, measure `{text}` itself."
            )
        return expr

    def _series(self, text: str) -> str:
        if any(isinstance(node, Tally) and node.per_step for node in walk(self._written_out(text))):
            raise InputError(
                f"`{text}` counts per output step, and a sweep has no such steps. Measure the flow itself, "
                "as in `peak(infection)` or `integral(infection)`."
            )
        try:
            place(self.definition, text)
        except UnknownSeries:
            return self._output(read_expression(self.definition, text))
        return text

    def _output(self, expr: Expr) -> str:
        """A run already gives compartments and outputs. Anything else is a new output, and a new solver."""
        name = next((name for name, output in self.outputs.items() if output.value == expr), None)
        name = name or f"measure_{len(self.outputs)}"
        while name not in self.outputs and kind_of(self.definition, name):
            name += "_"
        self.outputs[name] = Formula(name, "output", expr)
        return name
