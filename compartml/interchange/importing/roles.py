"""What each SBML variable becomes: a compartment, a parameter, a `let` or an output."""

from __future__ import annotations

from collections.abc import Iterable

from compartml.interchange.importing.network import Network, Variable
from compartml.language.algebra import ZERO, literal_value, rewrite
from compartml.language.expression import Expr, Ref, Steps, Time, mentions_time, names_in
from compartml.language.ordering import CycleError, dependency_order
from compartml.support.errors import InputError

_FORMULA_ROLES = ("let", "force", "population", "output")


def is_state(variable: Variable) -> bool:
    return variable.rule is None and (variable.kind == "species" or variable.rate is not None)


def in_order(network: Network) -> list[Variable]:
    """Each after those that its rule, or else its start, is made from."""
    formulas = {name: each.rule or each.start or ZERO for name, each in network.variables.items()}
    try:
        order = dependency_order({name: names_in(formula) for name, formula in formulas.items()})
    except CycleError as error:
        raise InputError(f"The file's rules and initial assignments go round in a circle: {error}.") from None
    return [network.variables[name] for name in order]


def moving_names(network: Network) -> set[str]:
    """All that can change during a run."""
    moving = network.assigned()
    for each in in_order(network):
        if is_state(each) or (each.rule and (mentions_time(each.rule) or names_in(each.rule) & moving)):
            moving.add(each.name)
    return moving


def parameter_names(network: Network) -> set[str]:
    """All that can be a parameter, which may follow time and other parameters but no compartment."""
    found: set[str] = set()
    for each in in_order(network):
        is_formula = each.kind in ("species", "reaction") or each.marks.get("role") in _FORMULA_ROLES
        if not is_state(each) and (each.rule is None or (not is_formula and names_in(each.rule) <= found)):
            found.add(each.name)
    return found


def reached(network: Network, expressions: Iterable[Expr]) -> set[str]:
    """The names in the expressions, and in the rules and starts of those."""
    found = {name for expr in expressions for name in names_in(expr)}
    for each in reversed(in_order(network)):
        if each.name in found:
            found |= names_in(each.rule or each.start or ZERO)
    return found


def freeze_starts(network: Network) -> None:
    """An initial assignment is worked out once, but a parameter here follows what it is defined from.

    So where that would change, the parameter is defined from a new one that holds the value at the start.
    """
    parameters = parameter_names(network)
    fixed = parameters - moving_names(network)
    pending = [each for each in network.variables.values() if each.name in parameters and not each.rule]
    frozen: dict[str, Expr] = {}

    def freeze(variable: Variable) -> Expr:
        name = network.namer.fresh(f"{variable.name}_0")
        value = variable.rule or variable.start or (ZERO if variable.kind == "species" else None)
        pending.append(network.declare(Variable(name, "parameter", f"{variable.name} at the start", value)))
        variable.start = Ref(name)
        return Ref(name)

    def at_start(node: Expr) -> Expr | None:
        match node:
            case Time():
                return ZERO
            case Steps(times, values):
                passed = sum((literal_value(time) or 0) <= 0 for time in times)
                return rewrite(values[passed], at_start)
            case Ref(name) if name in known and name not in fixed:
                if name not in frozen:
                    frozen[name] = freeze(network.variables[name])
                return frozen[name]
        return None

    known = set(network.variables)
    for parameter in pending:
        if parameter.start is not None:
            start = rewrite(parameter.start, at_start)
            parameter.start = frozen.get(parameter.name, start)
