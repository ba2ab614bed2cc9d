"""What may be named where."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from compartml.language.definition import Definition
from compartml.language.expression import SCALAR, Domain, Ref


@dataclass(frozen=True)
class Scope:
    """`place` is how messages speak of it. `own` is the compartment that needs no index here."""

    place: str
    admits: frozenset[str]
    domain: Domain = SCALAR
    counters: Mapping[str, str] = field(default_factory=dict)
    own: Ref | None = None

    def over(self, domain: Domain, own: Ref | None = None) -> "Scope":
        """The scope of a statement that runs over `domain`."""
        return replace(self.inside(domain), domain=domain, own=own)

    def inside(self, domain: Domain) -> "Scope":
        added = {binder.variable: binder.dimension for binder in domain.binders}
        return replace(self, counters={**self.counters, **added})

    def without(self, *kinds: str) -> "Scope":
        return replace(self, admits=self.admits.difference(kinds))


_FIXED = frozenset({"parameter"})
_MOVING = _FIXED | {"time", "compartment", "population", "let", "force"}

CONSTANT = Scope("a value that must be constant", _FIXED)
PARAMETER = Scope("a parameter's value", _FIXED | {"time"})
DYNAMIC = Scope("the model's equations", _MOVING)
OUTPUT = Scope("an output", _MOVING | {"output", "flow", "running total"})
ANALYSIS = Scope("a quantity or a claim", _MOVING | {"output", "flow", "quantity", "result of analysis"})


def kind_of(definition: Definition, name: str) -> str | None:
    if name in definition.parameters:
        return "parameter"
    if name in definition.compartments:
        return "compartment"
    if name in definition.populations:
        return "population"
    formula = definition.formulas.get(name) or definition.outputs.get(name) or definition.quantities.get(name)
    return formula.kind if formula else None


def declared_names(definition: Definition) -> list[str]:
    return [*definition.defined, *definition.compartments, *definition.populations]
