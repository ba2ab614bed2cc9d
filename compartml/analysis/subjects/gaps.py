"""What an expression needs that the model has no value for. Its formulas can still be derived."""

from collections.abc import Collection
from contextlib import suppress

from compartml.analysis.reproduction.case import Gaps, case_of
from compartml.analysis.reproduction.preparing import unvalued
from compartml.analysis.subjects.reading import spelled_out
from compartml.language.definition import Definition
from compartml.language.expansion import expand
from compartml.language.expression import Expr
from compartml.support.errors import CompartmlError


def gaps_in(definition: Definition, expr: Expr, given: Collection[str] = ()) -> Gaps:
    """The `given` parameters and compartments are about to get values."""
    flat = expand(definition)
    reached = flat.reached_from(
        spelled_out(definition, expr), *flat.dynamics, *(x.value for x in flat.initial)
    )
    needed = {name.partition("[")[0] for name in reached}.difference(given)
    compartments: tuple[str, ...] = ()
    with suppress(CompartmlError):
        compartments = tuple(name for name in case_of(definition).gaps.compartments if name not in given)
    return Gaps(tuple(name for name in unvalued(definition) if name in needed), compartments)
