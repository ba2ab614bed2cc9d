"""The sums of compartments whose bounds make up the invariant region."""

from collections.abc import Iterator
from dataclasses import replace

import sympy

from compartml.analysis.wellposedness.exact import Prover
from compartml.analysis.wellposedness.findings import Total
from compartml.language.algebra import ZERO
from compartml.language.definition import Definition
from compartml.language.diagnostics import ModelError
from compartml.language.scope import kind_of
from compartml.symbolic.conservation import conserved_totals
from compartml.symbolic.conversion import exact
from compartml.symbolic.model import symbolic_model
from compartml.symbolic.printing import to_expression


def groups(definition: Definition, with_algebra: bool) -> list[Total]:
    """Each population; then the other compartments, joined wherever one's loss is another's gain."""
    found = [Total(name, definition.members(name)) for name in definition.populations]
    joined = {name: [name] for name, each in definition.compartments.items() if each.population is None}
    links = [(t.source.name, t.target.name) for t in definition.transfers if t.source and t.target]
    if with_algebra and len(joined) > 1:
        links += _shared_terms(definition)
    for first, second in links:
        if first in joined and second in joined and joined[first] is not joined[second]:
            both = joined[first] + joined[second]
            joined |= dict.fromkeys(both, both)
    place = {name: position for position, name in enumerate(definition.compartments)}
    for members in {id(each): each for each in joined.values()}.values():
        members.sort(key=place.__getitem__)
        found.append(
            Total(members[0], (members[0],)) if len(members) == 1 else unnamed(definition, found, members)
        )
    return found


def unnamed(definition: Definition, others: list[Total], members: list[str]) -> Total:
    taken = {other.name for other in others}
    names = ("N", *(f"N_{count}" for count in range(2, len(taken) + len(definition.parameters) + 99)))
    return Total(next(n for n in names if n not in taken and kind_of(definition, n) is None), tuple(members))


def conserved(definition: Definition, totals: list[Total]) -> Iterator[Total]:
    """Weighted sums that are exactly constant at the model's values, and hold what has no other bound."""
    lacking = {member for total in totals if total.trend == "unknown" for member in total.members}
    prover, found = Prover(definition, at_values=True), list(totals)
    try:
        rows = conserved_totals(definition).exact() if lacking else []
    except ModelError:  # a value is missing
        return
    for row in (row for row in rows if min(row) >= 0):
        weights = {
            name: exact(weight) for name, weight in zip(definition.state_names, row, strict=True) if weight
        }
        members = [
            name for name in definition.compartments if set(definition.element_names(name)) <= set(weights)
        ]
        rate = sympy.Add(*(weight * prover.model.equations[name] for name, weight in weights.items()))
        if not lacking.isdisjoint(members) and prover.sign(rate) == 0:
            weighted = to_expression(
                sympy.Add(*(w * prover.model.states[name] for name, w in weights.items()))
            )
            total = unnamed(definition, found, members)
            found.append(replace(total, equation=ZERO, trend="constant", at_values=True, weighted=weighted))
            yield found[-1]


def _shared_terms(definition: Definition) -> Iterator[tuple[str, str]]:
    model = symbolic_model(definition)
    owners: dict[sympy.Expr, str] = {}
    for name in dict.fromkeys(equation.target.name for equation in definition.equations):
        for element in definition.element_names(name):
            for term in sympy.Add.make_args(sympy.expand_mul(model.equations[element])):
                owners[term] = name
                if -term in owners:
                    yield owners[-term], name
