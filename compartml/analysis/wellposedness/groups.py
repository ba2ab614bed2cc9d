"""The sums of compartments whose bounds make up the invariant region."""

from collections.abc import Iterator

import sympy

from compartml.analysis.wellposedness.findings import Total
from compartml.language.definition import Definition
from compartml.language.scope import kind_of
from compartml.symbolic.model import symbolic_model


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


def _shared_terms(definition: Definition) -> Iterator[tuple[str, str]]:
    model = symbolic_model(definition)
    owners: dict[sympy.Expr, str] = {}
    for name in dict.fromkeys(equation.target.name for equation in definition.equations):
        for element in definition.element_names(name):
            for term in sympy.Add.make_args(sympy.expand_mul(model.equations[element])):
                owners[term] = name
                if -term in owners:
                    yield owners[-term], name
