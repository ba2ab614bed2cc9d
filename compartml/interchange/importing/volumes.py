"""Concentrations in an SBML compartment whose size changes."""

from dataclasses import replace

from compartml.interchange.importing.network import Network, Variable
from compartml.language.algebra import ZERO, divide, multiply
from compartml.language.expression import Binary, Expr, Ref
from compartml.support.errors import InputError


def count_amounts(network: Network, moving: set[str]) -> None:
    """There the amount is what stays put, so it becomes the state, and the concentration follows from it."""
    for species in network.of_kind("species"):
        if species.volume not in moving or species.rule is not None:
            continue
        if species.rate is None:
            _count_amount(network, species, Ref(str(species.volume)))
        elif species.volume in network.assigned():
            raise InputError(
                f"A .cmp file cannot express the rate rule for the concentration `{species.name}`, "
                f"since an event changes the size of its compartment, `{species.volume}`."
            )


def _count_amount(network: Network, species: Variable, size: Ref) -> None:
    name = network.namer.fresh(f"{species.name}_amount")
    network.declare(replace(species, name=name, start=_amount(species.start or ZERO, size), volume=None))
    species.start, species.rule = None, divide(Ref(name), size)
    network.renamed[species.name] = name
    for reaction in network.reactions:
        if species.name in reaction.changes:
            reaction.changes[name] = reaction.changes.pop(species.name)
    for trigger in network.triggers:
        if species.name in trigger.assignments:
            trigger.assignments[name] = _amount(trigger.assignments.pop(species.name), size)


def _amount(concentration: Expr, size: Ref) -> Expr:
    match concentration:
        case Binary("/", amount, below) if below == size:
            return amount
    return multiply(concentration, size)
